//! Leases, stale values and hold-offs. In `LVALUE k 1 0 0 |  | END`, the gap is an empty data block.

use cistern_harness::{Server, eventually};

use crate::table::{PATIENT, Table, play};

#[test]
fn one_reader_wins_a_lease_and_the_rest_wait_until_it_fills() {
    play(&[
        ("lease-get k", "LVALUE k $A 0 0 |  | END"),
        ("lease-get k other", "LVALUE k 1 0 0 |  | LVALUE other $B 0 0 |  | END"),
        ("get k", "END"),
        ("mg k v", "EN"),
        ("lease-set k 1 0 0 1 | x", "NOT_STORED"),
        ("lease-set k $B 0 0 1 | x", "NOT_STORED"),
        ("lease-set k $A 5 900 1 | v", "STORED"),
        ("lease-set k $A 0 0 1 | x", "NOT_STORED"),
        ("lease-get k", "VALUE k 5 1 | v | END"),
        ("mg k t", "HD t~900"),
        ("lease-set other $B 0 0 1 noreply | w | get other", "VALUE other 0 1 | w | END"),
        ("lease-set k x 0 0 1", "CLIENT_ERROR bad command line format"),
        ("lease-get", "ERROR"),
    ]);
}

#[test]
fn a_meta_lease_is_a_placeholder_that_only_meta_readers_see() {
    play(&[
        ("mg k v c N900", "VA 0 c$A W | "),
        ("mg k v c N900", "VA 0 c$A Z | "),
        ("get k | gat 0 k | touch k 0", "END | END | NOT_FOUND"),
        ("lease-get k", "LVALUE k 1 0 0 |  | END"),
        ("ms k 1 C7 | x", "EX"),
        ("ms k 1 C$A T900 | v", "HD"),
        ("mg k v R30", "VA 1 | v"),
        ("mg k v c R2000", "VA 1 c$B W | v"),
        ("mg k v R2000", "VA 1 Z | v"),
        ("lease-set k $B 0 0 1 | x", "NOT_STORED"),
        ("get k", "VALUE k 0 1 | v | END"),
        ("ms k 1 C$B | w | mg k v", "HD | VA 1 | w"),
        ("lease-get j", "LVALUE j $C 0 0 |  | END"),
        ("mg j s N900", "HD s0 Z"),
    ]);
}

#[test]
fn every_delete_or_write_voids_a_lease_of_either_form() {
    let node = Server::node(PATIENT);
    let oversized = format!("set k 0 0 2000000 | {}", "v".repeat(2_000_000));
    let writes = [
        ("delete k", "*"),
        ("md k", "*"),
        ("md k I", "*"),
        ("md k x", "*"),
        ("set k 0 0 1 | v", "STORED"),
        ("add k 0 0 1 | v", "STORED"),
        ("replace k 0 0 1 | v", "NOT_STORED"),
        ("append k 0 0 1 | v", "NOT_STORED"),
        ("prepend k 0 0 1 | v", "NOT_STORED"),
        ("incr k 1", "NOT_FOUND"),
        ("ma k N0", "HD"),
        ("flush_all", "OK"),
        (&oversized, "SERVER_ERROR object too large for cache"),
    ];
    for write in writes {
        let classic =
            [("lease-get k", "LVALUE k $A 0 0 |  | END"), write, ("lease-set k $A 0 0 3 | old", "NOT_STORED")];
        let meta = [("mg k c N900", "HD c$A W"), write, ("ms k 3 C$A | old", "*")];
        for rows in [classic, meta] {
            let mut table = Table::on(&node);
            table.play(&[("flush_all", "OK")]).play(&rows);
            assert_ne!(table.client.get("k").as_deref(), Some("old"), "{rows:?}");
        }
    }
}

#[test]
fn a_deleted_value_is_stale_for_lease_get_and_gone_for_all_else() {
    play(&[
        ("set k 3 0 1 | 7 | gets k", "STORED | VALUE k 3 1 $A | 7 | END"),
        ("delete k | delete k", "DELETED | NOT_FOUND"),
        ("get k | mg k v | me k", "END | EN | EN"),
        ("cas k 0 0 1 $A | x | incr k 1 | append k 0 0 1 | x", "NOT_FOUND | NOT_FOUND | NOT_STORED"),
        ("lease-get k", "LVALUE k $B 3 1 | 7 | END"),
        ("lease-get k", "LVALUE k 1 3 1 | 7 | END"),
        ("mg k v N900", "VA 0 Z | "),
        ("delete k | lease-get k", "NOT_FOUND | LVALUE k $C 3 1 | 7 | END"),
        ("lease-set k $C 0 0 1 | 8 | delete k", "STORED | DELETED"),
        ("mg k v N900", "VA 0 W | "),
    ]);
}

#[test]
fn an_invalidated_value_is_stale_for_meta_and_lease_readers_and_no_write_builds_on_it() {
    play(&[
        ("ms k 1 c | 7", "HD c$A"),
        ("md k I T900", "HD"),
        ("get k | incr k 1 | replace k 0 0 1 | x", "END | NOT_FOUND | NOT_STORED"),
        ("mg k v c t", "VA 1 c$B t~900 X W | 7"),
        ("mg k v", "VA 1 Z X | 7"),
        ("lease-get k", "LVALUE k 1 0 1 | 7 | END"),
        ("ms k 1 C$A | x", "EX"),
        ("ms k 1 C$A I | 6 | get k", "HD | END"),
        ("add k 0 0 1 | 8 | mg k v", "STORED | VA 1 | 8"),
    ]);
}

#[test]
fn a_hold_off_refuses_adds_and_nothing_else() {
    play(&[
        ("delete k 900", "NOT_FOUND"),
        ("add k 0 0 1 | v | ms k 1 ME | v", "NOT_STORED | NS"),
        ("set k 0 0 1 | v | delete k", "STORED | DELETED"),
        ("add k 0 0 1 | v", "NOT_STORED"),
        ("lease-get k", "LVALUE k $A 0 1 | v | END"),
        ("lease-set k $A 0 0 1 | w", "STORED"),
        ("set j 0 0 1 | v | delete j 900 noreply | add j 0 0 1 | v", "STORED | NOT_STORED"),
        ("delete i 0 | add i 0 0 1 | v", "NOT_FOUND | STORED"),
    ]);
}

#[test]
fn the_flags_say_how_long_leases_and_stale_values_last() {
    let node = Server::node(&["--lease-seconds", "1", "--stale-seconds", "0"]);
    let mut client = node.client();
    client.set("k", "v");
    assert_eq!(client.ask("delete k 1"), "DELETED");
    let (first, stale) = client.lease_get("k").unwrap_err();
    assert_eq!(stale, "");
    eventually("the lease lapses", || client.lease_get("k").err().filter(|(token, _)| *token > 1));
    assert_eq!(client.lease_set("k", first, "late"), "NOT_STORED");
    eventually("the hold-off ends", || (client.ask("add k 0 0 1\r\nv") == "STORED").then_some(()));
}

#[test]
fn a_token_for_an_absent_key_has_random_high_bits_and_the_filled_value_does_not() {
    let node = Server::node(PATIENT);
    let mut client = node.client();
    let tokens = ["a", "b", "c"].map(|key| client.lease_get(key).unwrap_err().0);
    assert!(tokens.iter().all(|token| (1 << 32..1 << 63).contains(token)), "{tokens:?}");
    assert!(tokens.iter().any(|token| token >> 32 != tokens[0] >> 32), "{tokens:?}");
    assert_eq!(client.lease_set("a", tokens[0] & u64::from(u32::MAX), "v"), "NOT_STORED");
    assert_eq!(client.lease_set("a", tokens[0], "v"), "STORED");
    assert!(client.ask("mg a c")["HD c".len()..].parse::<i32>().is_ok());
}

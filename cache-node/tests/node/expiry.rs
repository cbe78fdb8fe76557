//! Expiry times and `flush_all`.

use cistern_harness::{Server, eventually};

use crate::table::{Table, play, unix_time};

#[test]
fn an_expiry_is_relative_up_to_thirty_days_then_absolute_and_if_negative_past() {
    let tomorrow = (unix_time() + 86_400).to_string();
    let forms = [
        ("0", "HD t-1"),
        ("900", "HD t~900"),
        ("2592000", "HD t~2592000"),
        ("2592001", "EN"),
        (&tomorrow, "HD t~86400"),
        ("-1", "EN"),
        ("4294967297", "HD t2*"),
    ];
    let node = Server::node(&[]);
    let mut table = Table::on(&node);
    for (expiry, reply) in forms {
        for command in ["set k 0 _ 1 noreply | v", "ms k 1 T_ q | v", "touch k _ noreply", "ma k T_ q"] {
            table.play(&[("set k 0 77 1 | 1", "STORED"), (&command.replace('_', expiry), ""), ("mg k t", reply)]);
        }
    }
}

#[test]
fn client_flags_take_32_bits_and_no_more() {
    play(&[
        ("set k 4294967295 0 1 | v | mg k f", "STORED | HD f4294967295"),
        ("set k 4294967296 0 1", "CLIENT_ERROR bad command line format"),
    ]);
}

#[test]
fn an_expired_item_is_freed_though_no_one_reads_it() {
    let node = Server::node(&[]);
    let mut table = Table::on(&node);
    table.play(&[("set brief 0 1 1 | v | set lasting 0 0 1 | v", "STORED | STORED")]);
    eventually("the item is freed", || (table.client.stat("curr_items") == 1).then_some(()));
    assert_eq!((table.client.stat("expired_unfetched"), table.client.stat("get_expired")), (1, 0));
}

#[test]
fn a_delayed_flush_drops_what_is_there_when_it_falls_due_and_nothing_after() {
    let node = Server::node(&[]);
    let mut table = Table::on(&node);
    table.play(&[
        ("set before 0 0 1 | v | flush_all 900 | set between 0 0 1 | v", "STORED | OK | STORED"),
        ("mg before | mg between", "HD | HD"),
        ("flush_all 1 noreply", ""),
    ]);
    // A new command takes each shard to the present, so one miss means that the flush is due everywhere.
    eventually("the flush happens", || table.client.get("before").is_none().then_some(()));
    table.play(&[("mg between", "EN"), ("set after 0 0 1 | v | mg after", "STORED | HD")]);
}

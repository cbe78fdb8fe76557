//! The memory file.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Command;

use cistern_harness::{Server, Signal, eventually, free_address};
use tempfile::NamedTempFile;

use crate::flags::refusal;
use crate::table::{PATIENT, Table, fill};

fn memory_file() -> NamedTempFile {
    NamedTempFile::new_in("/dev/shm").unwrap()
}

fn golden(name: &str) -> NamedTempFile {
    let (file, golden) = (memory_file(), format!("{}/tests/node/{name}", env!("CARGO_MANIFEST_DIR")));
    assert!(Command::new("gzip").args(["-dc", &golden]).stdout(file.reopen().unwrap()).status().unwrap().success());
    file
}

fn node_on(file: &NamedTempFile, mebibytes: &str) -> Server {
    Server::node(&[&["-e", file.path().to_str().unwrap(), "-m", mebibytes], PATIENT].concat())
}

#[test]
fn a_signal_leaves_items_ttls_and_identity_for_the_next_process_and_voids_leases() {
    for signal in [Signal::TERM, Signal::INT, Signal::USR1] {
        let file = memory_file();
        let mut node = node_on(&file, "32");
        let (mut table, long) = (Table::on(&node), "0123456789".repeat(30_000));
        fill(&mut table.client, "k", 5000, "v");
        table.client.set("long", &long);
        table.play(&[
            ("cistern probe", "PROBE $I * * *"),
            ("ms timed 1 T900 F5 c | v", "HD c$C"),
            ("lease-get leased", "LVALUE leased $A 0 0 |  | END"),
            ("mg meta c N900", "HD c$B W"),
            ("md k1 I | mg k1 c", "HD | HD c$S X W"),
            ("delete k2 900 | ms brief 1 T2 | v", "DELETED | HD"),
        ]);
        node.signal(signal);
        assert!(node.wait().success());
        node.restart();
        table.client = node.client();
        table.play(&[
            ("cistern probe", "PROBE $I * * *"),
            ("mg timed v t f c", "VA 1 t~900 f5 c$C | v"),
            ("lease-set leased $A 0 0 1 | x | ms meta 1 C$B | x | ms k1 1 C$S | x", "NOT_STORED | NF | EX"),
            ("lease-get leased | mg k1 c", "LVALUE leased $D 0 0 |  | END | HD c$E X W"),
            ("get k2 | add k2 0 0 1 | x", "END | NOT_STORED"),
        ]);
        assert!(table.client.get("long") == Some(long));
        eventually("an adopted item expires unread", || (table.client.stat("curr_items") == 5001).then_some(()));
    }
}

#[test]
fn a_file_that_cannot_be_trusted_gives_an_empty_node_that_says_why() {
    fn flip(file: &File, at: u64) {
        let mut byte = [0];
        file.read_exact_at(&mut byte, at).and_then(|()| file.write_all_at(&[byte[0] ^ 2], at)).unwrap();
    }
    fn length(file: &File) -> u64 {
        file.metadata().unwrap().len()
    }
    type Harm = fn(&File);
    let cases: [(Signal, Harm, &str, &str); 10] = [
        (Signal::KILL, |_| {}, "4", "crashed or did not shut down cleanly"),
        (Signal::TERM, |file| flip(file, 0), "4", "not Cistern's, or its header is damaged"),
        (Signal::TERM, |file| flip(file, 8), "4", "it has layout version 3, and this node reads 1"),
        (Signal::TERM, |file| flip(file, 70_000), "4", "is damaged"),
        (Signal::TERM, |file| flip(file, length(file) - 9), "4", "is damaged"),
        (Signal::TERM, |file| file.set_len(length(file) - 1).unwrap(), "4", "is truncated"),
        (Signal::TERM, |file| file.set_len(1 << 20).unwrap(), "4", "is truncated"),
        (Signal::TERM, |file| file.set_len(10).unwrap(), "4", "is truncated"),
        (Signal::TERM, |_| {}, "8", "written with another -m or -I"),
        (Signal::TERM, |_| {}, "2", "written with another -m or -I"),
    ];
    for (signal, harm, mebibytes, reason) in cases {
        let file = memory_file();
        let mut old = node_on(&file, "4");
        let mut table = Table::on(&old);
        table.play(&[("set k 0 0 1 | v | cistern probe", "STORED | PROBE $I 1 0 0")]);
        old.signal(signal);
        old.wait();
        harm(file.as_file());
        let mut new = node_on(&file, mebibytes);
        table.client = new.client();
        table.play(&[("cistern probe | mg k | ms k 1 | w", "PROBE $J 0 0 0 | EN | HD")]);
        assert!(new.log().contains("starting empty") && new.log().contains(reason), "{reason}");
        assert!(new.terminate().success());
        new.restart();
        assert_eq!(new.client().get("k").as_deref(), Some("w"), "the file is good again");
    }
}

#[test]
fn a_crash_after_a_warm_start_does_not_bring_the_saved_cache_back() {
    let file = memory_file();
    let mut node = node_on(&file, "4");
    node.client().set("k", "v");
    node.terminate();
    node.restart();
    assert_eq!(node.client().get("k").as_deref(), Some("v"));
    node.restart();
    assert_eq!(node.client().get("k"), None);
}

#[test]
fn a_second_process_cannot_open_the_file_and_harms_nothing() {
    let file = memory_file();
    let node = node_on(&file, "4");
    node.client().set("k", "v");
    let said = refusal(&["-l", &free_address().to_string(), "-m", "2", "-e", file.path().to_str().unwrap()]);
    assert!(said.contains("another process has it open"), "{said}");
    assert_eq!(node.client().get("k").as_deref(), Some("v"));
}

/// The file was written once, by a node with `-m 32`. Never write it again: a new layout gets a file of its own.
#[test]
fn a_file_of_layout_version_1_opens_whole() {
    let file = golden("layout-1.gz");
    let node = node_on(&file, "32");
    let mut table = Table::on(&node);
    table.play(&[
        ("cistern probe", "PROBE 7870462203894626386 1504 0 0"),
        ("mg flagged v f c t", "VA 1 f4294967295 c77 t-1 | v"),
        ("mg stale v", "VA 3 X W | old"),
        ("add held 0 0 1 | v", "NOT_STORED"),
    ]);
    for number in 0..1500 {
        assert_eq!(table.client.get(&format!("k{number}")), Some(number.to_string().repeat(number % 20)));
    }
    assert!(table.client.get("long") == Some("0123456789".repeat(10_000)));
    let dump = table.client.list("lru_crawler metadump all");
    assert!(dump.iter().any(|line| line.starts_with("key=timed exp=4102444800 ")));
    fill(&mut table.client, "more", 5000, "v");
    assert_eq!(table.client.stat("curr_items"), 6504);
}

/// Release c91a03d wrote it with `-m 4`, after 6,000 sets. Every page is in use, and the index has old references in
/// its unused entries.
#[test]
fn a_full_file_of_the_first_release_opens_whole_and_goes_on_evicting() {
    let file = golden("layout-1-full.gz");
    let mut node = node_on(&file, "4");
    let value = |number: usize| (number % 10).to_string().repeat([40, 300, 2000, 9000][number % 4]);
    let intact = |node: &Server| {
        let mut client = node.client();
        let found = (0..12_000).filter_map(|number| Some((number, client.get(&format!("k{number}"))?)));
        found.inspect(|(number, found)| assert!(*found == value(*number), "k{number}")).count() as u64
    };
    assert_eq!(intact(&node), 2237);

    let mut client = node.client();
    (6000..12_000).for_each(|number| assert_eq!(client.set(&format!("k{number}"), &value(number)), "STORED"));
    let items = client.stat("curr_items");
    assert_eq!(items + client.stat("evictions"), 2237 + 6000);
    assert!(node.terminate().success());
    node.restart();
    assert_eq!(intact(&node), items);
}

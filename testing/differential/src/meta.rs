//! The meta commands.

use base64::{Engine, prelude::BASE64_STANDARD};

use crate::script::{Command, OVERSIZED, Script, Sending};

/// Keys from this number on take leases and go stale. They get no command that treats such an item as absent.
const FIRST_LEASED: usize = 4;
/// This key has bytes that only base64 can carry. It is never echoed, since memcached forgets its form.
const BINARY_KEY: usize = 1;

pub fn valid(script: &mut Script) -> Command {
    let (number, key) = script.key();
    let leased = number >= FIRST_LEASED;
    // The opaque tells the reader of a reply whose CAS value it shows.
    let mut flags = vec![format!("O{number}")];
    let key = if number == BINARY_KEY {
        flags.push("b".into());
        BASE64_STANDARD.encode(format!("\0 \r\n{key}"))
    } else {
        key
    };
    let mut offer = |script: &mut Script, odds, choices: &[&str]| {
        flags.extend(choices.iter().filter(|_| script.one_in(odds)).map(|flag| (*flag).to_owned()));
    };
    offer(script, 5, if number == BINARY_KEY { &["q"] } else { &["k", "q"] });
    offer(script, 30, &["Pproxy", "Lpath"]);
    let (touch, vivify) = (format!("T{}", script.long_ttl()), format!("N{}", script.long_ttl()));
    // Larger than any that a server chooses, so that both order it alike.
    let new_cas = format!("E{}", script.rng.u64(1 << 60..1 << 61));
    let mut value = None;
    let (head, compares) = match script.rng.u32(..20) {
        0..8 => {
            offer(script, 2, &["v", "c", "f", "s", "t"]);
            offer(script, 5, &["h", "l", "u", &touch]);
            if leased {
                let refresh = script.pick(&["R5000", "R30"]);
                offer(script, 3, &[&vivify, refresh]);
            }
            (format!("mg {key}"), false)
        }
        8..14 => {
            let (client_flags, ttl) = (format!("F{}", script.client_flags()), format!("T{}", script.ttl()));
            offer(script, 2, &["c", &client_flags, &ttl]);
            offer(script, 6, &["s", &new_cas]);
            if leased {
                offer(script, 3, &["I"]);
            } else {
                let mode = script.pick(&["MS", "ME", "MR", "MA", "MP"]);
                offer(script, 2, &[mode]);
                if matches!(mode, "MA" | "MP") {
                    offer(script, 3, &[&vivify]);
                }
            }
            (format!("ms {key} {}", value.insert(script.value()).len()), true)
        }
        14..16 => {
            let emptied = format!("x {new_cas}");
            let extra = script.pick(&[&emptied, &new_cas]);
            offer(script, 3, &[extra]);
            if leased {
                offer(script, 2, &["I", &touch]);
            }
            (format!("md {key}"), true)
        }
        16..19 if !leased => {
            let (delta, initial) = (format!("D{}", script.delta()), format!("J{}", script.delta()));
            let mode = script.pick(&["MI", "M+", "MD", "M-"]);
            // memcached loses the new TTL and CAS value of a counter that grows a digit.
            let (touch, new_cas) = (format!("D0 {touch}"), format!("D0 {new_cas}"));
            let change = script.pick(&[&delta, &delta, &delta, &touch, &new_cas]);
            offer(script, 2, &["v", "c", "t", change, &initial, mode, &vivify]);
            (format!("ma {key}"), true)
        }
        _ if number == BINARY_KEY || script.one_in(3) => return Command::line("mn"),
        _ => return Command::line(format!("me {key}")),
    };
    script.rng.shuffle(&mut flags);
    let mut command = Command::default().then(format!("{head} {}", flags.join(" ")));
    if compares && script.one_in(3) {
        command = command.then_each(script.cas(number).map(|cas| format!(" C{cas}")));
    }
    command = command.then("\r\n");
    match value {
        Some(value) => command.then(value).then("\r\n"),
        None if head.starts_with("ma") => command.sent(Sending::First),
        None => command,
    }
}

pub fn malformed(script: &mut Script) -> Command {
    let (key, long) = (script.key().1, "k".repeat(251));
    let name = script.pick(&["mg", "ms", "md", "ma"]);
    let flag = script.pick(&["v v", "!", "z", "Tx", "T", "Nx", "Rx", "Cx", "Ex", "Dx", "Jx", "D-1", "M", "MSS", "y"]);
    let with = |key: &str, flags: &str| match name {
        "ms" => format!("ms {key} 1 {flags}\r\nx"),
        _ => format!("{name} {key} {flags}"),
    };
    Command::line(match script.rng.u32(..14) {
        0 => script.pick(&["mg", "ms", "md", "ma", "me", "mx a", "m", "mg ", "ms a"]).into(),
        1 => with(&long, ""),
        2 => with(script.pick(&["!!!!", "a", "===="]), "b"),
        3 => with("never-set", &format!("O{}", "o".repeat(40))),
        4 => with(&key, &"v ".repeat(30)),
        5 => format!("ms {key} {}\r\nx", script.pick(&["x", "-1", "T1", "2147483647"])),
        6 => format!("ms {key} 1{}\r\nxyz", script.pick(&["", " q"])),
        7 => format!("ms {key} 1 {}\r\nx", script.pick(&["MX", "Fx", "F-1"])),
        8 => format!("ma {key} MX"),
        9 if script.one_in(3) => {
            format!("ms {key} {OVERSIZED}{}\r\n{}", script.pick(&["", " q", " ME"]), "v".repeat(OVERSIZED))
        }
        10 => format!("me {long}"),
        _ => with(&key, flag),
    })
}

//! Commands in the classic text protocol.

use crate::script::{Command, OVERSIZED, Script, Sending};

pub fn valid(script: &mut Script) -> Command {
    let (number, key) = script.key();
    let noreply = if script.one_in(6) { " noreply" } else { "" };
    let (flags, ttl, value) = (script.client_flags(), script.ttl(), script.value());
    let head = format!("{key} {flags} {ttl} {}", value.len());
    let line = match script.rng.u32(..40) {
        0..12 => {
            let name = script.pick(&["set", "set", "set", "add", "replace", "append", "prepend"]);
            return Command::line(format!("{name} {head}{noreply}")).then(value).then("\r\n");
        }
        12..16 => {
            let line = Command::default().then(format!("cas {head} "));
            let line = line.then_each(script.cas(number).map(|cas| cas.to_string())).then(noreply);
            return line.then("\r\n").then(value).then("\r\n");
        }
        16..28 => {
            let most = script.pick(&[1, 1, 4, 40]);
            let keys: Vec<_> = (0..script.rng.usize(1..=most)).map(|_| script.key().1).collect();
            match script.pick(&["get", "gets", "gets", "gat", "gats"]) {
                name @ ("gat" | "gats") => format!("{name} {ttl} {}", keys[..keys.len().min(4)].join(" ")),
                name => format!("{name} {}", keys.join(" ")),
            }
        }
        28..31 => format!("delete {key}{}{noreply}", script.pick(&["", "", " 0"])),
        31..36 => {
            let line = format!("{} {key} {}{noreply}", script.pick(&["incr", "decr"]), script.delta());
            return Command::line(line).sent(Sending::First);
        }
        36..38 => format!("touch {key} {ttl}{noreply}"),
        38 if script.options.node_only => {
            format!("{}{noreply}", script.pick(&["flush_all", "flush_all 0", "verbosity 0"]))
        }
        _ if script.one_in(4) => return Command::line("quit").sent(Sending::Last),
        _ => script.pick(&["version", "mn"]).to_owned(),
    };
    match script.rng.u32(..12) {
        0 => Command::default().then(line).then("\n"),
        1 => Command::line(line.replace(' ', "  ") + " "),
        _ => Command::line(line),
    }
}

pub fn malformed(script: &mut Script) -> Command {
    let (key, long) = (script.key().1, "k".repeat(251));
    let noreply = if script.one_in(5) { " noreply" } else { "" };
    let store = script.pick(&["set", "add", "replace", "append", "prepend"]);
    let junk = script.pick(&["x", "1x", "-", "1.5", "0x10", "99999999999999999999", "--1"]);
    Command::line(match script.rng.u32(..22) {
        0 => script.pick(&["", " ", "bogus", "GET a", "get", "gets ", "gat", "gat 1", "set", "delete", "incr"]).into(),
        1 => script.pick(&["touch", "cas", "verbosity", "stats nonsense", "g", "getx a", "flush_all a b c"]).into(),
        2 => return Command::line(format!("get {key} {long}")).sent(Sending::Alone),
        3 => format!("{store} {long} 0 0 1{noreply}\r\nx"),
        4 => format!("{store} {key} {junk} 0 1{noreply}\r\nx"),
        5 => format!("{store} {key} 0 {junk} 1{noreply}\r\nx"),
        6 => format!("{store} {key} 0 0 {}{noreply}\r\nx", script.pick(&[junk, "-1", "2147483647"])),
        7 => format!("{store} {key} 0 0 1{noreply}\r\nxyz"),
        8 => format!("{store} {key} 0 0{}\r\nx", script.pick(&["", " 1 noreply extra", " 1 extra"])),
        9 => format!("cas {key} 0 0 1 {}{noreply}\r\nx", script.pick(&[junk, "-1", "0", ""])),
        10 => {
            let delta = script.pick(&[junk, "-1", "", "1 2", "1 2 3", "+1"]);
            return Command::line(format!("incr {key} {delta}{noreply}")).sent(Sending::First);
        }
        11 => format!("touch {key} {}{noreply}", script.pick(&[junk, "", "0 2", "0 2 3"])),
        12 => format!("gat {junk} {key}"),
        13 => format!("{} {long} 1{noreply}", script.pick(&["incr", "decr", "touch"])),
        14 => format!("delete {long}{noreply}"),
        15 => format!("delete {key} {}{noreply}", script.pick(&["x", "0 0", "a b c", "-1", "noreply 0"])),
        16 => format!("flush_all {junk}{noreply}"),
        17 => format!("verbosity {junk}{noreply}"),
        18 if script.one_in(4) => format!("{store} {key} 0 0 {OVERSIZED}{noreply}\r\n{}", "v".repeat(OVERSIZED)),
        19 => format!("  get {key}"),
        20 => return Command::line(format!("get {key}\r")).sent(Sending::Alone),
        _ => format!("{store} {key} +1 +0 +1{noreply}\r\nx"),
    })
}

//! memcached's command lines, given to the node and to memcached.

use std::process::Command;

use cistern_harness::{Process, Server, binary, free_address, tool};

use crate::flags::refusal;

/// Splits at spaces, and turns each `~` into a space inside an argument.
fn arguments(line: &str) -> Vec<String> {
    line.split(' ').map(|word| word.replace('~', " ")).collect()
}

/// memcached and the node, each started with `line`.
pub fn both(line: &str) -> [Server; 2] {
    let arguments = arguments(line);
    let arguments: Vec<_> = arguments.iter().map(String::as_str).collect();
    [Server::memcached(&arguments), Server::node(&arguments)]
}

#[track_caller]
fn assert_same_settings(line: &str) {
    let names = "maxbytes maxconns udpport verbosity evictions umask shutdown_command num_threads stat_key_prefix \
                 detail_enabled binding_protocol item_size_max flush_enabled dump_enabled idle_timeout domain_socket";
    let [theirs, ours] = both(line).map(|server| {
        let settings = server.client().stats("settings");
        names.split(' ').map(|name| format!("{name} {}", settings[name])).collect::<Vec<_>>()
    });
    assert_eq!(ours, theirs, "{line}");
}

#[test]
fn every_spelling_gives_the_settings_that_it_gives_memcached() {
    [
        "-m~32 -I~~2m -c~500 -t~3 -B~ascii -o~idle_timeout=70 -D~/ -a~660",
        "-m32 -I2M -c500 -t3 -Bauto -oidle_timeout=70 -D/ -a0770",
        "-vvMFXAm32",
        "-vm 32 -vvv --verbose --verbose=7",
        "--memory-limit 32 --conn-limit=500 --max-item-size 512K --threads=1 --protocol ascii --unix-mask=777",
        "--disable-evictions --disable-flush-all --disable-dumping --enable-shutdown --udp-port 0",
        "--memory-l=32 --c 500 --t=3 --max-i 2m --verb --ex idle_timeout=70 --disable-f --pr=ascii",
        "--co=600",
        "--con=600",
        "-m 0 -m 128 -I 1 -I 2m -c 300 -c 400 -F -F -B binary -B auto -D / -D _x",
        "-m 200m -c +500x -t 3.5 -I 2097152b -U off",
        "-m 8g -I 1.5m",
        "-m 0128 -I 1024k -D=",
        "-D -",
        "-o idle_timeout=5,modern, -o  --extended=idle_timeout=90s,modern=1",
        "memcached -m 32 - stray -c 500 -- -m 16",
    ]
    .into_iter()
    .for_each(assert_same_settings);
}

#[test]
fn the_command_lines_of_real_deployments_give_the_settings_that_they_give_memcached() {
    let folder = tempfile::tempdir().unwrap();
    for (_deployment, line) in [
        ("Loki's and Mimir's charts", "-m~8192 --extended=modern,track_sizes -I~5m -c~16384 -v"),
        ("Tempo's jsonnet", "-m~1024 -I~5m -c~4096 -v"),
        ("Bitnami's chart", "-P FOLDER/pid -m 64 -c 1024 -t 4 -I 1048576 --memory-file=FOLDER/PROCESS"),
        ("Docker's image", "--memory-limit=64 --conn-limit=2048 --threads=4"),
        ("Debian's service", "-m 64 -l ::1 -P FOLDER/pid"),
        ("Red Hat's service", "-m 64 -c 1024 -l 127.0.0.1,::1"),
        ("OpenStack", "-v -c 5000 -U 0 -m 256 -X -R 20 -o slab_reassign,slab_automove,lru_crawler,lru_maintainer"),
        ("Sentry", "-v -m~2048 -I~26214400"),
    ] {
        let line = line.replace("FOLDER", folder.path().to_str().unwrap());
        let limits = |server: Server| {
            let settings = server.client().stats("settings");
            ["maxbytes", "maxconns", "item_size_max", "num_threads", "dump_enabled"].map(|name| settings[name].clone())
        };
        let [theirs, ours] =
            [(tool("memcached"), "theirs"), (binary("cistern-node"), "ours")].map(|(program, name)| {
                let arguments = arguments(&format!("-u root {}", line.replace("PROCESS", name)));
                limits(Server::node_of(program, &arguments.iter().map(String::as_str).collect::<Vec<_>>()))
            });
        assert_eq!(ours, theirs, "{line}");
    }
}

#[test]
fn a_user_that_does_not_exist_matters_only_to_root() {
    let (address, node) = (free_address(), binary("cistern-node"));
    let flags = [node.to_str().unwrap(), "-l", &address.to_string(), "-u 11211"].map(String::from);
    let mut start = Vec::new();
    if rustix::process::geteuid().is_root() {
        assert!(refusal(&["-l", &flags[2], "-u 11211"]).contains("cannot become the user 11211"));
        start = arguments("setpriv --reuid=11211 --regid=11211 --clear-groups");
    }
    assert_eq!(Server::start(address, "env".into(), start.into_iter().chain(flags)).client().ask("mn"), "MN");
}

#[test]
fn every_option_in_memcacheds_help_is_known() {
    let help = String::from_utf8(Command::new(tool("memcached")).arg("-h").output().unwrap().stdout).unwrap();
    let words = help.split([' ', '\n', '=']).filter(|word| word.starts_with("--"));
    // memcached's help misspells this one, and memcached refuses that spelling.
    let flags: Vec<_> = words.map(|flag| flag.replace("napi_ids", "napi-ids")).collect();
    let options = help.lines().filter_map(|line| Some(line.strip_prefix("   - ")?.split_once(':')?.0));
    let options: Vec<_> = options.filter(|name| !name.contains(' ')).map(|name| format!("-o{name}")).collect();
    assert!(flags.len() > 30 && options.len() > 40, "{help}");
    for flag in flags.iter().chain(&options) {
        let output = Command::new(binary("cistern-node")).args([flag, "-V", "-V"]).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            !said.contains("unexpected argument") && !said.contains(&format!("no option {:?}", &flag[2..])),
            "{flag} gave {said}"
        );
    }
}

#[test]
fn a_flag_that_is_not_needed_is_logged_once() {
    let line = "-f 1.1 -f~1.5 -n 48 -R 40 -N 1 -LCW -o modern,hashpower=20,ext_path=/data/file:9G -o modern \
                -o ssl_key=key,idle_timeout=9 -m 2g stray";
    let node = Server::node(&arguments(line).iter().map(String::as_str).collect::<Vec<_>>());
    let settings = node.client().stats("settings");
    assert_eq!(["cas_enabled", "growth_factor", "ssl_enabled"].map(|name| &settings[name]), ["yes", "1.07", "no"]);
    let log = node.log();
    let flags = ["-f", "-n", "-R", "-N", "-L", "-C", "-W", "-o modern", "-o hashpower", "-o ext_path", "-o ssl_key"];
    for flag in flags {
        assert_eq!(log.matches(&format!("\"{flag} is not needed here: ")).count(), 1, "{flag}");
    }
    assert_eq!(log.matches("is not needed").count(), flags.len());
    assert!(log.contains("-m 2g means 2 MiB") && log.contains("belongs to no flag"));
}

#[test]
fn a_flag_whose_loss_would_be_unsafe_is_refused_with_what_to_use() {
    for (line, advice) in [
        ("-S", "cistern-router --password-file"),
        ("-vY users", "cistern-router --password-file"),
        ("--a=users", "cistern-router --password-file"),
        ("-d -Z -o ssl_chain_cert=cert,ssl_key=key", "--tls-cert"),
        ("-l notls:127.0.0.1:11212", "--tls-cert"),
        ("-o modern,proxy_config=routelib", "cistern-router --nodes"),
    ] {
        let arguments = arguments(&format!("-l {} {line}", free_address()));
        let said = refusal(&arguments.iter().map(String::as_str).collect::<Vec<_>>());
        assert!(said.contains("refused") && said.contains(advice), "{line} gave {said}");
    }
}

#[test]
fn what_memcached_rejects_is_an_error_that_names_the_cause() {
    for (line, cause) in [
        ("-Q", "'-Q'"),
        ("--l=127.0.0.1", "'--l'"),
        ("--daemon=1", "--daemon"),
        ("-m", "a value is required"),
        ("-m lots", "--memory-limit (-m) cannot be lots"),
        ("-I 1mb", "the unit must be k, m or g"),
        ("-I 33m", "raise -m or lower -I"),
        ("-t -1", "from 1 to 1024"),
        ("-f 1.0", "above 1"),
        ("-n 0", "--slab-min-size"),
        ("-R none", "--max-reqs-per-event"),
        ("-B text", "auto, ascii or binary"),
        ("-D ", "give a character"),
        ("-o modrn", "no option \"modrn\""),
        ("-o modern,~track_sizes", "no option \" track_sizes\""),
        ("-o idle_timeout", "idle_timeout needs a value"),
        ("-o hashpower=8", "from 12 to 32"),
        ("-o slab_automove=3", "from 0 to 2"),
        ("-o ext_threads=2x", "a whole number"),
        ("-o hash_algorithm=md5", "one of jenkins"),
        ("-o slab_automove_ratio=1.5", "at most 1"),
    ] {
        let arguments = arguments(&format!("-u root -l {} {line}", free_address()));
        assert!(!Process::spawn(Command::new(tool("memcached")).args(&arguments)).wait().success(), "{line}");
        let said = refusal(&arguments.iter().map(String::as_str).collect::<Vec<_>>());
        assert!(said.contains(cause), "{line} gave {said}");
    }
}

#[test]
fn help_version_and_licence_are_printed_in_place_of_serving() {
    for (flag, text) in
        [("-h", "--memory-limit"), ("-V", env!("CARGO_PKG_VERSION")), ("-i", "Apache"), ("--lic", "Apache")]
    {
        let mut process = Process::spawn(Command::new(binary("cistern-node")).args(["-S", flag]));
        assert!(process.wait().success() && process.log().contains(text), "{flag}");
    }
}

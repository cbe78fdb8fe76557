//! The control token, and what a node with TLS does in plaintext. The router's tests speak TLS to it.

use std::fs;

use cistern_harness::{Authority, Server, eventually, free_address};
use tempfile::NamedTempFile;

use crate::flags::refusal;
use crate::table::{Table, play};

const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated: send cistern auth first";
const WRONG: &str = "CLIENT_ERROR wrong token";

fn token_file(text: &str) -> (NamedTempFile, String) {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let flag = format!("--control-token-file={}", file.path().display());
    (file, flag)
}

#[test]
fn control_commands_need_the_token_on_their_own_connection() {
    let (_file, flag) = token_file("sesame\n");
    let node = Server::node(&[&flag]);
    Table::on(&node).play(&[("cistern auth sesame | set k 0 0 1 | v", "OK | STORED")]);
    Table::on(&node).play(&[
        ("cistern reset", UNAUTHENTICATED),
        ("cistern auth sesam", WRONG),
        ("cistern retain 1 1000", UNAUTHENTICATED),
        ("cistern auth sesame2", WRONG),
        ("cistern drop k", UNAUTHENTICATED),
        ("cistern auth", "CLIENT_ERROR bad command line format"),
        ("mg k | cistern probe", "HD | PROBE $I 1 1 *"),
        ("cistern auth sesame | cistern drop k | mg k", "OK | OK | EN"),
        ("cistern retain 0 1 | cistern reset", "OK | OK"),
    ]);
}

#[test]
fn with_no_token_file_any_token_will_do() {
    play(&[("cistern auth anything | cistern reset", "OK | OK")]);
}

#[test]
fn a_new_token_is_taken_up_and_a_lost_file_keeps_the_last() {
    let (file, flag) = token_file("first-secret");
    let node = Server::node(&[&flag]);
    let auth = |token| node.client().ask(&format!("cistern auth {token}"));
    fs::write(&file, "second-secret\r\n").unwrap();
    eventually("the new token is good", || (auth("second-secret") == "OK").then_some(()));
    let complaint = format!("cannot read {}", file.path().display());
    drop(file);
    eventually("the node says why", || node.log().contains(&complaint).then_some(()));
    assert_eq!([auth("first-secret"), auth("second-secret")], [WRONG, "OK"]);
    assert!(!node.log().contains("-secret"));
}

#[test]
fn a_node_with_tls_serves_only_the_operator_in_plaintext() {
    let (credentials, (_file, token)) = (Authority::generate().issue("DNS:cistern-node"), token_file("sesame"));
    let tls = credentials.flags(&["tls-cert", "tls-key", "tls-client-ca"]);
    let node = Server::node(&[&tls[0], &tls[1], &tls[2], &token]);
    let refused = "get k|set k 0 0 1|mg k v|mn|stats|flush_all|lru_crawler metadump all|cistern hello 1 1 1";
    for command in refused.split('|') {
        let mut client = node.client();
        assert_eq!(client.ask("cistern auth sesame"), "OK");
        assert_eq!([client.ask(command), client.line()], ["CLIENT_ERROR this node needs TLS", ""], "{command}");
    }
    let mut operator = node.client();
    assert!(operator.ask("version").starts_with("VERSION ") && operator.ask("cistern probe").starts_with("PROBE "));
    assert_eq!(operator.ask("cistern reset"), UNAUTHENTICATED);
    for command in ["auth sesame", "reset", "retain 0 2", "drop k"] {
        assert_eq!(operator.ask(&format!("cistern {command}")), "OK");
    }
}

#[test]
fn a_bad_file_or_udp_with_tls_is_refused_at_the_start() {
    let authority = Authority::generate();
    let [own, other] = ["DNS:cistern-node"; 2].map(|name| authority.issue(name));
    let (cert, key, ca, other_key) =
        (own.path("tls.crt"), own.path("tls.key"), own.path("ca.crt"), other.path("tls.key"));
    let tls = |cert, key, ca| format!("--tls-cert={cert} --tls-key={key} --tls-client-ca={ca}");
    let (empty, empty_flag) = token_file(" \n");
    let cases = [
        (tls(&cert, &key, &ca) + " -U " + &free_address().port().to_string(), "UDP has no TLS".to_owned()),
        (tls(&cert, &other_key, &ca), format!("with the key in {other_key}")),
        (tls(&cert, &cert, &ca), format!("{cert} holds no unencrypted PEM private key")),
        (tls(&cert, &key, &other_key), format!("{other_key} holds no PEM certificate")),
        (format!("--tls-cert={cert} --tls-key={key}"), "--tls-client-ca".to_owned()),
        (empty_flag, format!("{} is empty", empty.path().display())),
    ];
    for (flags, cause) in cases {
        let flags = format!("-l {} {flags}", free_address());
        let said = refusal(&flags.split(' ').collect::<Vec<_>>());
        assert!(said.contains(&cause), "{flags} said {said}");
    }
}

//! TLS and passwords between clients and the router.

use std::fs;
use std::io::{Read, Write};
use std::process::Command;
use std::time::Duration;

use cistern_client::wire::Security;
use cistern_client::{Config, Error};
use cistern_harness::{Authority, Client, Credentials, Process, Server, binary, eventually, free_address, tool};
use tempfile::NamedTempFile;

use crate::rig::{PATIENT, Site, cluster, expect, standalone};

const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated";
const FAILURE: &str = "CLIENT_ERROR authentication failure";

fn password_file(text: &str) -> (NamedTempFile, String) {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let flag = format!("--password-file={}", file.path().display());
    (file, flag)
}

/// A router with TLS and passwords, and its node.
struct Guarded {
    router: Server,
    node: Server,
    credentials: Credentials,
    passwords: NamedTempFile,
}

impl Guarded {
    fn start() -> Self {
        let (address, node) = (free_address(), Server::node(&[]));
        let credentials = Authority::generate().issue(&format!("IP:{}", address.ip()));
        let (passwords, flag) = password_file("sesame\nolder\n");
        let own = [format!("--listen={address}"), format!("--nodes={}", node.address), PATIENT.into(), flag];
        let flags = own.into_iter().chain(credentials.flags(&["tls-cert", "tls-key"]));
        Self { router: Server::start(address, binary("cistern-router"), flags), node, credentials, passwords }
    }

    /// Stores and reads a value of many TLS records through the client library.
    fn round_trip(&self, ca: Option<&str>, passwords: Option<&NamedTempFile>) -> Result<(), Error> {
        let security = Security { ca: ca.map(Into::into), password_file: passwords.map(|file| file.path().into()) };
        let config = Config::new(self.router.address.to_string());
        let config = Config { security, timeout: Duration::from_secs(30), compress_from: usize::MAX, ..config };
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let (client, value) = (cistern_client::Client::new(config)?, "v".repeat(100_000));
            client.set("k", &value, Duration::ZERO).await?;
            assert!(client.get("k").await? == Some(value));
            Ok(())
        })
    }
}

/// Whether the router closes the connection without another word.
fn is_cut_off(client: &mut Client) -> bool {
    client.stream.read(&mut [0]).map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |n| n == 0)
}

#[test]
fn nothing_is_served_before_a_password() {
    let (_file, flag) = password_file("open sesame\r\n\nolder\n");
    let (router, [node]) = standalone(&[&flag]);
    let mut client = router.client();
    for command in ["get k", "mg k v", "version", "stats", "flush_all", "delete k", "cistern route k", "set k", ""] {
        assert_eq!(client.ask(command), UNAUTHENTICATED, "{command}");
    }
    for data in ["user wrong", "user open", "user ", "older", "", "user older "] {
        assert_eq!([client.set("k", data), client.ask("get k")], [FAILURE, UNAUTHENTICATED], "{data:?}");
    }
    expect(&mut client, &[("set k 0 0 18\r\nanyone open sesame\r\nget k\r\nset k 0 0 1\r\nv", "STORED\nEND\nSTORED")]);
    assert_eq!(router.client().set("k", "other older"), "STORED");
    assert_eq!(node.client().get("k").as_deref(), Some("v"));
}

#[test]
fn sasl_plain_admits_a_binary_client() {
    let (_file, flag) = password_file("sesame");
    let (router, _nodes) = standalone::<1>(&[&flag]);
    let mut client = router.client();
    for (opcode, key, value, status, body) in [
        (0x00, "k", "", 0x20, "Auth failure."),
        (0x20, "", "", 0, "PLAIN"),
        (0x21, "PLAIN", "\0user\0wrong", 0x20, "Auth failure."),
        (0x21, "PLAIN", "sesame", 0x20, "Auth failure."),
        (0x21, "LOGIN", "\0user\0sesame", 0x20, "Auth failure."),
        (0x00, "k", "", 0x20, "Auth failure."),
        (0x21, "PLAIN", "\0user\0sesame", 0, "Authenticated"),
        (0x00, "k", "", 1, "Not found"),
    ] {
        let header = [0x80, opcode, 0, key.len() as u8, 0, 0, 0, 0, 0, 0, 0, (key.len() + value.len()) as u8];
        client.send([&header[..], &[0; 12], key.as_bytes(), value.as_bytes()].concat());
        let header = client.bytes(24);
        assert_eq!((header[7], client.bytes(header[11].into())), (status, body.into()), "{key} {value:?}");
    }
}

#[test]
fn a_stranger_has_four_kibibytes_and_five_seconds() {
    let (guarded, (_file, flag)) = (Guarded::start(), password_file("sesame"));
    let (router, _nodes) = standalone::<1>(&[&flag]);
    let [mut no_handshake, mut no_password, mut wordy] = [&guarded.router, &router, &router].map(Server::client);
    let key = "k".repeat(4096);
    // The router may close the connection before it has all of this.
    let _ = write!(wordy.stream.get_mut(), "set {key} 0 0 11\r\nuser sesame\r\n");
    assert!([&mut wordy, &mut no_password, &mut no_handshake].into_iter().all(is_cut_off));
}

#[test]
fn the_guest_port_is_guarded_too() {
    let (mut site, port, (_file, flag)) = (Site::new(), free_address(), password_file("sesame"));
    site.add_pool("host", cluster("b"), &[""], 1);
    site.map.clusters[1].guests = vec!["a".into()];
    let _router = site.router("b", &[PATIENT, &flag, &format!("--guest-listen={port}")]);
    let table = [("get k", UNAUTHENTICATED), ("set a 0 0 8\r\nu sesame", "STORED"), ("get k", "END")];
    expect(&mut Client::connect(port), &table);
}

#[test]
fn the_client_library_needs_both_tls_and_the_password() {
    let (guarded, stranger) = (Guarded::start(), Authority::generate().issue("DNS:stranger"));
    let (ca, passwords) = (guarded.credentials.path("ca.crt"), Some(&guarded.passwords));
    assert!(guarded.round_trip(None, passwords).is_err());
    assert!(
        guarded.round_trip(Some(&stranger.path("ca.crt")), passwords).unwrap_err().to_string().contains("certificate")
    );
    assert_eq!(guarded.round_trip(Some(&ca), Some(&password_file("wrong").0)), Err(Error::Refused(FAILURE.into())));
    assert!(guarded.round_trip(Some(&ca), None).is_err());
    assert_eq!(guarded.node.client().stat("cmd_set"), 0);
    assert_eq!(guarded.round_trip(Some(&ca), passwords), Ok(()));
}

#[test]
fn pymemcache_and_dalli_log_in_over_tls() {
    let guarded = Guarded::start();
    let (host, port) = (guarded.router.address.ip().to_string(), guarded.router.address.port().to_string());
    let clients = [("cistern-python", "secure_pymemcache.py"), ("ruby", "secure_dalli.rb")].map(|(program, script)| {
        let mut command = Command::new(tool(program));
        command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients"));
        Process::spawn(command.args([script, &host, &port, &guarded.credentials.path("ca.crt"), "sesame"]))
    });
    for mut client in clients {
        assert!(client.wait().success());
    }
    assert_eq!(guarded.node.client().stat("get_hits"), 2);
}

#[test]
fn certificates_and_passwords_rotate_and_bad_ones_keep_the_last_good() {
    let (guarded, (old_password, _)) = (Guarded::start(), password_file("sesame"));
    let ca = guarded.credentials.path("ca.crt");
    let round_trip = |passwords| guarded.round_trip(Some(&ca), Some(passwords));
    assert_eq!(round_trip(&old_password), Ok(()));

    let authority = Authority::generate();
    authority.reissue(&guarded.credentials);
    fs::write(&guarded.passwords, "rotated\n").unwrap();
    eventually("the new certificate and password are in use", || round_trip(&guarded.passwords).ok());

    fs::copy(authority.issue("DNS:other").path("tls.key"), guarded.credentials.path("tls.key")).unwrap();
    fs::write(&guarded.passwords, "").unwrap();
    let complaints = ["with the key in", "is empty"];
    eventually("the router says why", || complaints.iter().all(|why| guarded.router.log().contains(why)).then_some(()));
    let (new_password, _) = password_file("rotated");
    assert_eq!([round_trip(&new_password), round_trip(&old_password)], [Ok(()), Err(Error::Refused(FAILURE.into()))]);
    assert!(["sesame", "rotated", "PRIVATE"].iter().all(|secret| !guarded.router.log().contains(secret)));
}

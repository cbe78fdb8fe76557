//! A blocking text-protocol client that shares no code with the product. It panics on anything unexpected.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Client {
    pub stream: BufReader<TcpStream>,
}

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap_or_else(|error| panic!("cannot connect to {address}: {error}"));
        stream.set_nodelay(true).and_then(|()| stream.set_read_timeout(Some(TIMEOUT))).expect("socket options");
        Self { stream: BufReader::new(stream) }
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.get_mut().write_all(bytes.as_ref()).expect("the server takes the request");
    }

    /// The next line without its ending, or an empty one if the server has closed the connection.
    pub fn line(&mut self) -> String {
        let mut line = Vec::new();
        self.stream.read_until(b'\n', &mut line).expect("the server answers");
        String::from_utf8_lossy(&line).trim_end_matches(['\r', '\n']).to_owned()
    }

    pub fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.stream.read_exact(&mut bytes).expect("the server answers");
        bytes
    }

    /// Sends a command, given without its last line ending, and returns the first line of the answer.
    pub fn ask(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n"));
        self.line()
    }

    /// Sends a command, and returns the lines before `END`.
    pub fn list(&mut self, command: &str) -> Vec<String> {
        self.send(format!("{command}\r\n"));
        let lines = std::iter::repeat_with(|| self.line()).take_while(|line| line != "END");
        lines.inspect(|line| assert!(!line.is_empty() && !line.contains("ERROR"), "{command} gave {line:?}")).collect()
    }

    /// Sets a key with no expiry, and returns the answer.
    pub fn set(&mut self, key: &str, value: &str) -> String {
        self.ask(&format!("set {key} 0 0 {}\r\n{value}", value.len()))
    }

    pub fn get(&mut self, key: &str) -> Option<String> {
        let head = self.ask(&format!("get {key}"));
        (head != "END").then(|| self.block(&head, "VALUE"))
    }

    /// A `lease-get`: the value on a hit, or else the token and any stale value.
    pub fn lease_get(&mut self, key: &str) -> Result<String, (u64, String)> {
        let head = self.ask(&format!("lease-get {key}"));
        if head.starts_with("VALUE") {
            return Ok(self.block(&head, "VALUE"));
        }
        let stale = self.block(&head, "LVALUE");
        Err((head.split(' ').nth(2).and_then(|token| token.parse().ok()).expect("a token"), stale))
    }

    pub fn lease_set(&mut self, key: &str, token: u64, value: &str) -> String {
        self.ask(&format!("lease-set {key} {token} 0 0 {}\r\n{value}", value.len()))
    }

    /// Reads the data block that `head` announces, and the `END` after it.
    fn block(&mut self, head: &str, word: &str) -> String {
        let length = head.strip_prefix(word).and_then(|rest| rest.rsplit(' ').next()?.parse().ok());
        let value = self.bytes(length.unwrap_or_else(|| panic!("expected {word}, and got {head:?}")));
        assert_eq!(self.bytes(7), b"\r\nEND\r\n");
        String::from_utf8_lossy(&value).into_owned()
    }

    /// A group of statistics, such as `slabs`, or the general ones for an empty name.
    pub fn stats(&mut self, group: &str) -> BTreeMap<String, String> {
        let pair =
            |line: String| line.strip_prefix("STAT ")?.split_once(' ').map(|(name, value)| (name.into(), value.into()));
        self.list(&format!("stats {group}")).into_iter().map(|line| pair(line).expect("a STAT line")).collect()
    }

    pub fn stat(&mut self, name: &str) -> u64 {
        self.stats("").get(name).and_then(|value| value.parse().ok()).unwrap_or_else(|| panic!("no statistic {name}"))
    }
}

//! One client's connection, which it makes again as needed.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use crate::Run;

/// How long a client stays with another router before it tries its own again.
const AWAY: Duration = Duration::from_secs(1);
/// Far more than any answer to this workload takes.
const LONGEST_ANSWER: u64 = 1 << 20;

/// A line of an answer, and its data block if it has one.
pub struct Line {
    pub words: Vec<String>,
    pub data: String,
}

impl Line {
    pub fn word(&self, place: usize) -> &str {
        self.words.get(place).map_or("", String::as_str)
    }
}

pub struct Wire<'a> {
    run: &'a Run,
    home: usize,
    /// The router in use, or the next to try.
    router: usize,
    stream: Option<(BufReader<TcpStream>, Instant)>,
    /// Counts the connections that have ended.
    pub connection: u64,
}

impl<'a> Wire<'a> {
    pub fn new(run: &'a Run, client: usize) -> Self {
        let home = client % run.config.routers.len();
        Self { run, home, router: home, stream: None, connection: 0 }
    }

    pub fn router(&self) -> &str {
        &self.run.config.routers[self.router]
    }

    /// Sends a request, and returns the answer if its last line starts with an `expected` word. Anything else is
    /// counted as an error.
    pub fn ask(&mut self, request: &str, expected: &[&str]) -> Option<Vec<Line>> {
        let (began, mut answer) = (Instant::now(), self.exchange(request));
        let mut report = self.run.report();
        report.longest_request_ms = report.longest_request_ms.max(began.elapsed().as_millis() as u64);
        drop(report);
        if let Ok(None) = answer {
            // A router that closes between requests has not run this one. One that was killed may have.
            if request.starts_with("ma ") {
                self.hang_up();
                return None;
            }
            self.hang_up();
            self.run.report().reconnects += 1;
            answer = self.exchange(request);
        }
        let problem = match answer {
            Ok(Some(lines)) => match lines.last() {
                Some(last) if expected.contains(&last.word(0)) => return Some(lines),
                last => last.map(|line| line.words.join(" ")).unwrap_or_default(),
            },
            Ok(None) => "a new connection was closed".to_owned(),
            Err(error) => error.to_string(),
        };
        let command = request.lines().next().unwrap_or_default();
        self.run.report().error(format!("{command} at {}: {problem}", self.router()));
        self.hang_up();
        self.router = (self.router + 1) % self.run.config.routers.len();
        None
    }

    /// Goes back to this client's own router if it has been away for long enough.
    pub fn head_home(&mut self) {
        if self.router != self.home && self.stream.as_ref().is_some_and(|(_, since)| since.elapsed() > AWAY) {
            self.hang_up();
            self.router = self.home;
        }
    }

    fn hang_up(&mut self) {
        self.stream = None;
        self.connection += 1;
    }

    /// `None` if the connection closed before any of the answer came.
    fn exchange(&mut self, request: &str) -> io::Result<Option<Vec<Line>>> {
        let stream = match self.stream.take() {
            Some(open) => open,
            None => (self.connect()?, Instant::now()),
        };
        let (stream, _) = self.stream.insert(stream);
        let sent = stream.get_mut().write_all(format!("{request}\r\n").as_bytes());
        match sent.and_then(|()| first_bytes(stream)) {
            Ok(true) => read_answer(&mut stream.take(LONGEST_ANSWER)).map(Some),
            Err(error) if !matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe) => Err(error),
            _ => Ok(None),
        }
    }

    /// Connects to the first router that accepts.
    fn connect(&mut self) -> io::Result<BufReader<TcpStream>> {
        let config = &self.run.config;
        let mut failure = io::Error::other("the name has no address");
        for _ in &config.routers {
            let addresses = config.routers[self.router].to_socket_addrs();
            for address in addresses.map_err(|error| failure = error).into_iter().flatten() {
                match TcpStream::connect_timeout(&address, config.timeout) {
                    Ok(stream) => {
                        stream.set_nodelay(true)?;
                        stream.set_read_timeout(Some(config.timeout))?;
                        stream.set_write_timeout(Some(config.timeout))?;
                        return Ok(BufReader::new(stream));
                    }
                    Err(error) => failure = error,
                }
            }
            self.router = (self.router + 1) % config.routers.len();
        }
        Err(failure)
    }
}

/// Waits for an answer to start. Returns false at the end of the stream.
fn first_bytes(stream: &mut impl BufRead) -> io::Result<bool> {
    loop {
        match stream.fill_buf() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            filled => return filled.map(|bytes| !bytes.is_empty()),
        }
    }
}

fn read_answer(stream: &mut impl BufRead) -> io::Result<Vec<Line>> {
    let mut lines = Vec::new();
    loop {
        let head = read_line(stream)?;
        let mut line = Line { words: head.split(' ').map(str::to_owned).collect(), data: String::new() };
        let more = matches!(line.word(0), "VALUE" | "LVALUE");
        // This workload's values hold no line ending, so one that does is caught as never written.
        if more || line.word(0) == "VA" {
            line.data = read_line(stream)?;
        }
        lines.push(line);
        if !more {
            return Ok(lines);
        }
    }
}

fn read_line(stream: &mut impl BufRead) -> io::Result<String> {
    let mut line = String::new();
    stream.read_line(&mut line)?;
    line.strip_suffix("\r\n").map(str::to_owned).ok_or_else(|| io::Error::other("the answer broke off"))
}

//! Replays a trace against a server, as a look-aside client.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use anyhow::{Result, bail, ensure};
use cistern_harness::Server;

use super::trace::{Read, Work};
use crate::load::Tally;

/// Reads that are sent at once. Their fills follow together, so a key's repeats among them count as hits.
const BATCH: usize = 256;

#[derive(Clone, Copy)]
pub enum Dialect {
    Memcached,
    Redis,
}

impl Dialect {
    /// Asks for the value's length alone. That counts as a use, and keeps a long trace quick.
    fn read(self, read: Read, out: &mut Vec<u8>) {
        let (before, after): (&[u8], &[u8]) = match self {
            Self::Memcached => (b"mg ", b" s\r\n"),
            Self::Redis => (b"*2\r\n$6\r\nSTRLEN\r\n$20\r\n", b"\r\n"),
        };
        [before, &read.name(), after].iter().for_each(|part| out.extend_from_slice(part));
    }

    fn fill(self, read: Read, out: &mut Vec<u8>) -> std::io::Result<()> {
        out.extend_from_slice(if matches!(self, Self::Memcached) { b"ms " } else { b"*3\r\n$3\r\nSET\r\n$20\r\n" });
        out.extend_from_slice(&read.name());
        write!(out, "{}{}\r\n", if matches!(self, Self::Memcached) { " " } else { "\r\n$" }, read.size)?;
        out.resize(out.len() + read.size as usize, b'v');
        out.write_all(b"\r\n")
    }
}

/// The errors are the fills that the server refused for want of memory.
pub fn run(work: &Work<'_>, server: &Server, dialect: Dialect) -> Result<Tally> {
    let stream = TcpStream::connect(server.address)?;
    stream.set_nodelay(true)?;
    let (mut stream, mut reads) = (BufReader::new(stream), work.reads(work.copies).peekable());
    let (mut score, mut request, mut line) = (Tally::default(), Vec::new(), String::new());
    let mut next_line = |stream: &mut BufReader<TcpStream>, judge: &mut dyn FnMut(&str) -> Result<()>| {
        line.clear();
        ensure!(stream.read_line(&mut line)? > 0, "the server closed the connection");
        judge(line.trim_end())
    };
    while reads.peek().is_some() {
        let (batch, mut missed) = (Vec::from_iter(reads.by_ref().take(BATCH)), Vec::<Read>::new());
        batch.iter().for_each(|read| dialect.read(*read, &mut request));
        stream.get_mut().write_all(&request)?;
        request.clear();
        for read in batch {
            next_line(&mut stream, &mut |reply| {
                let size = reply.strip_prefix("HD s").or(reply.strip_prefix(':')).and_then(|size| size.parse().ok());
                let is_miss = reply == "EN" || size == Some(0);
                ensure!(is_miss || size == Some(read.size), "a wrong reply to a read: {reply}");
                let is_news = is_miss && !missed.iter().any(|other| (other.key, other.copy) == (read.key, read.copy));
                score += read.tally(!is_news);
                missed.extend(is_news.then_some(read));
                Ok(())
            })?;
        }
        missed.iter().try_for_each(|read| dialect.fill(*read, &mut request))?;
        stream.get_mut().write_all(&request)?;
        request.clear();
        for _ in missed {
            next_line(&mut stream, &mut |reply| {
                match reply {
                    "HD" | "+OK" => {}
                    _ if reply.starts_with("SERVER_ERROR out of memory") || reply.starts_with("-OOM") => {
                        score.errors += 1.0
                    }
                    _ => bail!("a wrong reply to a fill: {reply}"),
                }
                Ok(())
            })?;
        }
    }
    Ok(score)
}

//! A node's answers of many lines, read in a buffer of a fixed size.

use std::io;
use std::ops::Range;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::host::{Host, Stream, give_way};

const MAX_LINE: usize = 2048;
pub const SILENCE: Duration = Duration::from_secs(5);

pub fn silent() -> io::Error {
    io::ErrorKind::TimedOut.into()
}

pub struct Lines {
    stream: Box<dyn Stream>,
    input: Vec<u8>,
    /// Where the last line is in `input`, with its ending.
    last: Range<usize>,
}

impl Lines {
    /// It reads this many bytes at a time, on top of a line that is unfinished.
    pub fn new(stream: Box<dyn Stream>, read_size: usize) -> Self {
        Self { stream, input: Vec::with_capacity(MAX_LINE + read_size), last: 0..0 }
    }

    pub async fn send(&mut self, command: &str) -> io::Result<()> {
        self.stream.write_all(command.as_bytes()).await?;
        self.stream.flush().await
    }

    /// The next line, without its ending.
    pub async fn next(&mut self, host: &(dyn Host + 'static)) -> io::Result<&[u8]> {
        loop {
            let start = self.last.end;
            if let Some(length) = memchr::memchr(b'\n', &self.input[start..]) {
                self.last = start..start + length + 1;
                return Ok(self.last().trim_ascii_end());
            }
            // A long answer that is ready would otherwise keep the thread from its clients.
            give_way().await;
            self.input.drain(..std::mem::take(&mut self.last).end);
            if self.input.len() > MAX_LINE
                || host.within(SILENCE, self.stream.read_buf(&mut self.input)).await.ok_or_else(silent)?? == 0
            {
                return Err(io::Error::other("the node's answer broke off"));
            }
        }
    }

    /// The last line again, as the node wrote it.
    pub fn last(&self) -> &[u8] {
        &self.input[self.last.clone()]
    }
}

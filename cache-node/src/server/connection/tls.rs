//! TLS as a filter on a connection's buffers, so that its reads and writes are the same with and without.

use std::io::{self, Read, Write};
use std::sync::Arc;

use rustls::{ServerConfig, ServerConnection};

/// The first byte of a handshake. No memcached command starts with it.
pub(super) const HANDSHAKE: u8 = 0x16;

pub(super) struct Tls(ServerConnection);

impl Tls {
    pub fn new(config: Arc<ServerConfig>) -> io::Result<Self> {
        let mut connection = ServerConnection::new(config).map_err(io::Error::other)?;
        // A turn's replies are bounded already, and are taken out again at once.
        connection.set_buffer_limit(None);
        Ok(Self(connection))
    }

    /// Replaces `input[from..]` with its plaintext. There is none until the client's certificate has been checked.
    pub fn open(&mut self, input: &mut Vec<u8>, from: usize) -> io::Result<()> {
        let received = input.split_off(from);
        let mut rest = &received[..];
        while !rest.is_empty() && self.0.read_tls(&mut rest)? > 0 {
            let state = self.0.process_new_packets().map_err(io::Error::other)?;
            let start = input.len();
            input.resize(start + state.plaintext_bytes_to_read(), 0);
            self.0.reader().read_exact(&mut input[start..])?;
        }
        Ok(())
    }

    /// Replaces `output` with the records that carry it, after any that the handshake has to send.
    pub fn seal(&mut self, output: &mut Vec<u8>, last: bool) -> io::Result<()> {
        self.0.writer().write_all(output)?;
        output.clear();
        if last {
            self.0.send_close_notify();
        }
        while self.0.wants_write() {
            self.0.write_tls(output)?;
        }
        Ok(())
    }
}

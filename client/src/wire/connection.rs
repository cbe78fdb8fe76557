use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::{Reply, Security, Stream, parse, read_authorities, read_secret, secure};
use crate::Error;

const USER: &str = "cistern";
const READ_SIZE: usize = 16 << 10;

/// One connection to a router.
pub struct Connection {
    reader: ReadHalf<Box<dyn Stream>>,
    writer: WriteHalf<Box<dyn Stream>>,
    timeout: Duration,
    /// The router's address.
    pub peer: SocketAddr,
}

impl Connection {
    pub(super) async fn open(
        host: &str,
        peer: SocketAddr,
        security: &Security,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let socket = TcpStream::connect(peer).await?;
        socket.set_nodelay(true)?;
        let stream = match &security.ca {
            Some(path) => secure(socket, host, read_authorities(path)?).await?,
            None => Box::new(socket),
        };
        let (reader, writer) = tokio::io::split(stream);
        let mut connection = Self { reader, writer, timeout, peer };
        if let Some(path) = &security.password_file {
            let passwords = read_secret(path)?;
            let password = passwords.lines().find(|line| !line.trim_ascii().is_empty()).unwrap_or_default();
            let credentials = format!("{USER} {password}");
            let login = format!("set auth 0 0 {}\r\n{credentials}\r\n", credentials.len());
            connection.exchange(login.as_bytes(), 1).await?[0].code(&["STORED"])?;
        }
        Ok(connection)
    }

    /// Sends `commands` in one write, and reads `count` replies. After an error, or if the call is cancelled, the
    /// connection must be dropped.
    ///
    /// The time-out runs from the last reply, since each command of a pipeline has a deadline of its own at the router.
    pub async fn exchange(&mut self, commands: &[u8], count: usize) -> Result<Vec<Reply>, Error> {
        // Both at once, since a router stops reading from a client that does not take its replies.
        let send = async {
            self.writer.write_all(commands).await?;
            Ok(self.writer.flush().await?)
        };
        let receive = async {
            let (mut replies, mut input) = (Vec::with_capacity(count), Vec::new());
            let mut heard = Instant::now();
            while replies.len() < count {
                input.reserve(READ_SIZE);
                let read = timeout(self.timeout.saturating_sub(heard.elapsed()), self.reader.read_buf(&mut input));
                if read.await.map_err(|_| Error::Timeout)?? == 0 {
                    let closed = || Error::Connection("the router closed the connection".to_owned());
                    return Err(match replies.pop() {
                        Some(Reply::Line(line)) if line.contains("ERROR") => Error::Refused(line),
                        _ => closed(),
                    });
                }
                let mut taken = 0;
                while let Some((reply, length)) = parse(&input[taken..])? {
                    replies.push(reply);
                    taken += length;
                }
                input.drain(..taken);
                if taken > 0 {
                    heard = Instant::now();
                }
            }
            if replies.len() > count || !input.is_empty() {
                return Err(Error::Connection("the router sent more than it was asked for".to_owned()));
            }
            Ok(replies)
        };
        match select(pin!(send), pin!(receive)).await {
            Either::Left((Ok(()), receive)) => receive.await,
            Either::Left((Err(error), _)) | Either::Right((Err(error), _)) => Err(error),
            Either::Right((Ok(replies), send)) => {
                timeout(self.timeout, send).await.map_err(|_| Error::Timeout)?.map(|()| replies)
            }
        }
    }
}

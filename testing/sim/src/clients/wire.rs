//! One client's connection. It judges what every request is promised: a deadline, and no needless error.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use cistern_servermap::timing::DEADLINE;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Clients;
use crate::model::{Socket, ms};
use crate::site::Router;

/// For the way to the router and back, and for its clock being slow.
const TRAVEL: Duration = ms(50);
const PATIENCE: Duration = ms(6000);

/// One command's answer.
#[derive(Default)]
pub struct Reply {
    /// The line that ended it.
    pub line: String,
    /// The words and the data of each block.
    pub blocks: Vec<(Vec<String>, String)>,
}

impl Reply {
    pub fn is_error(&self) -> bool {
        self.line.contains("ERROR")
    }
}

pub struct Wire {
    clients: Rc<Clients>,
    pub cluster: &'static str,
    open: Option<(Socket, Rc<Router>)>,
    input: Vec<u8>,
    /// Counts the connections that have ended.
    pub connection: u64,
    /// When the last request was sent.
    pub began: Duration,
    pub patience: Duration,
}

impl Wire {
    pub fn new(clients: &Rc<Clients>, cluster: &'static str) -> Self {
        let (open, input, connection, began) = Default::default();
        Self { clients: clients.clone(), cluster, open, input, connection, began, patience: PATIENCE }
    }

    pub fn hang_up(&mut self) {
        (self.open, self.connection) = (None, self.connection + 1);
        self.input.clear();
    }

    pub async fn connect_to(&mut self, router: Rc<Router>, guests: bool) -> Option<()> {
        self.hang_up();
        let socket = self.clients.site.network.connect(&self.clients.process, &router.address(guests)).await.ok()?;
        self.open = Some((socket, router));
        Some(())
    }

    /// Sends bytes, and says whether the socket took them. It does not connect.
    pub async fn send(&mut self, bytes: &str) -> bool {
        let Some((socket, _)) = &mut self.open else { return false };
        socket.write_all(bytes.as_bytes()).await.is_ok()
    }

    pub async fn ask(&mut self, request: &str) -> Option<Reply> {
        self.pipeline(request, 1).await?.pop()
    }

    /// Sends commands that have this many answers. With `None`, they may have run or may yet.
    pub async fn pipeline(&mut self, request: &str, answers: usize) -> Option<Vec<Reply>> {
        let clients = self.clients.clone();
        let (sim, journal) = (&clients.site.sim, &clients.site.journal);
        if self.open.is_none() {
            let (router, guests) = clients.site.endpoint(self.cluster)?;
            self.connect_to(router, guests).await?;
        }
        let (router, patience) = (self.open.as_ref()?.1.clone(), std::mem::replace(&mut self.patience, PATIENCE));
        self.began = sim.now();
        journal.count("requests");
        let exchange = async {
            self.send(&format!("{request}\r\n")).await.then_some(()).ok_or(io::ErrorKind::BrokenPipe)?;
            let mut replies = Vec::new();
            while replies.len() < answers {
                replies.push(self.reply().await?);
            }
            Ok::<_, io::Error>(replies)
        };
        let replies = sim.within(patience, exchange).await.and_then(Result::ok);
        let (took, key) =
            (sim.now() - self.began, request.split([' ', '\r']).find(|word| word.contains(':')).unwrap_or_default());
        let (asked, name) = (&request[..request.len().min(120)], &router.name);
        match replies.as_ref().and_then(|replies| replies.last()) {
            None => journal.exchange(format_args!("{name}: {asked} got no answer in {took:.1?}")),
            Some(Reply { line, blocks }) => {
                let values = Blocks(blocks);
                journal.exchange(format_args!("{name}: {asked} => {values}{line} in {} us", took.as_micros()));
            }
        }

        // Each command of a pipeline, and each value that did not fit in memory at first, has a deadline of its own.
        let commands =
            if request.starts_with("get") { request.split(' ').count() } else { request.matches("\r\n").count() + 1 };
        let is_single = commands == 1 || (commands == 2 && answers == 1 && !request.ends_with("mn"));
        if took > DEADLINE * if is_single { 1 } else { commands as u32 } + TRAVEL
            && !router.halted_until.get().ge(&self.began)
        {
            journal.fail(key, format_args!("{name} took {took:.2?} over {asked:?}, which is past its deadline"));
        }
        let excused = clients.excuses.errors.covers(self.began) || router.suspect_until.get() >= self.began;
        let unlucky = clients.excuses.bad_luck.covers(self.began);
        let is_excused = |line: &str| {
            (excused && line.starts_with("SERVER")) || (unlucky && line.starts_with("SERVER_ERROR this router"))
        };
        if let Some(error) = replies.iter().flatten().find(|reply| reply.is_error() && !is_excused(&reply.line)) {
            journal.fail(
                key,
                format_args!("the healthy {name} answered {:?} with {}", asked.replace('~', ""), error.line),
            );
        }
        if replies.is_none() {
            self.hang_up();
        }
        replies
    }

    async fn take(&mut self, end_of: impl Fn(&[u8]) -> Option<usize>) -> io::Result<String> {
        loop {
            if let Some(end) = end_of(&self.input) {
                let text = String::from_utf8_lossy(&self.input[..end]).into_owned();
                self.input.drain(..end + 2);
                return Ok(text);
            }
            let (socket, _) = self.open.as_mut().ok_or(io::ErrorKind::NotConnected)?;
            self.input.reserve(1024);
            if socket.read_buf(&mut self.input).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }

    async fn reply(&mut self) -> io::Result<Reply> {
        let mut reply = Reply::default();
        loop {
            reply.line = self.take(|input| input.iter().position(|byte| *byte == b'\n').map(|at| at - 1)).await?;
            let length_at = match reply.line.split(' ').next() {
                Some("VA") => 1,
                Some("VALUE") => 3,
                Some("LVALUE") => 4,
                _ => return Ok(reply),
            };
            let words: Vec<String> = reply.line.split(' ').map(Into::into).collect();
            let length: usize = words[length_at].parse().expect("a block has a length");
            reply.blocks.push((words, self.take(|input| (input.len() >= length + 2).then_some(length)).await?));
            if length_at == 1 {
                return Ok(reply);
            }
        }
    }
}

struct Blocks<'a>(&'a [(Vec<String>, String)]);

impl std::fmt::Display for Blocks<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.iter().try_for_each(|(words, data)| write!(out, "{} {:.40} ", words[0], data))
    }
}

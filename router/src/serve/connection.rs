//! One client connection: read, run a batch, write, and again. Nothing is read while replies wait for the client.
//!
//! To end one, the router closes its own side first. A client that reads will see that, but one that sends `noreply`
//! does not read, so what still comes is run. Then the connection is reset, which fails the client's next send.

mod control;

use std::cell::{Cell, OnceCell};
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use cistern_protocol::Decoder;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::batch::{Batch, Rendered};
use super::buffers::Account;
use super::window::{SMALLEST, Window};
use crate::budget::Budget;
use crate::core::Engine;
use crate::core::contents::Survey;
use crate::core::ops::{Leases, Origin, Siblings};
use crate::core::route::Client;
use crate::host::{Moment, Stream};
use crate::link::Mailbox;
use crate::testing::{self, Flaw};

/// After the router has closed its side, it reads until the client has been quiet for the first of these, and for the
/// second at most. A client that is being told of a failure gets less time, so that it hears sooner.
const LINGER: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];
const LINGER_AFTER_FAILURE: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(100)];

/// A client's connection.
pub trait Visitor: Stream {
    /// Whether the client has closed its side, or reset the connection.
    fn has_hung_up(&self) -> bool;

    /// Makes dropping the stream reset the connection.
    fn reset_on_close(&self);
}

/// Tells a connection to close between two requests.
pub struct Doorbell {
    pub dismissed: Cell<bool>,
    pub waker: OnceCell<Waker>,
}

impl Doorbell {
    pub fn dismiss(&self) {
        self.dismissed.set(true);
        self.waker.get().into_iter().for_each(Waker::wake_by_ref);
    }
}

/// Why a connection stops taking requests as usual.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    /// The client has closed its side, or has lingered for long enough.
    Finished,
    Dismissed,
    /// A request that has no reply has failed.
    Failed,
    /// The client has asked to close, or has sent what cannot be read.
    Quit,
}

pub struct Connection<'a, S> {
    engine: &'a Rc<Engine>,
    survey: &'a Survey,
    stream: S,
    cluster: String,
    client: Client,
    decoder: Decoder,
    window: Window,
    leases: Leases,
    siblings: Siblings,
    mailbox: Rc<Mailbox>,
    doorbell: Rc<Doorbell>,
    account: Account<'a>,
    out: Vec<u8>,
    /// A key of the multi-get under way has failed, and the error has taken the place of the rest.
    muted: bool,
    /// The client has sent a write that it expects no answer to.
    sends_blind: bool,
    /// Once the router has closed its side: how long to wait for more, and until when at most.
    lingering: Option<(Duration, Moment)>,
    /// Its replies could not be sent.
    broken: bool,
}

impl<'a, S: Visitor> Connection<'a, S> {
    pub fn new(
        engine: &'a Rc<Engine>,
        survey: &'a Survey,
        resting: &Rc<Budget>,
        stream: S,
        cluster: String,
        client: Client,
        doorbell: Rc<Doorbell>,
    ) -> Self {
        Self {
            engine,
            survey,
            stream,
            cluster,
            client,
            decoder: Decoder::new(engine.routes().item_limit),
            window: Window::new(engine.board.settings.max_window),
            leases: Leases::new(engine),
            siblings: Siblings::default(),
            mailbox: Mailbox::new(&engine.budget, 0),
            doorbell,
            account: Account::new(engine, resting),
            out: Vec::new(),
            muted: false,
            sends_blind: false,
            lingering: None,
            broken: false,
        }
    }

    pub async fn run(mut self, mut input: Vec<u8>) -> io::Result<()> {
        let result = match self.exchange(&mut input).await {
            Ok(_) if self.broken => Ok(()),
            Ok(ending) => Box::pin(self.part(ending, input)).await,
            Err(error) => Err(error),
        };
        // Only now, since a set that came while it lingered was still a fill.
        if !self.leases.is_empty() {
            Box::pin(self.origin(self.engine.host.now(), &|| false).release_leases()).await;
        }
        result
    }

    async fn part(&mut self, ending: Ending, mut input: Vec<u8>) -> io::Result<()> {
        let host = &self.engine.host;
        // Over TLS this writes, and a client that does not read must not be waited for.
        host.within(LINGER[0], self.stream.shutdown()).await.unwrap_or(Ok(()))?;
        if matches!(ending, Ending::Finished | Ending::Quit) || testing::has(Flaw::DiscardAtDrain) {
            // Closing with input unread would reset the connection and lose the last replies.
            return host
                .within(LINGER[0], tokio::io::copy(&mut self.stream, &mut tokio::io::sink()))
                .await
                .unwrap_or(Ok(0))
                .map(drop);
        }
        let [quiet, longest] = if ending == Ending::Failed { LINGER_AFTER_FAILURE } else { LINGER };
        self.lingering = Some((quiet, host.now() + longest));
        while self.exchange(&mut input).await? == Ending::Failed {}
        if self.sends_blind {
            self.stream.reset_on_close();
        }
        Ok(())
    }

    fn origin<'b>(&'b self, began: Moment, hung_up: &'b dyn Fn() -> bool) -> Origin<'b> {
        let Self { engine, cluster, client, leases, siblings, .. } = self;
        Origin { engine, cluster, client: *client, leases, siblings, began, hung_up }
    }

    async fn exchange(&mut self, input: &mut Vec<u8>) -> io::Result<Ending> {
        let (mut spare, mut has_room) = (Batch::default(), true);
        loop {
            let (mut taken, mut ending, was_filled) = (0, None, input.len() == input.capacity());
            while taken < input.len() && ending.is_none() {
                let mut batch = spare.reuse();
                self.client.turn = self.client.turn.wrapping_add(self.decoder.between_commands().into());
                self.decoder.set_item_limit(if has_room { self.engine.routes().item_limit } else { 0 });
                let window =
                    if self.engine.budget.admits(0) { self.window.size() } else { SMALLEST.min(self.window.size()) };
                let window = if has_room { window } else { 1 };
                let length =
                    batch.fill(&mut self.decoder, &input[taken..], window, &self.engine.routes(), &self.cluster);
                batch.lacked_room = !std::mem::replace(&mut has_room, true);
                if length > 0 {
                    ending = self.answer(&mut batch, input.capacity() + length).await;
                }
                spare = batch.reuse();
                taken += length;
                if length == 0 {
                    break;
                }
            }
            input.drain(..taken);
            let resting = input.is_empty() && self.decoder.between_commands();
            let bytes = input.capacity() + spare.bytes() + self.out.capacity() + self.mailbox.resting_bytes();
            if input.is_empty() && !self.account.rest(bytes) {
                (*input, spare, self.out) = Default::default();
                self.mailbox = Mailbox::new(&self.engine.budget, 0);
            }
            if ending.is_none() && taken > 0 && resting && self.doorbell.dismissed.get() && self.lingering.is_none() {
                ending = Some(Ending::Dismissed);
            }
            if let Some(ending) = ending {
                return Ok(ending);
            }
            let longest = if input.is_empty() { 0 } else { self.decoder.longest_command(input.len()) };
            has_room = self.account.extend(input, longest, was_filled && input.capacity() > 0).await;
            if !has_room && self.decoder.is_in_store() {
                // It is decoded again as a value that is too large, which is skipped and takes the old one with it.
                continue;
            } else if !has_room {
                self.out.extend_from_slice(b"SERVER_ERROR out of memory reading request\r\n");
                self.flush(0).await;
                return Ok(Ending::Quit);
            }
            let before = input.len();
            if let Some(ending) = self.read(input, resting).await? {
                return Ok(ending);
            }
            self.account.note_motion(input.len() - before);
            self.engine.counters().bytes_read.add((input.len() - before) as u64);
        }
    }

    /// Reads more, unless the client has finished, or has been dismissed and is `resting` between requests.
    async fn read(&mut self, input: &mut Vec<u8>, resting: bool) -> io::Result<Option<Ending>> {
        let Self { engine, stream, doorbell, account, lingering, leases, .. } = self;
        let read = account.await_client(poll_fn(|context| {
            doorbell.waker.get_or_init(|| context.waker().clone());
            match pin!(stream.read_buf(input)).poll(context) {
                Poll::Pending if resting && doorbell.dismissed.get() && lingering.is_none() => {
                    Poll::Ready(Ok(Some(Ending::Dismissed)))
                }
                Poll::Pending if resting => {
                    leases.renew_patience();
                    Poll::Pending
                }
                polled => polled.map_ok(|length| (length == 0).then_some(Ending::Finished)),
            }
        }));
        match *lingering {
            None => read.await,
            Some((quiet, end)) => {
                let limit = (engine.host.now() + quiet).min(end);
                Box::pin(engine.host.until(limit, read)).await.unwrap_or(Ok(Some(Ending::Finished)))
            }
        }
    }

    /// Runs a batch and sends its replies. `input` is the memory that its requests take.
    async fn answer(&mut self, batch: &mut Batch<'_>, input: usize) -> Option<Ending> {
        let (engine, began) = (self.engine, self.engine.host.now());
        if self.broken {
            batch.keep_invalidations();
        } else if self.lingering.is_some() {
            testing::reached("a request is run after the router has closed its side");
            batch.drop_unanswerable();
        }
        self.sends_blind = self.sends_blind || batch.has_blind_write();
        let held = input + batch.bytes() + self.mailbox.resting_bytes();
        self.account.charge(held);
        let congested = batch.execute(self.origin(began, &|| self.stream.has_hung_up()), &self.mailbox).await;
        self.window.adjust(batch.len(), congested);
        engine.counters().latency.record((engine.host.now() - began).as_micros() as u64);

        let mut next = 0;
        let ending = loop {
            let (mut out, mut muted) = (std::mem::take(&mut self.out), self.muted);
            let rendered = batch.render(&mut next, &self.mailbox, &mut out, &mut muted, self.origin(began, &|| false));
            (self.out, self.muted) = (out, muted);
            match rendered {
                Rendered::All => break None,
                Rendered::Failed => break Some(Ending::Failed),
                Rendered::Close => break Some(Ending::Quit),
                Rendered::Control(control, style) => break Box::pin(self.obey(control, style)).await,
                Rendered::UpToWaiting => {
                    Box::pin(self.flush(held)).await;
                    let hung_up = || self.stream.has_hung_up();
                    Box::pin(batch.await_fill(next, self.origin(began, &hung_up), &self.mailbox)).await;
                }
                Rendered::UpToDeferred => {
                    Box::pin(self.flush(held)).await;
                    self.out = Vec::new();
                    self.account.charge(held);
                    if self.broken {
                        batch.skip_deferred(next);
                        continue;
                    }
                    let hung_up = || self.stream.has_hung_up();
                    Box::pin(batch.fetch_deferred(next, self.origin(engine.host.now(), &hung_up), &self.mailbox)).await;
                }
            }
        };
        self.mailbox.reset(0);
        self.flush(held).await;
        ending
    }

    /// Sends the replies, while `held` more bytes are in use. If that fails, the connection lingers for its invalidations.
    async fn flush(&mut self, held: usize) {
        let Self { stream, out, account, lingering, .. } = self;
        if lingering.is_none() && !out.is_empty() {
            account.charge(held + out.capacity());
            let mut rest = &out[..];
            while !rest.is_empty()
                && let Ok(length @ 1..) = account.await_client(stream.write(rest)).await
            {
                account.note_motion(length);
                self.engine.counters().bytes_written.add(length as u64);
                rest = &rest[length..];
            }
            if !rest.is_empty() || account.await_client(stream.flush()).await.is_err() {
                return self.break_off();
            }
        }
        out.clear();
    }

    /// Gives up the replies that have not been sent, and all later ones.
    fn break_off(&mut self) {
        let [quiet, longest] = LINGER_AFTER_FAILURE;
        (self.out, self.lingering, self.broken) = (Vec::new(), Some((quiet, self.engine.host.now() + longest)), true);
    }
}

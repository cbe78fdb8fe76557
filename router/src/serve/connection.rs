//! One client connection: read, run a batch, write, and again. Nothing is read while replies wait for the client.

use std::cell::{Cell, OnceCell};
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use cistern_protocol::{Control, Decoder, Fault, Style, encode};
use futures::future::join_all;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tracing::debug;

use super::Worker;
use super::accept::Arrival;
use super::batch::{Batch, Rendered};
use super::window::Window;
use crate::link::Mailbox;
use crate::ops::{self, Leases, Origin};
use crate::route::{Client, Routes};
use crate::security::{ENTRY_TIME, await_password};
use crate::shared::Stage;

/// A read has at least this much room, and more each time that it fills what it had.
const READ_SIZE: usize = 2 << 10;
const LARGEST_READ: usize = 128 << 10;
/// Closing with input unread would reset the connection and lose the last replies, so it is drained for this long.
const LINGER: Duration = Duration::from_millis(500);
/// A batch that takes longer may have been overtaken by the map: a slot stays down for a second before its rank
/// changes, and a map is trusted for all of that but this.
const PROMPT: Duration = Duration::from_millis(100);

/// Tells a connection to close between two requests.
pub struct Doorbell {
    /// The cluster that it is a guest of, if it is one.
    pub host: Option<String>,
    dismissed: Cell<bool>,
    waker: OnceCell<Waker>,
}

impl Doorbell {
    pub fn dismiss(&self) {
        self.dismissed.set(true);
        self.waker.get().into_iter().for_each(Waker::wake_by_ref);
    }
}

struct Connection<S> {
    worker: Rc<Worker>,
    stream: S,
    cluster: String,
    client: Client,
    decoder: Decoder,
    window: Window,
    leases: Leases,
    mailbox: Rc<Mailbox>,
    doorbell: Rc<Doorbell>,
    out: Vec<u8>,
    /// A key of the multi-get under way has failed, and the error has taken the place of the rest.
    muted: bool,
}

pub async fn serve(worker: Rc<Worker>, mut arrival: Arrival) {
    let id = worker.next_sequence();
    // A Service lags behind the map, so a guest may arrive after the others have been sent home.
    let uninvited =
        arrival.guest && worker.routes().map.cluster(&arrival.cluster).is_none_or(|host| host.guests.is_empty());
    let dismissed = Cell::new(uninvited || worker.stage() >= Stage::Draining);
    let doorbell =
        Rc::new(Doorbell { host: arrival.guest.then(|| arrival.cluster.clone()), dismissed, waker: OnceCell::new() });
    worker.doorbells.borrow_mut().insert(id, doorbell.clone());
    worker.counters().connections.add(1);
    let served = async {
        let stream = TcpStream::from_std(arrival.stream.take().expect("an arrival has a stream"))?;
        stream.set_nodelay(true)?;
        // A client on a dead machine never closes its connections.
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(120)))?;
        let client = Client::new(stream.peer_addr()?.ip(), worker.shared.incarnation, id as u32);
        let cluster = arrival.cluster.clone();
        let Some(config) = &worker.shared.security.client_tls else {
            return Connection::new(&worker, stream, cluster, client, doorbell).run().await;
        };
        // Boxed, so that a plaintext connection's task has no room set aside for TLS.
        Box::pin(async {
            let stream = timeout(ENTRY_TIME, TlsAcceptor::from(config.current()).accept(stream)).await??;
            Connection::new(&worker, stream, cluster, client, doorbell).run().await
        })
        .await
    };
    if let Err(error) = served.await {
        debug!(%error, "a client's connection failed");
    }
    worker.doorbells.borrow_mut().remove(&id);
}

impl<S: AsyncRead + AsyncWrite + Unpin> Connection<S> {
    fn new(worker: &Rc<Worker>, stream: S, cluster: String, client: Client, doorbell: Rc<Doorbell>) -> Self {
        Self {
            worker: worker.clone(),
            stream,
            cluster,
            client,
            decoder: Decoder::new(worker.routes().item_limit),
            window: Window::new(worker.shared.tuning.max_window.into()),
            leases: Leases::default(),
            mailbox: Rc::default(),
            doorbell,
            out: Vec::new(),
            muted: false,
        }
    }

    async fn run(mut self) -> io::Result<()> {
        let result = self.exchange().await;
        if !self.leases.is_empty() {
            let routes = self.worker.routes();
            Box::pin(self.origin(&routes).release_leases()).await;
        }
        result?;
        // Over TLS this writes, and a client that does not read must not be waited for.
        timeout(LINGER, self.stream.shutdown()).await??;
        let mut sink = tokio::io::sink();
        timeout(LINGER, Box::pin(tokio::io::copy(&mut self.stream, &mut sink))).await.unwrap_or(Ok(0)).map(drop)
    }

    fn origin<'a>(&'a self, routes: &'a Routes) -> Origin<'a> {
        Origin {
            worker: &self.worker,
            routes,
            home: routes.cluster_named(&self.cluster),
            client: self.client,
            leases: &self.leases,
        }
    }

    async fn exchange(&mut self) -> io::Result<()> {
        let mut input = Vec::new();
        if let Some(passwords) = &self.worker.shared.security.passwords {
            let Some(rest) = Box::pin(await_password(&mut self.stream, passwords)).await? else { return Ok(()) };
            input = rest;
        }
        let mut read_ahead = !input.is_empty();
        let mut spare = Batch::default();
        while std::mem::take(&mut read_ahead) || self.read(&mut input).await? {
            let mut taken = 0;
            while taken < input.len() {
                let mut batch = spare.reuse();
                self.client.turn = self.client.turn.wrapping_add(self.decoder.between_commands().into());
                self.decoder.set_item_limit(self.worker.routes().item_limit);
                let length = batch.fill(&mut self.decoder, &input[taken..], self.window.size());
                let open = length == 0 || self.answer(&mut batch).await?;
                spare = batch.reuse();
                taken += length;
                if !open {
                    return Ok(());
                } else if length == 0 {
                    break;
                }
            }
            input.drain(..taken);
            if input.is_empty() {
                input.shrink_to(LARGEST_READ);
                if self.doorbell.dismissed.get() && self.decoder.between_commands() {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Reads more. Returns false if the client has finished, or has been dismissed and has nothing under way.
    async fn read(&mut self, input: &mut Vec<u8>) -> io::Result<bool> {
        let resting = input.is_empty() && self.decoder.between_commands();
        input.reserve(READ_SIZE);
        let length = poll_fn(|context| {
            self.doorbell.waker.get_or_init(|| context.waker().clone());
            match pin!(self.stream.read_buf(input)).poll(context) {
                Poll::Pending if resting && self.doorbell.dismissed.get() => Poll::Ready(Ok(0)),
                polled => polled,
            }
        })
        .await?;
        if input.len() == input.capacity() && input.len() < LARGEST_READ {
            input.reserve(input.len());
        }
        Ok(length > 0)
    }

    /// Runs a batch and sends its replies. Returns whether the connection stays open.
    async fn answer(&mut self, batch: &mut Batch<'_>) -> io::Result<bool> {
        let started = Instant::now();
        let trusted = self.worker.trusts_map(started) || Box::pin(batch.may_run(&self.worker)).await;
        let routes = self.worker.routes();
        let congested = batch.execute(self.origin(&routes), &self.mailbox, trusted).await;
        let took = started.elapsed();
        // Either way the routes go, since a client that is slow to read must not hold up the next map.
        if took > PROMPT {
            Box::pin(self.chase_map(batch, routes)).await;
        } else {
            drop(routes);
        }
        self.window.adjust(batch.len(), congested);
        self.worker.counters().latency.record(took.as_micros() as u64);

        let mut next = 0;
        let open = loop {
            match batch.render(&mut next, &self.mailbox, &mut self.out, &mut self.muted, self.worker.counters()) {
                Rendered::All => break true,
                Rendered::Close => break false,
                Rendered::Control(control, style) => break Box::pin(self.obey(control, style)).await,
                Rendered::UpToDeferred => {
                    self.flush().await?;
                    let routes = self.worker.routes();
                    Box::pin(batch.fetch_deferred(next, self.origin(&routes), &self.mailbox)).await;
                }
            }
        };
        self.flush().await?;
        self.mailbox.reset(0);
        Ok(open)
    }

    /// Makes a slow batch's writes good under the latest map. While a router is frozen past its lease, the others may
    /// finish a resize without it, and copy the old value to a slot that its write never went to.
    async fn chase_map(&self, batch: &Batch<'_>, mut used: Rc<Routes>) {
        loop {
            let writes = batch.writes(&self.mailbox);
            let trusted = !writes.is_empty() && self.worker.may_write().await;
            let latest = self.worker.routes();
            if writes.is_empty() || (trusted && Rc::ptr_eq(&latest, &used)) {
                return;
            }
            let chase = async |(index, key)| {
                let origin = self.origin(&latest);
                let result = if trusted { origin.invalidate_moved(&used, key).await } else { Err(Fault::Isolated) };
                if let Err(fault) = result {
                    self.mailbox.expect(index, true);
                    self.mailbox.deliver(index, &fault.into(), &[]);
                }
            };
            join_all(writes.into_iter().map(chase)).await;
            used = latest;
        }
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.stream.write_all(&self.out).await?;
        self.stream.flush().await?;
        self.out.clear();
        self.out.shrink_to(LARGEST_READ);
        Ok(())
    }

    /// Returns whether the connection stays open.
    async fn obey(&mut self, control: Control<'_>, style: Style<'_>) -> bool {
        let routes = self.worker.routes();
        let home = routes.cluster_named(&self.cluster);
        match control {
            Control::Flush(delay) => {
                let result = ops::flush(&self.worker, &routes, home, delay).await;
                if result.is_err() && matches!(style, Style::Text { noreply: true, .. }) {
                    return false;
                }
                encode::done(&mut self.out, style, result);
            }
            Control::Verbosity(_) => encode::done(&mut self.out, style, Ok(())),
            Control::Stats(group) => {
                self.worker.shared.stats(group, routes.item_limit, encode::Stats::new(&mut self.out, style))
            }
            Control::Route(key) => match routes.describe(home, key) {
                Ok(lines) => self.out.extend_from_slice(lines.as_bytes()),
                Err(fault) => encode::done(&mut self.out, style, Err(fault)),
            },
            _ => self.out.extend_from_slice(b"CLIENT_ERROR this is a router: send that command to a cache node\r\n"),
        }
        true
    }
}

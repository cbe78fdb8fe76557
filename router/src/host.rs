//! What the router needs of the machine that it runs on: a clock, tasks and connections.

use std::future::poll_fn;
use std::io;
use std::ops::{Add, Sub};
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use cistern_servermap::FleetTls;
use futures::future::LocalBoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};

/// Nanoseconds since the process started, on a clock that never goes back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub u64);

impl Moment {
    pub const NEVER: Self = Self(u64::MAX);
}

impl Add<Duration> for Moment {
    type Output = Self;

    #[inline]
    fn add(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

impl Sub for Moment {
    type Output = Duration;

    /// Zero if `earlier` is not.
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

pub trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

pub trait Timer {
    /// Wakes the task at this moment, and no longer at any that was given before.
    fn poll_until(&mut self, context: &mut Context<'_>, moment: Moment) -> Poll<()>;
}

/// One thread's access to its machine.
pub trait Host {
    fn now(&self) -> Moment;

    /// Milliseconds since 1970. Only items' TTLs depend on it, and who waits for a fill on a stock memcached.
    fn unix_millis(&self) -> u64;

    fn unix_time(&self) -> u32 {
        (self.unix_millis() / 1000) as u32
    }

    /// The processor time that the process has used, in itself and in the kernel, if the machine tells.
    fn processor_time(&self) -> Option<[Duration; 2]> {
        None
    }

    fn timer(&self) -> Box<dyn Timer>;

    fn spawn(&self, task: LocalBoxFuture<'static, ()>);

    /// Connects to a node. Dropping the stream must discard what has not been sent.
    fn dial<'a>(&'a self, address: &'a str) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>>;

    /// The same for a server that a pool is adopting. It has its own certificates, or none.
    fn dial_old_server<'a>(
        &'a self,
        address: &'a str,
        _tls: Option<&'a FleetTls>,
    ) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>> {
        self.dial(address)
    }
}

impl dyn Host {
    pub async fn sleep(&self, time: Duration) {
        self.sleep_until(self.now() + time).await;
    }

    pub async fn sleep_until(&self, moment: Moment) {
        let mut timer = self.timer();
        poll_fn(|context| timer.poll_until(context, moment)).await;
    }

    /// Gives `None` if `work` has not finished by then.
    pub async fn until<T>(&self, moment: Moment, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, mut timer) = (pin!(work), None);
        poll_fn(|context| match work.as_mut().poll(context) {
            Poll::Pending => timer.get_or_insert_with(|| self.timer()).poll_until(context, moment).map(|()| None),
            ready => ready.map(Some),
        })
        .await
    }

    pub async fn within<T>(&self, time: Duration, work: impl Future<Output = T>) -> Option<T> {
        self.until(self.now() + time, work).await
    }
}

/// Lets the thread's other tasks run.
pub async fn give_way() {
    // A set of futures polls one again at once after its first yield.
    let mut yields = 0..2;
    poll_fn(|context| match yields.next() {
        Some(_) => {
            context.waker().wake_by_ref();
            Poll::Pending
        }
        None => Poll::Ready(()),
    })
    .await;
}

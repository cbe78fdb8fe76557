//! The pace of one thread's bulk copies. They go as fast as they can until the router has clients to serve.

use std::cell::Cell;
use std::time::Duration;

use tokio::sync::Mutex;

use super::plan::Part;
use super::window::Window;
use crate::core::engine::Engine;
use crate::host::{Moment, give_way};

/// A batch's most keys. A client's request may wait behind one, so it is small while there are clients.
const IDLE_BATCH: usize = 512;
const BUSY_BATCH: usize = 128;
/// A batch of large items ends early, at this many bytes for each key that it could have had.
const BYTES_PER_KEY: usize = 512;
/// With clients, a copy that is not urgent rests for this many times as long as each batch took.
const REST: u32 = 3;
/// A batch costs about a third of this. If it took longer it was waiting behind clients, and owes them nothing for that.
const LONGEST_REST: Duration = Duration::from_millis(1);
/// At a set rate, a batch is what this much time allows.
const SLICE: Duration = Duration::from_millis(3);
/// Clients count as gone this long after their last request.
const QUIET: Duration = Duration::from_millis(100);
/// Timers are no finer than this, so a shorter wait is added to the next.
const TICK: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Throttle {
    /// The router's count of requests, and until when the last of them counts.
    clients: Cell<(u64, Moment)>,
    rests_until: Cell<Moment>,
    turn: Mutex<()>,
}

/// Spaces one part's batches out to its share of the job's rate.
#[derive(Default)]
pub struct Rate {
    items_per_second: Cell<f64>,
    urgent: Cell<bool>,
    next: Cell<Moment>,
    window: Window,
}

impl Rate {
    /// Takes the part's pace from the latest map, which may change it while the copy runs.
    pub fn follow(&self, part: &Part) {
        self.items_per_second.set(f64::from(part.prefill.items_per_second.max(1)) / f64::from(part.peers.max(1)));
        self.urgent.set(part.prefill.urgent);
    }

    /// Waits for the turn of this many items.
    pub async fn admit(&self, engine: &Engine, items: usize) {
        let now = engine.host.now();
        // A timer that fires late is made up for, and a long stall is not.
        let due = self.next.get().max(Moment(now.0.saturating_sub(SLICE.as_nanos() as u64)));
        self.next.set(due + Duration::from_secs_f64(items as f64 / self.items_per_second.get()));
        if due > now {
            engine.host.sleep_until(due).await;
        }
    }
}

impl Throttle {
    fn has_clients(&self, engine: &Engine) -> bool {
        let (board, now) = (&engine.board, engine.host.now());
        let requests = board.total(|c| &c.gets) + board.total(|c| &c.stores) + board.total(|c| &c.deletes);
        if self.clients.get().0 != requests {
            self.clients.set((requests, now + QUIET));
        }
        now < self.clients.get().1
    }

    /// The most keys and bytes for the next batch.
    pub fn batch(&self, engine: &Engine, rate: &Rate) -> (usize, usize) {
        let keys = rate.window.keys().min(if self.has_clients(engine) { BUSY_BATCH } else { IDLE_BATCH });
        (keys.min((rate.items_per_second.get() * SLICE.as_secs_f64()).ceil() as usize), keys * BYTES_PER_KEY)
    }

    /// How many batches may be under way. With several, the router and the two nodes all work at once.
    pub fn in_flight(&self, engine: &Engine, rate: &Rate) -> usize {
        if self.has_clients(engine) { 1 } else { (rate.window.keys() / IDLE_BATCH).max(1) }
    }

    /// Lets the links write what the last batch's step has sent, before the next takes its own. Otherwise the batches
    /// would move as one, and the router and the nodes would work by turns.
    pub async fn take_turn(&self) {
        let _turn = self.turn.lock().await;
        give_way().await;
    }

    /// Runs one batch, and leaves the clients their time first.
    pub async fn run<T>(&self, engine: &Engine, rate: &Rate, batch: impl Future<Output = T>) -> T {
        let (host, yields) = (&engine.host, !rate.urgent.get() && self.has_clients(engine));
        if yields && self.rests_until.get() > host.now() + TICK {
            host.sleep_until(self.rests_until.get()).await;
        }
        let began = host.now();
        let result = batch.await;
        rate.window.note(host.now() - began);
        if yields {
            let rest = ((host.now() - began) * REST).min(LONGEST_REST);
            self.rests_until.update(|until| until.max(host.now()) + rest);
        }
        result
    }
}

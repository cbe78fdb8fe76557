//! What all of a node's threads share.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use cistern_protocol::Ttl;
use cistern_protocol::link::Age;

use crate::config::Config;
use crate::links::Links;
use crate::security::Security;
use crate::store::{Clock, Store, Time};
use crate::watch::prefixes::Prefixes;
use crate::watch::sample::Sampler;

pub struct Node {
    pub config: Config,
    pub security: Security,
    pub store: Store,
    pub clock: Clock,
    pub links: Links,
    pub prefixes: Prefixes,
    /// One for each worker.
    pub traffic: Vec<Traffic>,
    pub connections: Counter,
    /// Those past the limit, which only routers and the operator may keep.
    pub spare_connections: Counter,
    /// Closed because they held memory that others were waiting for.
    pub shed_connections: Counter,
    /// Closed by `-o idle_timeout`.
    pub idle_kicks: Counter,
    pub total_connections: Counter,
    pub rejected_connections: Counter,
    pub flushes: Counter,
    /// When it was started or last emptied, on its clock.
    emptied: AtomicU64,
    pub verbosity: AtomicU32,
    /// It has had a SIGTERM, and serves until the operator lets it go.
    pub lingering: AtomicBool,
    pub stopping: AtomicBool,
}

impl Node {
    pub fn new(config: Config, security: Security, store: Store) -> Self {
        let traffic = |_| Traffic { sampler: config.admin.map(|_| Sampler::default()), ..Traffic::default() };
        Self {
            clock: Clock::start(store.opened()),
            links: Links::default(),
            prefixes: Prefixes::new(config.prefix_delimiter),
            traffic: (0..config.threads).map(traffic).collect(),
            connections: Counter::default(),
            spare_connections: Counter::default(),
            shed_connections: Counter::default(),
            idle_kicks: Counter::default(),
            total_connections: Counter::default(),
            rejected_connections: Counter::default(),
            flushes: Counter::default(),
            emptied: AtomicU64::new(store.opened().0),
            verbosity: AtomicU32::new(config.verbosity()),
            lingering: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            config,
            security,
            store,
        }
    }

    /// Drops every record, after `delay`.
    pub fn empty(&self, delay: Ttl, now: Time) {
        self.emptied.fetch_max(now.0, Relaxed);
        self.store.flush(delay, now);
    }

    pub fn age(&self, now: Time) -> Age {
        Age(Duration::from_millis(now.0.saturating_sub(self.emptied.load(Relaxed))))
    }

    pub fn connections_in(&self, spare: bool) -> &Counter {
        if spare { &self.spare_connections } else { &self.connections }
    }

    pub fn total(&self, counter: impl Fn(&Traffic) -> &Counter) -> u64 {
        self.traffic.iter().map(|traffic| counter(traffic).get()).sum()
    }

    pub fn samplers(&self) -> Vec<&Sampler> {
        self.traffic.iter().filter_map(|traffic| traffic.sampler.as_ref()).collect()
    }

    pub fn reset_counters(&self) {
        self.store.reset_counters();
        self.prefixes.clear();
        let traffic = self.traffic.iter().flat_map(|t| [&t.bytes_read, &t.bytes_written, &t.writes, &t.yields]);
        for counter in
            traffic.chain([&self.total_connections, &self.rejected_connections, &self.idle_kicks, &self.flushes])
        {
            counter.0.store(0, Relaxed);
        }
    }
}

/// One worker's counters, on cache lines of their own.
#[derive(Default)]
#[repr(align(128))]
pub struct Traffic {
    pub bytes_read: Counter,
    pub bytes_written: Counter,
    /// TCP writes and UDP datagrams.
    pub writes: Counter,
    /// Turns that a connection gave up with work left.
    pub yields: Counter,
    /// Only with an admin port, where its findings are shown.
    pub sampler: Option<Sampler>,
}

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Relaxed);
    }

    pub fn decrement(&self) {
        self.0.fetch_sub(1, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

//! One thread's clients, and when they are sent away.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use cistern_servermap::ServerMap;

use super::connection::{Connection, Doorbell, Visitor};
use crate::budget::Budget;
use crate::core::contents::Survey;
use crate::core::route::Client;
use crate::core::{self, Engine, Stage};

/// Idle connections may keep buffers of up to this share of the budget, which saves busy ones allocating for each batch.
const RESTING_SHARE: usize = 8;

/// The listener that a client came through.
#[derive(Clone)]
pub struct Door {
    pub cluster: String,
    /// Its clients are another cluster's, and are sent back when that cluster returns to service.
    pub guests: bool,
}

pub struct Worker {
    pub engine: Rc<Engine>,
    survey: Survey,
    resting: Rc<Budget>,
    doorbells: RefCell<BTreeMap<u32, (Door, Rc<Doorbell>)>>,
    arrivals: Cell<u32>,
}

impl Worker {
    pub fn new(engine: Rc<Engine>) -> Rc<Self> {
        let resting = Rc::<Budget>::default();
        resting.set_limit(engine.board.settings.buffer_size / RESTING_SHARE);
        Rc::new(Self {
            engine,
            survey: Survey::default(),
            resting,
            doorbells: RefCell::default(),
            arrivals: Cell::new(0),
        })
    }

    /// The memory in requests, replies and idle buffers.
    pub fn buffered_bytes(&self) -> usize {
        self.engine.budget.used() + self.resting.used()
    }

    /// Runs the engine until the router has stopped.
    pub async fn run(self: Rc<Self>) {
        let engine = self.engine.clone();
        engine.host.spawn(Box::pin(self.dismiss_when_due()));
        core::run(engine).await;
    }

    async fn dismiss_when_due(self: Rc<Self>) {
        let engine = &self.engine;
        let guests =
            |map: &ServerMap, host: &str| map.cluster(host).map(|host| host.guests.clone()).unwrap_or_default();
        let mut draining = false;
        while !draining {
            let old = engine.routes().map.clone();
            engine.wait_for(|| engine.stage() >= Stage::Draining || !Arc::ptr_eq(&old, &engine.routes().map)).await;
            let map = engine.routes().map.clone();
            let some_left = |host: &str| guests(&old, host).iter().any(|guest| !guests(&map, host).contains(guest));
            draining = engine.stage() >= Stage::Draining;
            for (door, doorbell) in self.doorbells.borrow().values() {
                if draining || (door.guests && some_left(&door.cluster)) {
                    doorbell.dismiss();
                }
            }
        }
    }

    /// Serves a client until one of them closes. `input` is what has been read from it already.
    pub async fn serve(&self, stream: impl Visitor, door: Door, address: IpAddr, input: Vec<u8>) -> io::Result<()> {
        let (engine, id) = (&self.engine, self.arrivals.get());
        self.arrivals.set(id.wrapping_add(1));
        engine.catch_up();
        // A Service lags behind the map, so a guest may arrive after the others have been sent home.
        let uninvited =
            door.guests && engine.routes().map.cluster(&door.cluster).is_none_or(|host| host.guests.is_empty());
        let dismissed = Cell::new(uninvited || engine.stage() >= Stage::Draining);
        let doorbell = Rc::new(Doorbell { dismissed, waker: OnceCell::new() });
        self.doorbells.borrow_mut().insert(id, (door.clone(), doorbell.clone()));
        engine.counters().connections.add(1);
        let client = Client::new(address, engine.board.incarnation, id);
        engine.counters().bytes_read.add(input.len() as u64);
        let (survey, resting) = (&self.survey, &self.resting);
        let result = Connection::new(engine, survey, resting, stream, door.cluster, client, doorbell).run(input).await;
        self.doorbells.borrow_mut().remove(&id);
        result
    }
}

//! The clients, which are also the oracles. Each judges what it hears against the promises, and ends the run if one is
//! broken. They share no code with the product.

mod ambush;
mod at_most_once;
mod bursts;
mod excuses;
pub mod herds;
mod keys;
mod look_aside;
mod registers;
mod wire;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::model::{Network, Process, between, chance};
use crate::site::Site;
use excuses::Excuses;
use keys::Keys;
use wire::Wire;

const CLIENTS_PER_CLUSTER: usize = 3;

pub struct Clients {
    pub site: Rc<Site>,
    pub excuses: Excuses,
    process: Rc<Process>,
    keys: RefCell<Keys>,
    /// How many additions to tallies have been sent.
    tallied: Cell<u64>,
}

impl Clients {
    /// Clients that do nothing until they are told to.
    pub fn new(site: &Rc<Site>) -> Rc<Self> {
        let (process, keys) = (site.sim.process(Network::CLIENTS), RefCell::new(Keys::new(site)));
        Rc::new(Self { site: site.clone(), excuses: Excuses::default(), process, keys, tallied: Cell::new(0) })
    }

    pub fn start(site: &Rc<Site>) -> Rc<Self> {
        let clients = Self::new(site);
        for cluster in site.plan.clusters() {
            (0..CLIENTS_PER_CLUSTER).for_each(|number| clients.spawn(clients.clone().work(cluster, number)));
            (0..registers::PER_CLUSTER).for_each(|number| clients.spawn(clients.clone().contend(cluster, number)));
        }
        let watching = clients.clone();
        clients.spawn(async move {
            loop {
                watching.site.publishing.notified().await;
                watching.follow_services();
            }
        });
        clients
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.site.sim.spawn(&self.process, task);
    }

    /// The steady workload.
    async fn work(self: Rc<Self>, cluster: &'static str, number: usize) {
        let mut wire = Wire::new(&self, cluster);
        loop {
            self.site.sim.sleep(between(10..110)).await;
            if chance(3) {
                wire.hang_up();
            }
            match fastrand::u8(..100) {
                0..8 => self.update_and_delete(&mut wire).await,
                8..20 => self.read_many(&mut wire).await,
                20..60 => self.read_or_fill(&mut wire).await,
                60..72 => self.set_own(&mut wire, number).await,
                72..90 => self.read_owned(&mut wire).await,
                _ => self.add_to_tally(&mut wire).await,
            };
        }
    }
}

//! Who listens where, and what is wrong on the way from one process to another.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::rc::{Rc, Weak};
use std::time::Duration;

use super::socket::{Pipe, Socket};
use super::{Process, Sim, ms};

/// What happens to packets in one direction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Condition {
    /// They are lost. TCP sends them again when the fault ends, unless their sender has given up by then.
    Lost,
    /// They are held on the way, and arrive when the fault ends whatever their sender has done since.
    Held,
    /// Connections are reset and refused.
    Refused,
    Delayed(Duration),
    /// Bytes a second, for each connection.
    Narrow(u64),
    /// This share in a hundred is lost once, and comes after a retransmission.
    Lossy(u32),
}

/// From a process to a process, by name. `None` is any but a client, which stands outside these faults.
type Way = (Option<String>, Option<String>);
type Accept = Rc<dyn Fn(Socket)>;

pub struct Network {
    pub sim: Rc<Sim>,
    listeners: RefCell<BTreeMap<String, (Rc<Process>, Accept)>>,
    faults: RefCell<Vec<(u64, Way, Condition)>>,
    fault_count: Cell<u64>,
    pipes: RefCell<Vec<Weak<Pipe>>>,
}

impl Network {
    /// The name of every client's process.
    pub const CLIENTS: &str = "clients";

    pub fn new(sim: Rc<Sim>) -> Rc<Self> {
        let (listeners, faults, fault_count, pipes) = Default::default();
        Rc::new(Self { sim, listeners, faults, fault_count, pipes })
    }

    pub fn listen(&self, address: &str, process: &Rc<Process>, accept: impl Fn(Socket) + 'static) {
        self.listeners.borrow_mut().insert(address.to_owned(), (process.clone(), Rc::new(accept)));
    }

    pub fn stop_listening(&self, address: &str) {
        self.listeners.borrow_mut().remove(address);
    }

    /// Listeners hold their servers, which hold the network.
    pub fn dismantle(&self) {
        self.listeners.take();
    }

    pub fn condition(&self, from: &Process, to: &Process) -> Option<Condition> {
        let fits =
            |pattern: &Option<String>, name: &str| pattern.as_ref().map_or(name != Self::CLIENTS, |it| it == name);
        let faults = self.faults.borrow();
        faults
            .iter()
            .find(|(_, way, _)| fits(&way.0, &from.name) && fits(&way.1, &to.name))
            .map(|(.., condition)| *condition)
    }

    /// How long a packet takes now, or `None` if it does not arrive.
    pub fn latency(&self, from: &Process, to: &Process) -> Option<Duration> {
        // Mostly a fraction of a millisecond, and now and then much more, so that messages overtake each other.
        let usual = Duration::from_micros(if fastrand::u8(..16) == 0 {
            fastrand::u64(300..2000)
        } else {
            fastrand::u64(40..300)
        });
        match self.condition(from, to) {
            Some(Condition::Lost | Condition::Held | Condition::Refused) => None,
            Some(Condition::Delayed(delay)) => Some(usual + delay),
            Some(Condition::Lossy(percent)) if super::chance(percent) => Some(usual + ms(200 << fastrand::u8(..3))),
            _ => Some(usual),
        }
    }

    /// Returns the number with which to heal it.
    pub fn spoil(&self, from: Option<&str>, to: Option<&str>, condition: Condition) -> u64 {
        self.fault_count.update(|count| count + 1);
        self.faults.borrow_mut().push((self.fault_count.get(), (from.map(Into::into), to.map(Into::into)), condition));
        self.review_pipes();
        self.fault_count.get()
    }

    pub fn heal(&self, fault: u64) {
        self.faults.borrow_mut().retain(|(number, ..)| *number != fault);
        self.review_pipes();
    }

    fn review_pipes(&self) {
        self.pipes.borrow_mut().retain(|pipe| pipe.upgrade().inspect(|pipe| pipe.review(self)).is_some());
    }

    /// Carries a packet that is sent again until it gets through. It fails if it is refused.
    pub async fn carry(&self, from: &Process, to: &Process) -> io::Result<()> {
        loop {
            match self.latency(from, to) {
                Some(latency) => {
                    self.sim.sleep(latency).await;
                    return Ok(());
                }
                None if self.condition(from, to) == Some(Condition::Refused) => {
                    self.sim.sleep(ms(1)).await;
                    return Err(io::ErrorKind::ConnectionRefused.into());
                }
                None => self.sim.sleep(ms(250)).await,
            }
        }
    }

    /// A frozen process's kernel still accepts. An address that no pod has is silent.
    pub async fn connect(self: &Rc<Self>, from: &Rc<Process>, address: &str) -> io::Result<Socket> {
        let listener = || self.listeners.borrow().get(address).cloned();
        let Some((to, _)) = listener() else { return std::future::pending().await };
        self.carry(from, &to).await?;
        self.carry(&to, from).await?;
        let (to, accept) = listener().filter(|(to, _)| !to.is_dead()).ok_or(io::ErrorKind::ConnectionRefused)?;
        let (near, far) = Socket::pair(self, from, &to);
        self.pipes.borrow_mut().extend(near.pipes().map(Rc::downgrade));
        accept(far);
        Ok(near)
    }
}

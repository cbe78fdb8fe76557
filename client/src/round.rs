//! Batches requests into rounds, which is how the paper's DAG of fetches is found without being declared.
//!
//! A call puts its request in the open round and yields, so that every call awaited beside it can do the same.
//! The callers then drive the round together. With no task of its own, a round's answers reach all of its callers
//! before any of them can start the next.

use std::sync::{Arc, OnceLock};

use futures::FutureExt;
use futures::future::{BoxFuture, Shared, WeakShared};
use parking_lot::Mutex;

use crate::Error;
use crate::client::Inner;
use crate::wire::{Connection, Reply};

const MAX_IDLE_CONNECTIONS: usize = 16;

pub enum Request {
    /// A command for a router, with its line endings.
    Command(Vec<u8>),
    /// A get for the node that the server map names.
    #[cfg(feature = "udp")]
    Direct(crate::udp::Get),
}

pub type Answer = Result<Reply, Error>;
type Run = BoxFuture<'static, Arc<[Answer]>>;

/// The round that is still taking requests. It holds one for each call in progress, so callers bound its size.
#[derive(Default)]
pub struct Rounds {
    open: Mutex<Option<Open>>,
    idle: Mutex<Vec<Connection>>,
}

struct Open {
    requests: Vec<Request>,
    /// Weak, so that a round whose callers have all been cancelled is never sent.
    run: WeakShared<Run>,
}

/// A caller's place in a round.
#[derive(Clone)]
pub struct Ticket {
    run: Shared<Run>,
    first: usize,
}

impl Ticket {
    pub async fn answers<const N: usize>(self) -> [Answer; N] {
        // Twice, since the last round may have ended halfway through a poll of its callers. Those that had been polled
        // by then are one poll behind.
        tokio::task::yield_now().await;
        tokio::task::yield_now().await;
        let answers = self.run.await;
        std::array::from_fn(|index| answers[self.first + index].clone())
    }
}

impl Inner {
    pub async fn ask(self: &Arc<Self>, command: impl Into<Vec<u8>>) -> Answer {
        let [answer] = self.submit([Request::Command(command.into())]).await;
        answer
    }

    /// The requests go in order.
    pub async fn submit<const N: usize>(self: &Arc<Self>, requests: [Request; N]) -> [Answer; N] {
        self.join(requests).answers().await
    }

    /// Puts requests in the open round.
    pub fn join(self: &Arc<Self>, requests: impl IntoIterator<Item = Request>) -> Ticket {
        let mut open = self.rounds.open.lock();
        if let Some((run, open)) = open.as_mut().and_then(|open| Some((open.run.upgrade()?, open))) {
            let first = open.requests.len();
            open.requests.extend(requests);
            return Ticket { run, first };
        }
        let run = self.clone().run().boxed().shared();
        let weak = run.downgrade().expect("the round has not been polled");
        *open = Some(Open { requests: requests.into_iter().collect(), run: weak });
        Ticket { run, first: 0 }
    }

    /// Takes back a ticket's one request. Returns false if its round has begun.
    pub fn withdraw(&self, ticket: &Ticket) -> bool {
        let mut open = self.rounds.open.lock();
        let is_its = |open: &&mut Open| open.run.upgrade().is_some_and(|run| run.ptr_eq(&ticket.run));
        // A command that does nothing keeps the other callers' places.
        let blank = |open: &mut Open| open.requests[ticket.first] = Request::Command(b"mn\r\n".into());
        open.as_mut().filter(is_its).map(blank).is_some()
    }

    async fn run(self: Arc<Self>) -> Arc<[Answer]> {
        let requests = self.rounds.open.lock().take().expect("only a round closes itself").requests;
        let mut answers = Vec::with_capacity(requests.len());
        while answers.len() < requests.len() {
            let permit = self.window.admit(requests.len() - answers.len()).await;
            let sent = self.send(&requests[answers.len()..][..permit.count]).await;
            self.count(|stats| stats.round_trips += 1);
            let broken = sent.iter().zip(&requests[answers.len()..]).find_map(|pair| match pair {
                (Err(error), Request::Command(_)) => Some(error.clone()),
                _ => None,
            });
            permit.finish(!sent.contains(&Err(Error::Timeout)));
            answers.extend(sent);
            // Otherwise a large round would wait out one time-out for each window.
            if let Some(error) = broken {
                answers.resize(requests.len(), Err(error));
            }
        }
        answers.into()
    }

    async fn send(&self, requests: &[Request]) -> Vec<Answer> {
        let slots: Vec<OnceLock<Answer>> = requests.iter().map(|_| OnceLock::new()).collect();
        let (mut commands, mut waiting) = (Vec::new(), Vec::new());
        #[cfg(feature = "udp")]
        let mut direct = Vec::new();
        for (request, slot) in requests.iter().zip(&slots) {
            match request {
                Request::Command(command) => {
                    commands.extend_from_slice(command);
                    waiting.push(slot);
                }
                #[cfg(feature = "udp")]
                Request::Direct(get) => direct.push((get, slot)),
            }
        }
        let routed = async {
            if !waiting.is_empty() {
                match self.exchange(&commands, waiting.len()).await {
                    Ok(replies) => waiting.iter().zip(replies).for_each(|(slot, reply)| drop(slot.set(Ok(reply)))),
                    Err(error) => waiting.iter().for_each(|slot| drop(slot.set(Err(error.clone())))),
                }
            }
        };
        #[cfg(feature = "udp")]
        let routed = futures::future::join(routed, async {
            if let Some(nodes) = &self.nodes {
                nodes.fetch(direct).await;
            }
        });
        routed.await;
        slots.into_iter().map(|slot| slot.into_inner().expect("every request is answered")).collect()
    }

    async fn exchange(&self, commands: &[u8], count: usize) -> Result<Vec<Reply>, Error> {
        let idle = self.rounds.idle.lock().pop();
        if let Some(connection) = idle {
            // A router that was rolled has closed it. Every command of this library is safe to repeat.
            match self.exchange_on(connection, commands, count).await {
                Err(Error::Connection(_)) => {}
                result => return result,
            }
        }
        self.exchange_on(self.routers.connect().await?, commands, count).await
    }

    async fn exchange_on(
        &self,
        mut connection: Connection,
        commands: &[u8],
        count: usize,
    ) -> Result<Vec<Reply>, Error> {
        let result = connection.exchange(commands, count).await;
        let mut idle = self.rounds.idle.lock();
        if result.is_err() {
            self.routers.suspect(connection.peer);
            idle.retain(|other| other.peer != connection.peer);
        } else if idle.len() < MAX_IDLE_CONNECTIONS {
            idle.push(connection);
        }
        result
    }
}

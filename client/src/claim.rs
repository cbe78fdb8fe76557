//! A look-aside read's claim to a lease, which is given back however the read ends.
//!
//! Other readers of the key wait for a lease's holder. A future can be dropped at any await, and a loader can panic, so
//! the claim gives its lease back when it is dropped. That takes a round trip, which a task of its own makes.

use std::sync::Arc;

use cistern_protocol::{VOID_TOKEN, WAIT_TOKEN};
use tokio::runtime::Handle;

use crate::client::Inner;
use crate::round::{Answer, Request, Ticket};
use crate::wire::Reply;

/// The most dropped claims whose tasks are running. A further one's lease is left to lapse.
pub const MAX_RETURNS: usize = 4096;

pub struct Claim<'a> {
    client: &'a Arc<Inner>,
    key: &'a str,
    /// The claim may be dropped on a thread that has no runtime.
    runtime: Handle,
    state: Option<State>,
}

enum State {
    /// The router may have granted a lease, and only its answer has the token.
    Asking(Ticket),
    Holding(u64),
}

fn token_in(answer: &Answer) -> Option<u64> {
    match answer {
        Ok(Reply::Lease(token, _)) if ![WAIT_TOKEN, VOID_TOKEN].contains(token) => Some(*token),
        _ => None,
    }
}

/// The token is the lease's CAS value, so this removes nothing that has been stored since.
async fn give_back(client: &Arc<Inner>, key: &str, token: u64) {
    // If the router cannot be told, the lease lapses.
    let _ = client.ask(format!("md {key} C{token}\r\n")).await;
}

impl<'a> Claim<'a> {
    pub fn new(client: &'a Arc<Inner>, key: &'a str) -> Self {
        Self { client, key, runtime: Handle::current(), state: None }
    }

    /// Sends a `lease-get`, and holds any lease that it wins.
    pub async fn ask(&mut self) -> Answer {
        let ticket = self.client.join([Request::Command(format!("lease-get {}\r\n", self.key).into())]);
        self.state = Some(State::Asking(ticket.clone()));
        let [answer] = ticket.answers().await;
        self.state = token_in(&answer).map(State::Holding);
        answer
    }

    /// The router has answered the fill, which ends the lease.
    pub fn settle(mut self) {
        self.state = None;
    }

    /// Gives the lease back before the read returns, so that the caller's next read does not wait for it.
    pub async fn give_back(self) {
        if let Some(State::Holding(token)) = self.state {
            give_back(self.client, self.key, token).await;
        }
        self.settle();
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let state = match self.state.take() {
            Some(State::Asking(ticket)) if self.client.withdraw(&ticket) => return,
            Some(state) => state,
            None => return,
        };
        let Ok(place) = self.client.returns.clone().try_acquire_owned() else {
            return self.client.count(|stats| stats.errors += 1);
        };
        let (client, key) = (self.client.clone(), self.key.to_owned());
        self.runtime.spawn(async move {
            let token = match state {
                State::Asking(ticket) => token_in(&ticket.answers::<1>().await[0]),
                State::Holding(token) => Some(token),
            };
            if let Some(token) = token {
                give_back(&client, &key, token).await;
            }
            drop(place);
        });
    }
}

//! A loopback TCP relay that can fail in the ways that a network does, for one client address or for all.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread::{sleep, spawn};
use std::time::Duration;

use cistern_harness::{eventually, free_address};
use parking_lot::{Condvar, Mutex};

/// What is held is delivered when the rule is lifted, even if its sender has hung up, as from an old socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Open,
    /// Connections are closed.
    Cut,
    /// Everything is held.
    Silent,
    /// Requests pass and replies are held.
    Deaf,
    /// A connection is held from the first request that has this text.
    HoldAt(&'static str),
    /// Each connection carries this many bytes a second in each direction.
    Narrow(u32),
    /// Each request waits this long.
    Distant(Duration),
}

#[derive(Default)]
struct State {
    /// `None` stands for everyone without a rule of their own.
    rules: HashMap<Option<IpAddr>, Rule>,
    clients: HashMap<SocketAddr, TcpStream>,
    /// The client of each request or reply that is held.
    held: Vec<SocketAddr>,
    ended: bool,
}

impl State {
    fn rule(&self, client: SocketAddr) -> Rule {
        let rule = self.rules.get(&Some(client.ip())).or(self.rules.get(&None));
        if self.ended { Rule::Cut } else { rule.copied().unwrap_or(Rule::Open) }
    }
}

#[derive(Default)]
struct Switch {
    state: Mutex<State>,
    changed: Condvar,
}

pub struct Relay {
    pub address: SocketAddr,
    switch: Arc<Switch>,
}

impl Relay {
    pub fn to(server: SocketAddr) -> Self {
        let (address, switch) = (free_address(), Arc::<Switch>::default());
        let (listener, shared) = (TcpListener::bind(address).unwrap(), switch.clone());
        spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.state.lock().ended) {
                let switch = shared.clone();
                spawn(move || switch.join(client, server));
            }
        });
        Self { address, switch }
    }

    pub fn set(&self, client: Option<IpAddr>, rule: Rule) {
        self.change(|state| {
            state.rules.insert(client, rule);
        });
    }

    pub fn heal(&self) {
        self.change(|state| state.rules.clear());
    }

    pub fn held(&self) -> usize {
        self.switch.state.lock().held.len()
    }

    /// Closes the connections of the clients whose requests are held. Those requests are still delivered.
    pub fn hang_up_on_held(&self) {
        let state = self.switch.state.lock();
        state.held.iter().for_each(|client| state.clients[client].shutdown(Shutdown::Both).unwrap());
    }

    pub fn await_held(&self, count: usize) {
        eventually("the relay holds what it should", || (self.held() == count).then_some(()));
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.switch.state.lock();
        change(&mut state);
        let cut = state.clients.iter().filter(|(client, _)| state.rule(**client) == Rule::Cut);
        cut.for_each(|(_, stream)| drop(stream.shutdown(Shutdown::Both)));
        self.switch.changed.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.change(|state| state.ended = true);
        // This wakes the listener.
        drop(TcpStream::connect(self.address));
    }
}

impl Switch {
    fn join(&self, client: TcpStream, server: SocketAddr) -> std::io::Result<()> {
        let (peer, server) = (client.peer_addr()?, TcpStream::connect(server)?);
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        self.state.lock().clients.insert(peer, client.try_clone()?);
        std::thread::scope(|scope| {
            scope.spawn(|| self.carry(peer, &client, &server, true));
            self.carry(peer, &server, &client, false);
        });
        self.state.lock().clients.remove(&peer);
        Ok(())
    }

    fn carry(&self, peer: SocketAddr, mut from: &TcpStream, mut to: &TcpStream, requests: bool) {
        let mut buffer = vec![0; 16 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let bytes = &buffer[..length];
            let holds = |state: &mut State| match state.rule(peer) {
                Rule::Open | Rule::Cut | Rule::Narrow(_) | Rule::Distant(_) => false,
                Rule::Silent => true,
                Rule::Deaf => !requests,
                Rule::HoldAt(text) => requests && String::from_utf8_lossy(bytes).contains(text),
            };
            let mut state = self.state.lock();
            state.held.push(peer);
            self.changed.wait_while(&mut state, holds);
            let place = state.held.iter().position(|client| *client == peer).unwrap();
            state.held.swap_remove(place);
            let rule = state.rule(peer);
            drop(state);
            match rule {
                Rule::Narrow(rate) => sleep(Duration::from_secs(length as u64) / rate),
                Rule::Distant(wait) if requests => sleep(wait),
                _ => {}
            }
            if rule == Rule::Cut || to.write_all(bytes).is_err() {
                break;
            }
        }
        drop([from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both)]);
    }
}

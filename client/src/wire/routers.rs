use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::lookup_host;
use tokio::time::timeout;

use super::{Connection, Security};
use crate::Error;

/// The routers of one frontend cluster. Any of them will do.
pub struct Routers {
    names: Vec<String>,
    security: Security,
    timeout: Duration,
    /// The addresses that have failed, the latest last.
    suspects: Mutex<Vec<SocketAddr>>,
}

impl Routers {
    /// `list` is `HOST:PORT`, separated by commas. `timeout` limits each connection attempt, and the wait for each
    /// reply.
    pub fn new(list: &str, security: Security, timeout: Duration) -> Result<Self, Error> {
        let check = |name: &str| match name.trim().rsplit_once(':') {
            Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok_and(|port| port > 0) => {
                Ok(name.trim().to_owned())
            }
            _ => Err(Error::Config(format!("the router {name:?} is not HOST:PORT"))),
        };
        let names = list.split(',').map(check).collect::<Result<_, _>>()?;
        Ok(Self { names, security, timeout, suspects: Mutex::default() })
    }

    /// Puts a router last in line for the next connection.
    pub fn suspect(&self, address: SocketAddr) {
        let mut suspects = self.suspects.lock();
        suspects.retain(|known| *known != address);
        suspects.push(address);
    }

    /// Connects to the first router that answers. Names are resolved each time, since pods move.
    pub async fn connect(&self) -> Result<Connection, Error> {
        let (mut candidates, mut failure) = (Vec::new(), Error::Timeout);
        for name in &self.names {
            let host = name.rsplit_once(':').unwrap_or_default().0.trim_matches(['[', ']']);
            match timeout(self.timeout, lookup_host(name)).await {
                Ok(Ok(addresses)) => candidates.extend(addresses.map(|address| (host, address))),
                _ => failure = Error::Connection(format!("cannot resolve {name}")),
            }
        }
        fastrand::shuffle(&mut candidates);
        {
            let mut suspects = self.suspects.lock();
            suspects.retain(|suspect| candidates.iter().any(|(_, address)| address == suspect));
            candidates.sort_by_key(|(_, address)| suspects.iter().position(|suspect| suspect == address));
        }
        for (host, address) in candidates {
            failure = match timeout(self.timeout, Connection::open(host, address, &self.security, self.timeout)).await {
                Ok(Ok(connection)) => return Ok(connection),
                Ok(Err(Error::Connection(cause))) => Error::Connection(format!("cannot connect to {address}: {cause}")),
                Ok(Err(error)) => error,
                Err(_) => Error::Timeout,
            };
            self.suspect(address);
        }
        Err(failure)
    }
}

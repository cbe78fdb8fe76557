//! Questions to a node about its contents, on a connection of their own.

use std::io;
use std::time::Duration;

use cistern_protocol::link::{Age, Probe};

use crate::host::{Host, Stream};
use crate::link::{Target, ask};

pub const SILENCE: Duration = Duration::from_secs(5);

pub fn silent() -> io::Error {
    io::ErrorKind::TimedOut.into()
}

/// Connects, and checks that the node is the one that the map names. A stock memcached gives no probe.
pub async fn connect(host: &(dyn Host + 'static), target: &Target) -> io::Result<(Box<dyn Stream>, Option<Probe>)> {
    let mut stream = host.within(SILENCE, host.dial(&target.address)).await.ok_or_else(silent)??;
    // A node that is full of clients keeps a place for a connection that starts so.
    let probe = Probe::parse(&host.within(SILENCE, ask(&mut stream, Probe::REQUEST)).await.ok_or_else(silent)??);
    if target.identity.is_some() && probe.map(|probe| probe.identity) != target.identity {
        return Err(io::Error::other("the node there has other contents than the map names"));
    }
    Ok((stream, probe))
}

/// How long ago the node was started or last emptied. A stock memcached does not say, nor does release 0.1.0.
pub async fn age(host: &(dyn Host + 'static), target: &Target) -> io::Result<Option<Duration>> {
    let (mut stream, _) = connect(host, target).await?;
    let line = host.within(SILENCE, ask(&mut stream, Age::REQUEST)).await.ok_or_else(silent)??;
    Ok(Age::parse(&line).map(|age| age.0))
}

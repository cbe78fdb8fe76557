//! Questions to a node about its contents, on a connection of their own.

use std::io;
use std::time::Duration;

use cistern_protocol::link::{Age, Probe};

use super::lines::{Lines, SILENCE, silent};
use super::stats::Stats;
use crate::host::{Host, Stream};
use crate::link::{Target, ask};

/// Connects, and checks that the node is the one that the map names. A stock memcached gives no probe.
pub async fn connect(host: &(dyn Host + 'static), target: &Target) -> io::Result<(Box<dyn Stream>, Option<Probe>)> {
    if let Some(server) = &target.old_server {
        return match host.within(SILENCE, server.open(host, &target.address)).await.ok_or_else(silent)?? {
            // What it said of its contents would be its own, and not its fleet's.
            (_, peer) if peer.is_proxy() => Err(io::Error::new(io::ErrorKind::Unsupported, "it is a proxy")),
            (stream, _) => Ok((stream, None)),
        };
    }
    let mut stream = host.within(SILENCE, host.dial(&target.address)).await.ok_or_else(silent)??;
    // A node that is full of clients keeps a place for a connection that starts so.
    let probe = Probe::parse(&host.within(SILENCE, ask(&mut stream, Probe::REQUEST)).await.ok_or_else(silent)??);
    if target.identity.is_some() && probe.map(|probe| probe.identity) != target.identity {
        return Err(io::Error::other("the node there has other contents than the map names"));
    }
    Ok((stream, probe))
}

/// How long ago the node was started or last emptied, or an old server was started. Release 0.1.0 does not say, nor does
/// a stock memcached in a node's place.
pub async fn age(host: &(dyn Host + 'static), target: &Target) -> io::Result<Option<Duration>> {
    let (mut stream, _) = connect(host, target).await?;
    if target.old_server.is_some() {
        let stats = Stats::read(host, &mut Lines::new(stream, Stats::READ_SIZE), "stats").await?;
        return Ok(stats.number("uptime").map(|seconds| Duration::from_secs(seconds + 1)));
    }
    let line = host.within(SILENCE, ask(&mut stream, Age::REQUEST)).await.ok_or_else(silent)??;
    Ok(Age::parse(&line).map(|age| age.0))
}

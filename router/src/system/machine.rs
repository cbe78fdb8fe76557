//! The real [`Host`]: tokio's event loop, and TCP.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant, SystemTime};

use cistern_process::tls::NODE_NAME;
use cistern_servermap::FleetTls;
use futures::future::LocalBoxFuture;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use rustls::ClientConfig;
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio::time::{Sleep, sleep};
use tokio_rustls::TlsConnector;

use super::security::Security;
use crate::host::{Host, Moment, Stream, Timer};

#[derive(Clone)]
pub struct Machine {
    pub started: Instant,
    pub source_ip: Option<IpAddr>,
    pub security: Arc<Security>,
    /// The router's `--timeout`.
    pub timeout: Duration,
}

struct Alarm {
    started: Instant,
    set_for: Option<Moment>,
    sleep: Pin<Box<Sleep>>,
}

impl Timer for Alarm {
    #[inline]
    fn poll_until(&mut self, context: &mut Context<'_>, moment: Moment) -> Poll<()> {
        if self.set_for.replace(moment) != Some(moment) {
            self.sleep.as_mut().reset((self.started + (moment - Moment::default())).into());
        }
        self.sleep.as_mut().poll(context)
    }
}

impl Host for Machine {
    fn now(&self) -> Moment {
        Moment(self.started.elapsed().as_nanos() as u64)
    }

    fn unix_millis(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
    }

    fn processor_time(&self) -> Option<[Duration; 2]> {
        let usage = getrusage(UsageWho::RUSAGE_SELF).ok()?;
        Some([usage.user_time(), usage.system_time()].map(|time| Duration::from_micros(time.num_microseconds() as u64)))
    }

    fn timer(&self) -> Box<dyn Timer> {
        Box::new(Alarm { started: self.started, set_for: None, sleep: Box::pin(sleep(Duration::ZERO)) })
    }

    /// A panic ends the process: a router that had lost a task could hold a debt that no one pays.
    fn spawn(&self, mut task: LocalBoxFuture<'static, ()>) {
        tokio::task::spawn_local(std::future::poll_fn(move |context| {
            let poll = std::panic::AssertUnwindSafe(|| task.as_mut().poll(context));
            std::panic::catch_unwind(poll).unwrap_or_else(|_| std::process::abort())
        }));
    }

    fn dial<'a>(&'a self, address: &'a str) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>> {
        let tls = self.security.node_tls.as_ref().map(|config| (config.current(), NODE_NAME));
        Box::pin(async move { secure(self.connect(address).await?, tls).await })
    }

    fn dial_old_server<'a>(
        &'a self,
        address: &'a str,
        tls: Option<&'a FleetTls>,
    ) -> LocalBoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async move {
            let stream = self.connect(address).await?;
            // A connection that is given up stays open, so the kernel must stop trying to send what is on it by itself.
            #[cfg(target_os = "linux")]
            socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(self.timeout * 2))?;
            let Some(tls) = tls else { return secure(stream, None).await };
            let host = address.rsplit_once(':').map_or(address, |(host, _)| host.trim_matches(['[', ']']));
            let config =
                self.security.for_old_servers(&tls.secret).map_err(|error| io::Error::other(format!("{error:#}")))?;
            secure(stream, Some((config, tls.server_name.as_deref().unwrap_or(host)))).await
        })
    }
}

impl Machine {
    /// Resolves the name afresh.
    async fn connect(&self, address: &str) -> io::Result<TcpStream> {
        let stream = match self.source_ip {
            Some(source) => connect_from(source, address).await?,
            None => TcpStream::connect(address).await?,
        };
        stream.set_nodelay(true)?;
        // Closing then drops what is unsent, so a timed-out write is not delivered minutes later.
        stream.set_zero_linger()?;
        Ok(stream)
    }
}

/// `tls` has the name that the far end's certificate must have.
async fn secure(stream: TcpStream, tls: Option<(Arc<ClientConfig>, &str)>) -> io::Result<Box<dyn Stream>> {
    let Some((config, name)) = tls else { return Ok(Box::new(stream)) };
    let name = name.to_owned().try_into().map_err(io::Error::other)?;
    Ok(Box::new(TlsConnector::from(config).connect(name, stream).await?))
}

async fn connect_from(source: IpAddr, address: &str) -> io::Result<TcpStream> {
    let peer = lookup_host(address).await?.find(|peer| peer.is_ipv4() == source.is_ipv4());
    let peer = peer.ok_or_else(|| io::Error::other("the node has no address of the same family as --source-ip"))?;
    let socket = if source.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind((source, 0).into())?;
    socket.connect(peer).await
}

//! Asks one old server what it is. Nothing that is sent here changes it.

use cistern_protocol::link::META_SINCE;

use super::sample::{self, Sample};
use super::stats::Stats;
use super::wire::{Endpoint, Fault, excerpt};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Memcached,
    /// It answers `version`, and closes the connection at `stats`.
    Twemproxy,
    /// It closes the connection at `version`, as twemproxy did before 0.5.
    Mute,
    /// mcrouter, or memcached's own.
    OtherProxy,
}

pub struct Answers {
    pub kind: Kind,
    pub version: String,
    pub has_meta: bool,
    /// A proxy's are empty, since they would not describe its fleet.
    pub stats: Stats,
    pub settings: Stats,
    pub sample: Sample,
}

impl Answers {
    pub fn is_proxy(&self) -> bool {
        self.kind != Kind::Memcached
    }

    pub fn refuses_flush(&self) -> bool {
        self.is_proxy() || self.settings.says("flush_enabled", "no")
    }

    /// In bytes, for items alone.
    pub fn memory(&self) -> Option<u64> {
        self.stats.number("limit_maxbytes").or_else(|| self.settings.number("maxbytes")).filter(|bytes| *bytes > 0)
    }

    /// Routers send a proxy only classic commands, whatever else it knows.
    fn of_proxy(kind: Kind, version: String) -> Self {
        let (stats, settings) = Default::default();
        Self { kind, version, has_meta: false, stats, settings, sample: Sample::refused("it is a proxy") }
    }
}

/// Samples at most `keys` of its keys.
pub async fn ask(endpoint: &Endpoint, keys: usize) -> Result<Answers, Fault> {
    let mut wire = endpoint.connect().await?;
    let version = match wire.ask("version").await {
        Ok(line) => read_version(&line)?,
        Err(fault) => return explain_silence(endpoint, fault).await,
    };
    if version.starts_with("mcrouter") {
        return Ok(Answers::of_proxy(Kind::OtherProxy, version));
    }
    // twemproxy 0.5 passes `version` on to one of its servers, so it shows itself only here.
    let stats = match Stats::ask(&mut wire, "stats").await {
        Err(Fault::Closed) => return Ok(Answers::of_proxy(Kind::Twemproxy, version)),
        stats => stats?,
    };
    let settings = Stats::ask(&mut wire, "stats settings").await?;
    if settings.says("proxy_enabled", "yes") {
        return Ok(Answers::of_proxy(Kind::OtherProxy, version));
    }
    let release = version.split(|letter: char| !letter.is_ascii_digit()).map_while(|part| part.parse::<u64>().ok());
    let has_meta = release.ge(META_SINCE.map(u64::from)) && wire.ask("mn").await? == b"MN";
    let sample = sample::take(wire, &stats, keys).await;
    Ok(Answers { kind: Kind::Memcached, version, has_meta, stats, settings, sample })
}

fn read_version(line: &[u8]) -> Result<String, Fault> {
    let text = excerpt(line);
    match text.strip_prefix("VERSION ") {
        Some(version) => Ok(version.to_owned()),
        None if text.to_lowercase().contains("auth") => {
            Err(Fault::Unusable(format!("wants a password ({text}), and routers cannot give one to an old server")))
        }
        // A proxy says so if the server that it asked is down.
        None if text.starts_with("SERVER_ERROR") => Ok("unknown".to_owned()),
        None if text.contains("Too many open connections") => Err(Fault::Down(text)),
        None => Err(Fault::Unusable(format!("is not memcached: it answers `version` with \"{text}\""))),
    }
}

/// Three kinds of server do not answer `version`, and two of them can be told by what they do answer.
async fn explain_silence(endpoint: &Endpoint, fault: Fault) -> Result<Answers, Fault> {
    let cause = match fault {
        Fault::Unusable(_) => return Err(fault),
        Fault::Closed if !endpoint.has_tls() && endpoint.speaks_tls().await => {
            "speaks TLS. Give its authority's certificate with --tls-ca"
        }
        _ if endpoint.speaks_binary().await => {
            "wants a SASL password (-S) or speaks only the binary protocol (-B), and routers can do neither"
        }
        Fault::Closed => return Ok(Answers::of_proxy(Kind::Mute, String::new())),
        Fault::Down(_) => return Err(fault),
    };
    Err(Fault::Unusable(cause.to_owned()))
}

//! One node's keys, from `lru_crawler metadump` or `stats cachedump`.

use std::io;

use super::inquiry;
use super::lines::Lines;
use super::stats::Stats;
use crate::host::Host;
use crate::link::Target;

const READ_SIZE: usize = 32 << 10;

pub struct Entry {
    pub key: Vec<u8>,
    /// When it was last used, in seconds since 1970.
    pub used: u32,
    /// When it expires, likewise.
    pub expires: Option<u32>,
    pub fetched: bool,
    /// About the bytes that it takes in a node.
    pub size: usize,
}

impl Entry {
    pub fn parse(line: &[u8]) -> Option<Self> {
        let number = |digits| std::str::from_utf8(digits).ok()?.parse::<u32>().ok();
        if let Some(item) = line.strip_prefix(b"ITEM ") {
            let mut words = item.split(|byte| *byte == b' ');
            let (key, size, expires) = (words.next()?.to_vec(), words.next()?.get(1..)?, words.nth(1)?);
            let expires = Some(number(expires)?).filter(|time| *time != 0);
            return Some(Self { key, used: 0, expires, fetched: false, size: number(size)? as usize });
        }
        let (mut key, mut used, mut expires, mut fetched, mut size) = (None, None, None, false, 0);
        for word in line.split(|byte| *byte == b' ') {
            match word {
                [b'k', b'e', b'y', b'=', text @ ..] => key = Some(percent_encoding::percent_decode(text).into()),
                [b'l', b'a', b'=', digits @ ..] => used = number(digits),
                [b'e', b'x', b'p', b'=', digits @ ..] => expires = number(digits),
                [b's', b'i', b'z', b'e', b'=', digits @ ..] => size = number(digits)? as usize,
                b"fetch=yes" => fetched = true,
                _ => {}
            }
        }
        Some(Self { key: key.map(std::borrow::Cow::<[u8]>::into_owned)?, used: used?, expires, fetched, size })
    }
}

pub struct Listing {
    /// How many items the node had at the start. Only a stock memcached does not say.
    pub items: Option<u64>,
    lines: Lines,
    /// The request was for the hash table, which memcached could not walk in its first releases of 1.6.
    may_fall_back: bool,
    /// An old server said so when it was counted.
    is_crawling: bool,
}

impl Listing {
    /// Lists every key.
    pub async fn open(host: &(dyn Host + 'static), target: &Target) -> io::Result<Self> {
        let mut listing = Self::count(host, target).await?;
        if listing.is_crawling {
            // A second request would stall one of its workers, and that one's clients, until the first list is read.
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, "its crawler is in use"));
        }
        // For `all`, memcached walks its LRU lists, and misses the items that move between them meanwhile.
        listing.may_fall_back = target.old_server.is_some();
        listing.request(if listing.may_fall_back { "hash" } else { "all" }).await?;
        Ok(listing)
    }

    /// Connects and counts the items, without asking for them.
    pub async fn count(host: &(dyn Host + 'static), target: &Target) -> io::Result<Self> {
        let mut listing = Self::connect(host, target).await?;
        if target.old_server.is_some() {
            let stats = Stats::read(host, &mut listing.lines, "stats").await?;
            listing.items = stats.number("curr_items");
            listing.is_crawling = stats.number("lru_crawler_running") == Some(1);
        }
        Ok(listing)
    }

    pub(super) async fn connect(host: &(dyn Host + 'static), target: &Target) -> io::Result<Self> {
        let (stream, probe) = inquiry::connect(host, target).await?;
        Ok(Self {
            items: probe.map(|probe| probe.items),
            lines: Lines::new(stream, READ_SIZE),
            may_fall_back: false,
            is_crawling: false,
        })
    }

    /// Asks for the keys of these slab classes. After a refusal it may be called again.
    pub(super) async fn request(&mut self, classes: &str) -> io::Result<()> {
        self.lines.send(&format!("lru_crawler metadump {classes}\r\n")).await
    }

    /// Asks for as much of one class as the node will give at once.
    pub(super) async fn request_items(&mut self, class: u32) -> io::Result<()> {
        self.lines.send(&format!("stats cachedump {class} 0\r\n")).await
    }

    /// `None` at the end of the list. A stock memcached may refuse the request, as `ResourceBusy` while it crawls for
    /// some other reason, as `InvalidInput` if it has no such class, or as `Unsupported` if it lists no keys at all.
    pub async fn next(&mut self, host: &(dyn Host + 'static)) -> io::Result<Option<Entry>> {
        let mut line = self.lines.next(host).await?;
        if std::mem::take(&mut self.may_fall_back) && line.starts_with(b"BADCLASS") {
            self.request("all").await?;
            line = self.lines.next(host).await?;
        }
        let refusal = || {
            let kind = match line.split(|byte| *byte == b' ').next() {
                Some(b"BUSY") => io::ErrorKind::ResourceBusy,
                Some(b"BADCLASS") => io::ErrorKind::InvalidInput,
                Some(b"ERROR" | b"CLIENT_ERROR") => io::ErrorKind::Unsupported,
                _ => io::ErrorKind::Other,
            };
            io::Error::new(kind, format!("the node answered {:?}", String::from_utf8_lossy(line)))
        };
        if line == b"END" { Ok(None) } else { Entry::parse(line).map(Some).ok_or_else(refusal) }
    }

    /// The last entry as the node wrote it.
    pub(super) fn line(&self) -> &[u8] {
        self.lines.last()
    }
}

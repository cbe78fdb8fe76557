//! One node's keys, from `lru_crawler metadump` or `stats cachedump`.

use std::io;

use super::inquiry;
use super::lines::Lines;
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
}

impl Listing {
    /// Lists every key.
    pub async fn open(host: &(dyn Host + 'static), target: &Target) -> io::Result<Self> {
        let mut listing = Self::connect(host, target).await?;
        listing.request("all").await?;
        Ok(listing)
    }

    pub(super) async fn connect(host: &(dyn Host + 'static), target: &Target) -> io::Result<Self> {
        let (stream, probe) = inquiry::connect(host, target).await?;
        Ok(Self { items: probe.map(|probe| probe.items), lines: Lines::new(stream, READ_SIZE) })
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
    /// some other reason, or as `InvalidInput` if it has no such class.
    pub async fn next(&mut self, host: &(dyn Host + 'static)) -> io::Result<Option<Entry>> {
        let line = self.lines.next(host).await?;
        let refusal = || {
            let kind = match line.split(|byte| *byte == b' ').next() {
                Some(b"BUSY") => io::ErrorKind::ResourceBusy,
                Some(b"BADCLASS") => io::ErrorKind::InvalidInput,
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

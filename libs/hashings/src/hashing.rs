//! A hashing's name and options, as one string.

use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use crate::Error;
use crate::family::Family;
use crate::hash::Hash;
use crate::trim::Trim;

/// memcached's longest key.
const MAX_PREFIX_BYTES: usize = 250;
/// The bytes of a tag or a prefix that are written as `%2C` and the like.
const ESCAPED: &AsciiSet = &CONTROLS.add(b',').add(b'%').add(b' ');

/// A way to choose a key's server, written `NAME[,OPTION=VALUE]...`, such as `twemproxy-ketama,hash=murmur,tag={}`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hashing {
    pub(crate) family: Family,
    /// One of the family's hashes.
    pub(crate) hash: Hash,
    pub(crate) trim: Trim,
    /// spymemcached was told to label servers as libmemcached does.
    pub(crate) libmemcached_names: bool,
    /// pymemcache is given its keys as `bytes`, which it hashes differently from `str`.
    pub(crate) bytes_keys: bool,
}

impl Hashing {
    /// Every hashing's name, without options.
    pub fn names() -> impl Iterator<Item = &'static str> {
        Family::ALL.into_iter().map(Family::name)
    }

    /// Who uses it, in words.
    pub fn clients(&self) -> &'static str {
        self.family.clients()
    }

    /// The key's hash tag, if this hashing uses tags and the key has one, and otherwise the whole key.
    pub fn tag_or_key<'k>(&self, key: &'k [u8]) -> &'k [u8] {
        if matches!(self.trim, Trim::Tag(_)) { self.trim.apply(key) } else { key }
    }

    pub(crate) fn plain(family: Family) -> Self {
        Self { family, hash: family.default_hash(), trim: Trim::Nothing, libmemcached_names: false, bytes_keys: false }
    }

    /// The options that are not at their defaults.
    pub(crate) fn options(&self) -> Vec<String> {
        let hash = (self.hash != self.family.default_hash()).then(|| format!("hash={}", self.hash.name()));
        let names = self.libmemcached_names.then(|| "names=libmemcached".to_owned());
        let keys = self.bytes_keys.then(|| "keys=bytes".to_owned());
        let trim = match &self.trim {
            Trim::Nothing => None,
            Trim::Prefix(prefix) => Some(format!("prefix={}", percent_encode(prefix, ESCAPED))),
            Trim::Tag(tag) => Some(format!("tag={}", percent_encode(tag, ESCAPED))),
        };
        [hash, names, keys, trim].into_iter().flatten().collect()
    }

    /// Fails with what the value should have been.
    fn set(&mut self, option: &str, value: &str) -> Result<(), String> {
        let either = |off: &str, on: &str| match value {
            _ if value == off || value == on => Ok(value == on),
            _ => Err(format!("{off} or {on}")),
        };
        let bytes: Vec<u8> = percent_decode_str(value).collect();
        match option {
            "hash" => {
                let hashes = self.family.hashes();
                let names: Vec<_> = hashes.iter().map(|hash| hash.name()).collect();
                let found = hashes.into_iter().find(|hash| hash.name() == value);
                self.hash = found.ok_or_else(|| format!("one of {}", names.join(", ")))?;
            }
            "names" => self.libmemcached_names = either("spymemcached", "libmemcached")?,
            "keys" => self.bytes_keys = either("str", "bytes")?,
            "tag" => self.trim = Trim::Tag(bytes.try_into().map_err(|_| "two characters, such as {}")?),
            _ if (1..=MAX_PREFIX_BYTES).contains(&bytes.len()) => self.trim = Trim::Prefix(bytes),
            _ => return Err(format!("from 1 to {MAX_PREFIX_BYTES} bytes")),
        }
        Ok(())
    }
}

pub(crate) fn known_names() -> String {
    Hashing::names().collect::<Vec<_>>().join(", ")
}

impl FromStr for Hashing {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut parts = text.split(',').map(str::trim);
        let name = parts.next().unwrap_or_default();
        let Some(family) = Family::ALL.into_iter().find(|family| family.name() == name) else {
            return Err(Error(format!("unknown hashing {name:?}: the known ones are {}", known_names())));
        };
        let (mut hashing, mut given) = (Self::plain(family), Vec::new());
        for part in parts {
            let (option, value) = part.split_once('=').unwrap_or((part, ""));
            if !family.options().contains(&option) {
                let known =
                    if family.options().is_empty() { "none".to_owned() } else { family.options().join(" and ") };
                return Err(Error(format!("{name} has no option {option:?}: it takes {known}")));
            }
            if given.contains(&option) {
                return Err(Error(format!("{name} is given the option {option} twice")));
            }
            given.push(option);
            let set = hashing.set(option, value);
            set.map_err(|wanted| Error(format!("the {option} of {name} must be {wanted}, not {value:?}")))?;
        }
        Ok(hashing)
    }
}

impl fmt::Display for Hashing {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.family.name())?;
        self.options().iter().try_for_each(|option| write!(out, ",{option}"))
    }
}

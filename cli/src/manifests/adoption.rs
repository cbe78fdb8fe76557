//! Holds a Pool's `adopt` to what routers can use, which is more than its CRD can check.

use cistern_crds::Adopt;
use cistern_hashings::{Error, Hashing, Placement, Server};

use super::Flaw;

pub fn check(adopt: &Adopt) -> Option<Flaw> {
    let flaw = |field: &str, error: Error| (format!("spec.adopt.{field}"), error.to_string());
    let whole = Placement::parse(&adopt.servers, adopt.hashing.as_deref()).err()?;
    // The error does not say which field it is about, so each is read alone.
    let mut entries = adopt.servers.iter().enumerate();
    let entry = entries.find_map(|(place, it)| Some(flaw(&format!("servers[{place}]"), it.parse::<Server>().err()?)));
    let hashing = || Some(flaw("hashing", adopt.hashing.as_ref()?.parse::<Hashing>().err()?));
    Some(entry.or_else(hashing).unwrap_or_else(|| flaw("servers", whole)))
}

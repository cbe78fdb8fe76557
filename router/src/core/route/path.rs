//! Everywhere that one key may be, and what each place is for.
//!
//! A key's slots form a chain: a sibling cluster's before this one's, an old server that is being adopted before the
//! pool's nodes, an old layout's before the new one's, and copies by rank. Items are only ever copied down the chain,
//! under a lease at the destination, and writes invalidate it from the top. So a copy that read an old value has had
//! its lease voided by the time the write is acknowledged.

use std::net::IpAddr;
use std::rc::Rc;

use arrayvec::ArrayVec;
use cistern_servermap::hash::{jump, literal_hash, routing_hash};
use cistern_servermap::{Incarnation, MAX_COPIES, Phase, Strategy};

use super::{Adoption, Pool, Prefixes, Routes, Slot, Table};

/// A key's most shares: in each of two clusters and on each side of a change, an old server and a pool's copies.
pub const MOST_SHARES: usize = 8;

/// Who is asking, which decides the copy that it reads.
#[derive(Clone, Copy, Default)]
pub struct Client {
    /// A hash of its address.
    pub address: u32,
    /// Changes only between commands, so that a multi-get goes whole to one copy.
    pub turn: u32,
}

impl Client {
    /// Every router chooses the same copy for an address. A sidecar's clients all have a loopback one, so there the
    /// router's own number spreads them.
    pub fn new(address: IpAddr, router: Incarnation, turn: u32) -> Self {
        let address = address.to_canonical();
        let offset = if address.is_loopback() { router.0 as u16 } else { 0 };
        Self { address: u32::from(routing_hash(address.to_string().as_bytes()) as u16) + u32::from(offset), turn }
    }
}

/// One pool's copies of a key.
#[derive(Clone, Copy)]
pub struct Share<'a> {
    pub pool: &'a Pool,
    pub copies: &'a [Rc<Slot>],
    /// It belongs to a sibling cluster.
    pub borrowed: bool,
}

/// A place that a read tries.
#[derive(Clone, Copy)]
pub struct Hop<'a> {
    pub slot: &'a Rc<Slot>,
    pub borrowed: bool,
}

#[derive(Default)]
pub struct Path<'a> {
    chain: ArrayVec<Share<'a>, MOST_SHARES>,
    /// The share that serves.
    pub serving: Option<Share<'a>>,
    /// The shares that its misses are copied from, nearest first.
    sources: ArrayVec<Share<'a>, { MOST_SHARES - 1 }>,
}

impl Routes {
    pub fn path(&self, cluster: usize, key: &[u8], hash: u64) -> Path<'_> {
        let own = &self.clusters[cluster];
        let path = own.table.path(key, hash);
        let Some((sibling, phase)) = own.handover else { return path };
        let mut borrowed = self.clusters[sibling].table.path(key, hash);
        borrowed.sources.iter_mut().chain(&mut borrowed.serving).for_each(|share| share.borrowed = true);
        // A cluster with no pool of its own for the key goes on using its sibling's.
        let phase = if path.serving.is_none() { phase.min(Phase::Announced) } else { phase };
        Path::moving(borrowed, path, phase)
    }

    /// The key's slot, if it has just the one and nothing is moving. Nearly every request ends its routing here.
    #[inline]
    pub fn sole_slot(&self, cluster: usize, key: &[u8], hash: u64) -> Option<(&Pool, &Rc<Slot>)> {
        let cluster = &self.clusters[cluster];
        match share(&cluster.table.before, key, hash)
            .filter(|_| cluster.handover.is_none() && cluster.table.after.is_none())
        {
            Some(Share { pool: Pool { adoption: Some(adoption), .. }, .. }) => {
                (adoption.phase == Phase::Source).then(|| (&*adoption.fleet, &adoption.share(key).copies[0]))
            }
            Some(Share { pool, copies: [slot], .. }) => Some((pool, slot)),
            _ => None,
        }
    }
}

impl Table {
    pub fn path(&self, key: &[u8], hash: u64) -> Path<'_> {
        let on = |prefixes| {
            let serving = share(prefixes, key, hash);
            (Path::of(serving), serving.and_then(|share| share.pool.adoption.as_ref()))
        };
        let (before, adoption) = on(&self.before);
        let Some((phase, after)) = &self.after else { return before.adopting(adoption, key) };
        match on(after) {
            // An old server is then at one end of the chain, and never between the two layouts.
            (after, same) if same == adoption => Path::moving(before, after, *phase).adopting(adoption, key),
            (after, other) => Path::moving(before.adopting(adoption, key), after.adopting(other, key), *phase),
        }
    }
}

impl Adoption {
    /// The old server that its own clients choose for the key.
    fn share(&self, key: &[u8]) -> Share<'_> {
        let server = self.fleet.placement.as_ref().map_or(0, |placement| placement.server_of(key));
        Share { pool: &self.fleet, copies: &self.fleet.shares[server], borrowed: false }
    }
}

#[inline(always)]
fn share<'a>(prefixes: &'a Prefixes, key: &[u8], hash: u64) -> Option<Share<'a>> {
    let (_, pool) = prefixes.iter().find(|(prefix, _)| prefix.is_empty() || key.starts_with(prefix))?;
    let hash = if pool.literal_keys { literal_hash(key) } else { hash };
    Some(Share { pool, copies: &pool.shares[jump(hash, pool.shares.len() as u32) as usize], borrowed: false })
}

impl<'a> Share<'a> {
    /// The copy that takes writes: the first that stands. If none does, the first one's gutter takes them.
    pub fn primary(&self) -> &'a Rc<Slot> {
        self.copies.iter().find(|copy| copy.is_serving()).unwrap_or(&self.copies[0])
    }

    fn same_slots(&self, other: &Self) -> bool {
        self.copies.iter().map(Rc::as_ptr).eq(other.copies.iter().map(Rc::as_ptr))
    }

    /// An old server is filled only by a pool that is giving its keys back, since its other clients would see the leases.
    fn takes_copies_from(&self, source: &Self) -> bool {
        let returns_here = |it: &Adoption| it.returning && std::ptr::eq(&*it.fleet, self.pool);
        self.pool.placement.is_none() || source.pool.adoption.as_ref().is_some_and(returns_here)
    }

    fn copy_in_zone(&self, client: Client) -> Option<&'a Rc<Slot>> {
        let near = || self.copies.iter().filter(|copy| copy.near.get() && copy.is_serving());
        near().nth((client.address as usize).checked_rem(near().count())?)
    }

    /// The copy that a client reads.
    pub fn copy_for(&self, client: Client) -> &'a Rc<Slot> {
        let choice = match self.pool.strategy {
            Some(Strategy::WriteAnyReadAny) => match self.copy_in_zone(client) {
                Some(copy) => return copy,
                None => client.address,
            },
            Some(Strategy::WriteAllReadAny) => client.turn,
            _ => return self.primary(),
        };
        let count = self.copies.len() as u32;
        let chosen = self.copies.iter().find(|copy| copy.id.number % count == choice % count);
        chosen.filter(|copy| copy.is_serving()).unwrap_or_else(|| self.primary())
    }
}

impl<'a> Path<'a> {
    fn of(serving: Option<Share<'a>>) -> Self {
        Self { chain: serving.into_iter().collect(), serving, sources: ArrayVec::new() }
    }

    #[inline]
    fn adopting(self, adoption: Option<&'a Adoption>, key: &[u8]) -> Self {
        let Some(adoption) = adoption else { return self };
        let [source, destination] = adoption.direct(self, Self::of(Some(adoption.share(key))));
        Self::moving(source, destination, adoption.phase)
    }

    fn moving(source: Self, mut destination: Self, phase: Phase) -> Self {
        let mut chain = source.chain.clone();
        for share in &destination.chain {
            if !chain.iter().any(|known| known.same_slots(share)) {
                chain.push(*share);
            }
        }
        match phase {
            Phase::Source => source,
            Phase::Announced => Self { chain, ..source },
            Phase::Moved => Self { chain, ..destination },
            Phase::Copying => {
                // One cluster's pool may hold a value that a sibling has deleted, so it feeds no pool that they share.
                let feeds = |share: &Share<'_>| {
                    destination.serving.is_some_and(|to| {
                        !to.same_slots(share) && (share.pool.shared || !to.pool.shared) && to.takes_copies_from(share)
                    })
                };
                let sources: ArrayVec<_, MOST_SHARES> =
                    source.serving.into_iter().chain(source.sources).filter(feeds).collect();
                destination.sources.extend(sources);
                Self { chain, ..destination }
            }
        }
    }

    /// Every slot that may hold the key, in the order in which a write invalidates them.
    pub fn chain(&self) -> ArrayVec<&'a Rc<Slot>, { 4 * MAX_COPIES as usize + MOST_SHARES / 2 }> {
        let mut slots = ArrayVec::<&Rc<Slot>, _>::new();
        for share in &self.chain {
            // In a roll-out, both layouts have all but one of a share's copies, so the new one goes in by its rank,
            // after the one that it replaces.
            let known = |copy: &Rc<Slot>, slots: &[&Rc<Slot>]| slots.iter().any(|slot| Rc::ptr_eq(slot, copy));
            let overlaps = share.copies.iter().any(|copy| known(copy, &slots));
            for copy in share.copies {
                if !known(copy, &slots) {
                    let follows =
                        |slot: &&Rc<Slot>| overlaps && slot.id.pool == copy.id.pool && slot.order() > copy.order();
                    slots.insert(slots.iter().position(follows).unwrap_or(slots.len()), copy);
                }
            }
        }
        slots
    }

    /// The slots that a miss at `primary` may be copied from, nearest first.
    pub fn sources(&self, primary: &Rc<Slot>) -> impl Iterator<Item = Hop<'a>> {
        let mut earlier = if self.is_copying() { self.chain() } else { ArrayVec::new() };
        earlier.truncate(earlier.iter().position(|slot| Rc::ptr_eq(slot, primary)).unwrap_or(0));
        let hops = self.sources.iter().map(|share| Hop { slot: share.primary(), borrowed: share.borrowed });
        hops.filter(move |hop| earlier.iter().any(|slot| Rc::ptr_eq(slot, hop.slot)))
    }

    /// Whether a slot is taking the place of an earlier generation of itself.
    pub fn is_successor(&self, slot: &Slot) -> bool {
        let mut old = self.sources.iter().flat_map(|share| share.copies).map(|copy| &copy.id);
        old.any(|old| (&old.pool, old.number) == (&slot.id.pool, slot.id.number) && *old != slot.id)
    }

    pub fn is_copying(&self) -> bool {
        !self.sources.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn routers_agree_on_a_remote_client_and_sidecars_differ_on_their_own() {
        let choice = |address: &str, router| Client::new(address.parse().unwrap(), Incarnation(router), 0).address % 2;
        assert_eq!(choice("10.0.0.1", 1), choice("::ffff:10.0.0.1", 2));
        assert_ne!(choice("127.0.0.1", 1), choice("127.0.0.1", 2));
    }
}

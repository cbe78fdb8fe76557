//! Fences routers' old connections and old maps.
//!
//! A write that timed out may still be in a socket. If it ran after its router had reconnected and replayed its
//! deletes, an old value would be back. So each of a router's threads has one link at a time, and a hello returns only
//! when the link before it can run nothing more.
//!
//! A router that has lost etcd may still be using a map that the others have left. They tell the node the oldest map
//! that any of them uses, the floor, and it refuses the requests that were routed by an earlier one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cistern_protocol::{Hello, Stamp};
use parking_lot::{Mutex, MutexGuard};

/// Closes a connection from any thread.
pub type HangUp = Arc<dyn Fn() + Send + Sync>;

#[derive(Default)]
pub struct Links {
    /// The newest link of each owner. An entry goes with its connection.
    newest: Mutex<BTreeMap<u64, Arc<Link>>>,
    floor: AtomicU64,
    /// It is locked while the floor changes.
    heard: Mutex<Heard>,
}

/// What the stamps have said of etcd.
#[derive(Default)]
struct Heard {
    origin: u64,
    news: u64,
    /// The origin has changed, and no stamp since has named a map.
    awaits_epoch: bool,
}

pub struct Link {
    pub hello: Hello,
    hang_up: HangUp,
    /// Locked while the link's requests run.
    open: Mutex<bool>,
}

impl Link {
    /// Permission to run requests, unless the link has been fenced.
    pub fn enter(&self) -> Option<MutexGuard<'_, bool>> {
        Some(self.open.lock()).filter(|open| **open)
    }

    fn fence(&self) {
        *self.open.lock() = false;
        (self.hang_up)();
    }
}

impl Links {
    /// Fences the owner's older link. Returns `None` if it has a newer one.
    pub fn open(&self, hello: Hello, hang_up: HangUp) -> Option<Arc<Link>> {
        let mut links = self.newest.lock();
        match links.get(&hello.owner) {
            Some(other) if other.hello.sequence >= hello.sequence => return None,
            Some(older) => older.fence(),
            None => {}
        }
        let link = Arc::new(Link { hello, hang_up, open: Mutex::new(true) });
        links.insert(hello.owner, link.clone());
        Some(link)
    }

    pub fn forget(&self, link: &Arc<Link>) {
        let mut links = self.newest.lock();
        if links.get(&link.hello.owner).is_some_and(|newest| Arc::ptr_eq(newest, link)) {
            links.remove(&link.hello.owner);
        }
    }

    /// Fences an owner's link on its behalf, unless it has opened a later one than `sequence`.
    pub fn fence(&self, owner: u64, sequence: u64) {
        self.newest.lock().get(&owner).filter(|link| link.hello.sequence <= sequence).inspect(|link| link.fence());
    }

    pub fn fence_all(&self) {
        std::mem::take(&mut *self.newest.lock()).values().for_each(|link| link.fence());
    }

    #[inline]
    pub fn floor(&self) -> u64 {
        self.floor.load(SeqCst)
    }

    /// Takes in a stamp, and returns the latest origin and news. By then no request below its floor is running.
    pub fn hear(&self, stamp: &Stamp) -> (u64, u64) {
        let (mut heard, before) = (self.heard.lock(), self.floor());
        let mut floor = before;
        if stamp.origin != 0 && stamp.origin != heard.origin {
            *heard = Heard { origin: stamp.origin, news: stamp.news, awaits_epoch: heard.origin != 0 };
        } else if stamp.origin != 0 {
            heard.news = heard.news.max(stamp.news);
        }
        // Epochs may start again with a new etcd, and a router that follows it must not be shut out for good.
        if stamp.origin != 0 && stamp.epoch != Stamp::ANY_MAP && std::mem::take(&mut heard.awaits_epoch) {
            floor = floor.min(stamp.epoch);
        }
        self.floor.store(floor.max(stamp.floor), SeqCst);
        if self.floor() > before {
            self.newest.lock().values().for_each(|link| drop(link.enter()));
        }
        (heard.origin, heard.news)
    }

    pub fn count(&self) -> usize {
        self.newest.lock().len()
    }
}

//! Fences routers' old connections.
//!
//! A write that timed out may still be in a socket. If it ran after its router had reconnected and replayed its
//! deletes, an old value would be back. So each of a router's threads has one link at a time, and a hello returns only
//! when the link before it can run nothing more.

use std::collections::HashMap;
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;

use cistern_protocol::Hello;
use parking_lot::{Mutex, MutexGuard};

/// The newest link of each owner. An entry goes with its connection.
#[derive(Default)]
pub struct Links(Mutex<HashMap<u64, Arc<Link>>>);

pub(super) struct Link {
    hello: Hello,
    stream: Arc<TcpStream>,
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
        // This wakes the link's worker, which closes it. An error means that it is closed already.
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

impl Links {
    /// Fences the owner's older link. Returns `None` if it has a newer one.
    pub(super) fn open(&self, hello: Hello, stream: Arc<TcpStream>) -> Option<Arc<Link>> {
        let mut links = self.0.lock();
        match links.get(&hello.owner) {
            Some(other) if other.hello.sequence >= hello.sequence => return None,
            Some(older) => older.fence(),
            None => {}
        }
        let link = Arc::new(Link { hello, stream, open: Mutex::new(true) });
        links.insert(hello.owner, link.clone());
        Some(link)
    }

    pub(super) fn forget(&self, link: &Arc<Link>) {
        let mut links = self.0.lock();
        if links.get(&link.hello.owner).is_some_and(|newest| Arc::ptr_eq(newest, link)) {
            links.remove(&link.hello.owner);
        }
    }

    pub(super) fn fence_all(&self) {
        self.0.lock().drain().for_each(|(_, link)| link.fence());
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }
}

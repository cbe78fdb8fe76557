//! Who else uses an adoption's old servers, and so whether items may be copied back to them.

use std::time::Duration;

use cistern_crds::AdoptionStep::{Moved, Moving};
use cistern_crds::{AdoptionStatus, Pool};

use super::have_a_server_in_common;
use super::servers::Servers;
use crate::decide::pool::Subject;
use crate::model::{adoption_of, age};

/// Routers look at the old servers once a second, and report a new client after two looks.
const LOOK_AGAIN: Duration = Duration::from_secs(3);
/// The longest that a return waits for a new router's first look.
const LONGEST_LOOK: Duration = Duration::from_secs(15);

pub(super) fn nodes_serve(adoption: &AdoptionStatus) -> bool {
    matches!(adoption.step, Moving | Moved)
}

impl Subject<'_, '_> {
    pub(super) fn note_other_users(&self, adoption: &mut AdoptionStatus, servers: &Servers<'_>) {
        (adoption.other_clients, adoption.new_connections) = (servers.other_clients(), servers.arrivals());
        adoption.shared |= nodes_serve(adoption) && self.shares_servers_with_another_cluster(adoption);
        // While any pool of the namespace forwards, routers send every old server real deletes, which it counts.
        if !nodes_serve(adoption) || !self.resources.pools.iter().filter_map(adoption_of).all(nodes_serve) {
            return adoption.writes.clear();
        }
        adoption.bypassed |= servers.any(|it| it.written);
        for (entry, count) in servers.0.iter().filter_map(|it| Some((it.entry, it.sighting?.writes?))) {
            let before = adoption.writes.insert(entry.to_owned(), count);
            // A server that has restarted counts from zero.
            adoption.bypassed |= count > 0 && before.is_some_and(|before| before != count);
        }
    }

    /// Whether another cluster adopts one of the same servers. Its plain writes do not reach this pool's nodes.
    fn shares_servers_with_another_cluster(&self, own: &AdoptionStatus) -> bool {
        let mut others = self.resources.pools.iter().filter(|other| !self.has_a_user_of(other));
        others.any(|other| adoption_of(other).is_some_and(|it| have_a_server_in_common(it, own)))
    }

    pub(super) fn has_a_user_of(&self, other: &Pool) -> bool {
        let is_own = |name| self.resources.users_of(self.pool).any(|own| own.metadata.name == name);
        self.resources.users_of(other).any(|user| is_own(user.metadata.name.clone()))
    }

    /// Whether routers have had time to report clients that went back to the old servers as the return was asked for.
    pub(super) fn has_looked_since_recall(&self, adoption: &AdoptionStatus, servers: &Servers<'_>) -> bool {
        let wait = if servers.are_all_seen() { LOOK_AGAIN } else { LONGEST_LOOK };
        age(self.round.observed.now, adoption.recalled_at.as_ref()) >= wait
    }
}

/// A copy to an old server needs a lease there, and that is an empty item to the server's other clients. They may also
/// have deleted keys that the nodes still hold.
pub(super) fn why_not_copy_back(adoption: &AdoptionStatus, servers: &Servers<'_>) -> Option<String> {
    let why = match () {
        () if adoption.bypassed => "other clients, or a set that came late, have written to the old servers meanwhile",
        () if adoption.shared => "another cluster has used the old servers meanwhile",
        () if servers.are_shared() => "other clients are connected to the old servers",
        () => {
            let named = servers.named(|it| it.lacks_meta || it.lacks_cas)?;
            return Some(format!("every old server must take meta commands and CAS values, unlike {named}"));
        }
    };
    Some(why.into())
}

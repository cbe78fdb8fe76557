//! The slots that a sweep has written to, and whether they still have what it wrote.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use crate::core::contents::inquiry;
use crate::core::engine::Engine;
use crate::core::route::Slot;
use crate::host::Moment;
use crate::link::Target;

/// A node that serves and does not tell its age is asked this many times, with this pause between.
const ASKS: (usize, Duration) = (20, Duration::from_millis(250));

#[derive(Default)]
pub struct Filled(RefCell<Vec<Owner>>);

#[derive(Clone)]
struct Owner {
    slot: Rc<Slot>,
    /// Its link's connection when it was last known to have everything. A node closes its links when it is emptied.
    connection: Option<u64>,
    /// The address and the identity that were filled, and from when. `None` if the slot has missed items.
    first: Option<(Target, Moment)>,
}

impl Owner {
    fn has_reconnected(&self) -> bool {
        self.slot.serving().is_some_and(|link| {
            link.connection() != self.connection || self.first.as_ref().is_none_or(|(target, _)| *target != link.target)
        })
    }
}

impl Filled {
    /// Notes a slot that is about to be written to.
    pub fn note(&self, slot: &Rc<Slot>, now: Moment) {
        let owners = &mut *self.0.borrow_mut();
        if !owners.iter().rev().any(|owner| Rc::ptr_eq(&owner.slot, slot))
            && let Some(link) = slot.serving()
        {
            let first = Some((link.target.clone(), now));
            owners.push(Owner { slot: slot.clone(), connection: link.connection(), first });
        }
    }

    /// Notes a slot that has missed items, so that it is filled again if it comes back.
    pub fn note_missed(&self, slot: Rc<Slot>) {
        self.0.borrow_mut().push(Owner { slot, connection: None, first: None });
    }

    /// Whether a slot serves on another connection than it did. [`Filled::has_lost_items`] settles that.
    pub fn is_in_doubt(&self) -> bool {
        self.0.borrow().iter().any(Owner::has_reconnected)
    }

    /// Asks the slots that are in doubt. A link also closes when it times out, and that loses nothing.
    pub async fn has_lost_items(&self, engine: &Engine) -> bool {
        let mut failures = 0;
        loop {
            let Some(at) = self.0.borrow().iter().position(Owner::has_reconnected) else { return false };
            let Owner { slot, first, .. } = self.0.borrow()[at].clone();
            let Some((link, (target, since))) = slot.serving().zip(first) else { return true };
            if link.target != target {
                return true;
            }
            let connection = link.connection();
            match inquiry::age(&*engine.host, &target).await {
                Ok(age) if age.is_none_or(|age| age <= engine.host.now() - since) => return true,
                Ok(_) => self.0.borrow_mut()[at].connection = connection,
                Err(_) if failures == ASKS.0 => return true,
                Err(_) => {
                    failures += 1;
                    engine.host.sleep(ASKS.1).await;
                }
            }
        }
    }
}

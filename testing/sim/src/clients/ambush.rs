//! Writes that are under way just as a fault strikes, and deletes that follow them through another router.

use std::rc::Rc;
use std::time::Duration;

use futures::future::join;

use super::keys::Key;
use super::{Clients, Wire};
use crate::model::{between, chance, ms};
use crate::site::Router;

impl Clients {
    /// Sets a key at `router` after a moment, and watches it for `time`. Once the value has been seen, or the set has been
    /// answered, the key is deleted. The set must not take effect after that.
    ///
    /// With `no_debts`, every delete reaches the node before it is answered, so an old value gets no second of grace.
    pub async fn ambush(
        self: Rc<Self>,
        router: Rc<Router>,
        name: String,
        time: Duration,
        no_debts: Rc<dyn Fn() -> bool>,
    ) {
        let (sim, cluster, key) = (&self.site.sim, router.cluster, Key::named(name));
        let (service, end, name) = (self.keys.borrow().generation, sim.now() + time, &key.name);
        let (mut writer, mut watcher) = (Wire::new(&self, cluster), Wire::new(&self, cluster));
        let peer =
            self.site.routers.borrow().iter().find(|it| it.cluster == cluster && it.name != router.name).cloned();
        watcher.connect_to(peer.unwrap_or_else(|| router.clone()), false).await;
        writer.connect_to(router, false).await;
        // A link that is already open lets the set out before the fault is noticed.
        writer.ask(&format!("mg {name}")).await;
        sim.sleep(between(0..40)).await;
        let (value, answered) = (key.value(key.update()), std::cell::Cell::new(false));
        let write = async {
            match writer.ask(&format!("set {name} 0 60 {}\r\n{value}", value.len())).await {
                Some(_) => answered.set(true),
                None => key.doubtful.borrow_mut().push(1),
            }
        };
        let watch = async {
            let (mut deleted, mut pause) = (None, ms(4));
            while sim.now() < end && self.keys.borrow().generation == service {
                let seen = watcher.ask(&format!("mg {name} v")).await.and_then(|mut reply| reply.blocks.pop());
                let seen = seen.filter(|(words, _)| words.len() == 2 && self.keys.borrow().generation == service);
                if let Some((_, value)) = &seen {
                    self.judge(&key, value, cluster, watcher.began);
                    if deleted == Some(true)
                        && no_debts()
                        && !self.may_meet_late_store(watcher.began)
                        && key.doubtful.borrow().is_empty()
                    {
                        self.site
                            .journal
                            .fail(name, format_args!("a set of {name} left its old value after a later delete"));
                    }
                }
                if deleted.is_none()
                    && (answered.get() || (seen.is_some() && chance(70)))
                    && watcher.ask(&format!("delete {name}")).await.is_some_and(|reply| !reply.is_error())
                {
                    key.invalidate_below(2, sim.now(), cluster);
                    deleted = Some(no_debts());
                }
                pause = (pause * 3).min(ms(350));
                sim.sleep(pause).await;
            }
        };
        join(write, watch).await;
    }
}

//! Reads, fills under each kind of lease, deletes and plain sets. An invalidated value must stay gone.

use std::rc::Rc;

use super::keys::Key;
use super::wire::Reply;
use super::{Clients, Wire};
use crate::model::{between, chance, pick};
use crate::site::Dialect;

/// The value in a reply, unless it is a miss, a placeholder or marked as stale.
fn hit(reply: &Reply) -> Option<&str> {
    let (words, data) = reply.blocks.first()?;
    let marked = words[0] == "VA" && words[2..].iter().any(|flag| matches!(&**flag, "W" | "X" | "Z"));
    (words[0] != "LVALUE" && !marked).then_some(data)
}

impl Clients {
    fn shared_key(&self) -> Rc<Key> {
        pick(&self.keys.borrow().shared).clone()
    }

    /// Sends deletes until all have been acknowledged. Each key comes with the versions that it makes old.
    async fn delete(&self, wire: &mut Wire, keys: &[(Rc<Key>, u64)]) {
        loop {
            let command = |(key, _): &(Rc<Key>, _)| match fastrand::u8(..6) {
                0 => (format!("delete {} noreply\r\n", key.name), 0),
                1 => (format!("md {} I T30\r\n", key.name), 1),
                2 => (format!("md {}\r\n", key.name), 1),
                _ => (format!("delete {}\r\n", key.name), 1),
            };
            let (commands, answers): (String, Vec<usize>) = keys.iter().map(command).unzip();
            let replies = match answers[..] {
                [1] => wire.pipeline(commands.trim_end(), 1).await,
                _ => wire.pipeline(&(commands + "mn"), answers.iter().sum::<usize>() + 1).await,
            };
            if replies.is_some_and(|replies| !replies.iter().any(Reply::is_error)) {
                return keys
                    .iter()
                    .for_each(|(key, below)| key.invalidate_below(*below, self.site.sim.now(), wire.cluster));
            }
            wire.hang_up();
            self.site.sim.sleep(between(20..100)).await;
        }
    }

    pub(super) async fn update_and_delete(&self, wire: &mut Wire) -> Option<()> {
        let keys = (0..if chance(15) { 3 } else { 1 }).map(|_| self.shared_key());
        self.delete(wire, &Vec::from_iter(keys.map(|key| (key.clone(), key.update())))).await;
        Some(())
    }

    pub(super) async fn read_many(&self, wire: &mut Wire) -> Option<()> {
        let keys: [_; 4] = std::array::from_fn(|_| self.shared_key());
        let names = keys.each_ref().map(|key| key.name.as_str()).join(" ");
        let reply = wire.ask(&format!("{} {names}", pick(&["get", "gets"]))).await?;
        for (words, data) in &reply.blocks {
            self.judge(keys.iter().find(|key| key.name == words[1])?, data, wire.cluster, wire.began);
        }
        Some(())
    }

    pub(super) async fn read_or_fill(&self, wire: &mut Wire) -> Option<()> {
        let key = self.shared_key();
        let (name, style) = (&key.name, fastrand::u8(..if self.site.plan.transparent { 4 } else { 2 }));
        let did_nodes_serve = self.site.do_nodes_serve();
        let reply = match style {
            0 => wire.ask(&format!("lease-get {name}")).await?,
            1 => wire.ask(&format!("mg {name} v c N10")).await?,
            _ => wire.ask(&format!("get {name}")).await?,
        };
        if let Some(value) = hit(&reply) {
            self.judge(&key, value, wire.cluster, wire.began);
            return Some(());
        }
        let (value, words) = (key.value(key.version.get()), reply.blocks.first().map(|(words, _)| words));
        let flag = |letter| words?[2..].iter().find_map(|word| word.strip_prefix(letter));
        let head = match style {
            0 => format!("lease-set {name} {} 0 0 {}", Some(&words?[2]).filter(|token| *token != "1")?, value.len()),
            1 => format!("ms {name} {} C{}", value.len(), flag('W').and(flag('c'))?),
            _ if did_nodes_serve && self.site.do_nodes_serve() => format!("set {name} 0 0 {}", value.len()),
            _ => return Some(()),
        };
        // The database is slow now and then, so that deletes and failures overtake the fill.
        self.site.sim.sleep(between(if chance(15) { 0..1500 } else { 0..3 })).await;
        wire.ask(&format!("{head}\r\n{value}")).await.map(drop)
    }

    pub(super) async fn set_own(&self, wire: &mut Wire, client: usize) -> Option<()> {
        let key = pick(self.keys.borrow().owned_by(wire.cluster, client)).clone();
        let (name, version) = (&key.name, key.update());
        let (value, reads_back) = (key.value(version), chance(40));
        let head = if chance(50) { format!("set {name} 0 0") } else { format!("ms {name}") };
        let request = format!(
            "{head} {}\r\n{value}{}",
            value.len(),
            if reads_back { format!("\r\nget {name}") } else { String::new() }
        );
        if chance(10) {
            wire.patience = between(100..600);
        }
        let Some(replies) = wire.pipeline(&request, 1 + usize::from(reads_back)).await else {
            key.doubtful.borrow_mut().push(version);
            return None;
        };
        if replies[0].is_error() {
            // The set must not land after this.
            wire.hang_up();
            self.delete(wire, &[(key.clone(), version + 1)]).await;
            return None;
        }
        key.stored.set(version);
        key.invalidate_below(version, self.site.sim.now(), wire.cluster);
        let read = self.judge(&key, hit(replies.get(1)?)?, wire.cluster, wire.began);
        if read < version && self.is_promised(&key, wire.began) && !key.doubtful.borrow().contains(&read) {
            self.site
                .journal
                .fail(name, format_args!("a connection set {name}={version}, and then read the old value {read}"));
        }
        Some(())
    }

    /// Reads another client's key. A value that has been seen and then deleted is old, even if its set has yet to return.
    pub(super) async fn read_owned(&self, wire: &mut Wire) -> Option<()> {
        let keys = self.keys.borrow().owned_in(wire.cluster).to_vec();
        let unanswered = keys.iter().find(|key| key.version.get() > key.stored.get() && chance(70));
        let key = unanswered.unwrap_or_else(|| pick(&keys));
        let reply = match fastrand::u8(..12) {
            0 => wire.ask(&format!("gat 9000 {}", key.name)).await?,
            // An old server with no meta commands has no `me` either.
            1 if self.site.plan.adopts != Some(Dialect::Classic) => {
                return wire.pipeline(&format!("touch {0} 9000\r\nme {0}", key.name), 2).await.map(drop);
            }
            1..6 => wire.ask(&format!("mg {} v f t", key.name)).await?,
            _ => wire.ask(&format!("get {}", key.name)).await?,
        };
        let version = self.judge(key, hit(&reply)?, wire.cluster, wire.began);
        if version > key.stored.get() || chance(5) {
            self.delete(wire, &[(key.clone(), version + 1)]).await;
        }
        Some(())
    }

    /// Empties a cluster, and so invalidates the sets that had been acknowledged there.
    pub async fn flush(self: Rc<Self>, cluster: &'static str) {
        let keys: Vec<_> =
            self.keys.borrow().owned_in(cluster).iter().map(|key| (key.clone(), key.stored.get())).collect();
        if Wire::new(&self, cluster).ask("flush_all").await.is_some_and(|reply| reply.line == "OK") {
            keys.iter().for_each(|(key, stored)| key.invalidate_below(stored + 1, self.site.sim.now(), cluster));
        }
    }
}

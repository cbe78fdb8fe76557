//! Prefill: lists the keys of the nodes that items are moving from, and reads each, which copies it as any read would.

use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use cistern_protocol::link::Probe;
use cistern_servermap::timing::READ_GRACE;
use cistern_servermap::{Cluster, Prefill, ServerMap, Side, Slot, Strategy};
use futures::future::{AbortHandle, Abortable, FutureExt, join_all};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tracing::{info, warn};

use crate::core::engine::Engine;
use crate::core::ops::{Call, Effort};
use crate::core::route::{self, Routes};
use crate::host::Moment;
use crate::link::ask;

const BATCH: usize = 64;
const MAX_LINE: u64 = 2048;
const SILENCE: Duration = Duration::from_secs(5);
/// A node's list is begun again if it breaks off, for half a minute or so, since the node is dropped once this is over.
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(16);
/// Each pass over a warm cluster takes the items that have been idle up to this many times as long as the last.
const PASS_GROWTH: u32 = 4;

struct Order {
    prefill: Prefill,
    cluster: String,
    sources: Vec<String>,
    most_recent_first: bool,
}

/// Starts the jobs that each world gives this router, and stops those that it no longer has.
pub async fn run(engine: Rc<Engine>) {
    let mut running = BTreeMap::<u64, AbortHandle>::new();
    loop {
        let (world, mut jobs) = (engine.world(), BTreeMap::<u64, Vec<Order>>::new());
        for map in world.map.iter() {
            let clusters = world.prefills_for.iter().filter_map(|name| map.cluster(name));
            for order in clusters.flat_map(|cluster| orders(map, cluster)) {
                jobs.entry(order.prefill.job).or_default().push(order);
            }
        }
        for (job, task) in running.extract_if(.., |job, _| !jobs.contains_key(job)) {
            task.abort();
            engine.board.report(|reports| reports.prefilled.retain(|done| *done != job));
        }
        for (job, orders) in jobs {
            running.entry(job).or_insert_with(|| {
                let (task, registration) = AbortHandle::new_pair();
                let work = Abortable::new(carry_out(engine.clone(), job, orders), registration);
                engine.host.spawn(Box::pin(work.map(drop)));
                task
            });
        }
        engine
            .wait_for(|| (&engine.world().map, &engine.world().prefills_for) != (&world.map, &world.prefills_for))
            .await;
    }
}

async fn carry_out(engine: Rc<Engine>, job: u64, orders: Vec<Order>) {
    // Until then, a router could store a key at its old owner after the list has passed it.
    let gate = engine.routes().gate.clone();
    engine.pass_gate(&gate, Moment::NEVER).await;
    for order in orders {
        order.carry_out(&engine).await;
    }
    engine.board.report(|reports| reports.prefilled.push(job));
}

fn slot_at(engine: &Engine, address: &str) -> Option<Rc<route::Slot>> {
    engine.slot(&engine.routes().map.slots().find(|(_, slot)| slot.address.as_deref() == Some(address))?.0)
}

fn orders(map: &ServerMap, cluster: &Cluster) -> Vec<Order> {
    let slots_of = |cluster| {
        let pools = map.pools_of(cluster).filter(|pool| pool.gutter_ttl.is_none());
        pools.flat_map(|pool| pool.layout_on(Side::Before).into_iter().flat_map(|layout| &layout.slots))
    };
    let order = |prefill, slots: Vec<&Slot>, most_recent_first| {
        let sources = slots.into_iter().filter_map(|slot| slot.address.clone()).collect();
        Order { prefill, cluster: cluster.name.clone(), sources, most_recent_first }
    };
    let mut orders = Vec::new();
    if let Some((sibling, prefill)) =
        cluster.handover.as_ref().and_then(|handover| map.cluster(&handover.from).zip(handover.prefill))
    {
        let theirs = slots_of(sibling).filter(|slot| !slots_of(cluster).any(|own| std::ptr::eq(own, *slot)));
        orders.push(order(prefill, theirs.collect(), true));
    }
    for pool in map.pools_of(cluster) {
        let Some(prefill) = pool.change.as_ref().and_then(|change| change.prefill) else { continue };
        let slots = match pool.layout_on(Side::Before).zip(pool.layout_on(Side::After)) {
            // Unless the pool grows, only the slots that it loses have keys that move.
            Some((old, new)) if old.prefixes == new.prefixes => {
                old.slots.iter().filter(|slot| new.slots.len() > old.slots.len() || !new.slots.contains(slot)).collect()
            }
            _ => slots_of(cluster).collect(),
        };
        orders.push(order(prefill, slots, false));
    }
    orders
}

/// Spaces reads out to the job's rate.
struct Pace {
    next: Moment,
    interval: Duration,
}

impl Order {
    async fn carry_out(&self, engine: &Rc<Engine>) {
        info!(cluster = self.cluster, nodes = self.sources.len(), "prefilling");
        let mut pace =
            Pace { next: engine.host.now(), interval: Duration::from_secs(1) / self.prefill.items_per_second.max(1) };
        let started = engine.host.unix_time();
        let mut ages = 0..if self.most_recent_first { 2 } else { u32::MAX };
        loop {
            let mut oldest = 0;
            for address in &self.sources {
                // An item that has been used since the start may have left the range that it was waiting in.
                let mut wanted = |used: u32| {
                    let age = started.saturating_sub(used);
                    oldest = age.max(oldest);
                    ages.contains(&age) || used > started
                };
                let mut pause = FIRST_RETRY;
                while let Err(error) = self.copy_from(engine, address, &mut pace, &mut wanted).await {
                    if pause > LAST_RETRY || slot_at(engine, address).is_none() {
                        warn!(address, %error, "cannot list a node's keys; they will be copied only as clients ask for them");
                        break;
                    }
                    info!(address, %error, "listing a node's keys again");
                    engine.host.sleep(pause).await;
                    pause *= 2;
                }
            }
            if oldest < ages.end {
                return info!(cluster = self.cluster, "prefilled");
            }
            ages = ages.end..ages.end.saturating_mul(PASS_GROWTH);
        }
    }

    async fn copy_from(
        &self,
        engine: &Rc<Engine>,
        address: &str,
        pace: &mut Pace,
        mut wanted: impl FnMut(u32) -> bool,
    ) -> io::Result<()> {
        let (host, silent) = (&engine.host, || io::Error::from(io::ErrorKind::TimedOut));
        let mut stream = host.within(SILENCE, host.dial(address)).await.ok_or_else(silent)??;
        // A node that is full of clients keeps a place for a connection that starts so.
        host.within(SILENCE, ask(&mut stream, Probe::REQUEST)).await.ok_or_else(silent)??;
        let mut stream = BufReader::new(stream);
        stream.write_all(b"lru_crawler metadump all\r\n").await?;
        stream.flush().await?;
        let (mut line, mut keys) = (String::new(), Vec::new());
        let batch = BATCH.min(self.prefill.items_per_second as usize / 10 + 1);
        loop {
            line.clear();
            host.within(SILENCE, (&mut stream).take(MAX_LINE).read_line(&mut line)).await.ok_or_else(silent)??;
            let ended = line == "END\r\n";
            if !ended {
                let (key, used) = parse_entry(&line).ok_or_else(|| io::Error::other("the list of keys broke off"))?;
                keys.extend(wanted(used).then_some(key));
            }
            if ended || keys.len() >= batch {
                engine.host.sleep_until(pace.next).await;
                let copied = self.copy(engine, &keys).await?;
                let idle = (host.now() - pace.next).saturating_sub(pace.interval * batch as u32);
                pace.next = pace.next + idle + pace.interval * copied;
                keys.clear();
            }
            if ended {
                // Nothing is copied from a slot that is down or owed, though its node may list its keys.
                let serves = slot_at(engine, address).is_some_and(|slot| slot.is_serving());
                return if serves { Ok(()) } else { Err(io::Error::other("its slot is out of service")) };
            }
        }
    }

    /// Returns how many of the keys are moving.
    async fn copy(&self, engine: &Rc<Engine>, keys: &[Vec<u8>]) -> io::Result<u32> {
        let copy = async |key: &Vec<u8>| {
            let effort = Effort::background(engine);
            let attempt = async |routes: &Rc<Routes>| {
                let call =
                    Call { effort: &effort, routes, cluster: routes.cluster_named(&self.cluster)?, key, client: None };
                let path = call.path();
                let share = path.serving.filter(|_| path.is_copying())?;
                call.fetch(&path, share, None, None).await;
                if share.pool.strategy != Some(Strategy::PrimaryWithColdBackup) {
                    join_all(share.copies.iter().map(|copy| call.refill(copy, share.primary()))).await;
                }
                Some(())
            };
            let moved = effort.run(READ_GRACE, attempt).await.map_err(|fault| io::Error::other(fault.line()))?;
            Ok(u32::from(moved.is_some()))
        };
        join_all(keys.iter().map(copy)).await.into_iter().sum()
    }
}

/// The key in a line of `lru_crawler metadump`, and when it was last used.
fn parse_entry(line: &str) -> Option<(Vec<u8>, u32)> {
    let field = |name| line.split_ascii_whitespace().find_map(|word| word.strip_prefix(name));
    Some((percent_encoding::percent_decode_str(field("key=")?).collect(), field("la=")?.parse().ok()?))
}

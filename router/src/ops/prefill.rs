//! Prefill: lists the keys of the nodes that items are moving from, and reads each, which copies it as any read would.

use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use cistern_servermap::{Cluster, Prefill, ServerMap, Side, Slot, Strategy};
use futures::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};

use super::{Call, unix_now};
use crate::link::dial;
use crate::serve::Worker;
use crate::shared::World;

const BATCH: usize = 64;
const MAX_LINE: u64 = 2048;
const SILENCE: Duration = Duration::from_secs(5);
/// A node's list is begun again if it breaks off, for half a minute or so, since the node is dropped once this is over.
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(16);
/// Each pass over a warm cluster takes the items that have been idle up to this many times as long as the last.
const PASS_GROWTH: u32 = 4;

/// The jobs that this router has taken on, by number.
#[derive(Default)]
pub struct Prefills(HashMap<u64, JoinHandle<()>>);

struct Order {
    prefill: Prefill,
    cluster: String,
    sources: Vec<String>,
    most_recent_first: bool,
}

impl Prefills {
    /// Starts the jobs that the world gives this router, and stops those that it no longer has.
    pub fn follow(&mut self, worker: &Rc<Worker>, world: &World) {
        let mut jobs = HashMap::<u64, Vec<Order>>::new();
        for map in world.map.iter() {
            for order in
                world.prefills_for.iter().filter_map(|name| map.cluster(name)).flat_map(|cluster| orders(map, cluster))
            {
                jobs.entry(order.prefill.job).or_default().push(order);
            }
        }
        self.0.extract_if(|job, _| !jobs.contains_key(job)).for_each(|(_, task)| task.abort());
        worker.shared.prefilled.lock().retain(|job| jobs.contains_key(job));
        for (job, orders) in jobs {
            let worker = worker.clone();
            self.0.entry(job).or_insert_with(|| {
                tokio::task::spawn_local(async move {
                    for order in orders {
                        order.carry_out(&worker).await;
                    }
                    worker.shared.prefilled.lock().push(job);
                    worker.shared.attention.notify_one();
                })
            });
        }
    }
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
    next: Instant,
    interval: Duration,
}

impl Order {
    async fn carry_out(&self, worker: &Rc<Worker>) {
        info!(cluster = self.cluster, nodes = self.sources.len(), "prefilling");
        let mut pace =
            Pace { next: Instant::now(), interval: Duration::from_secs(1) / self.prefill.items_per_second.max(1) };
        let started = unix_now();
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
                while let Err(error) = self.copy_from(worker, address, &mut pace, &mut wanted).await {
                    if pause > LAST_RETRY || worker.slot_at(address).is_none() {
                        warn!(address, %error, "cannot list a node's keys; they will be copied only as clients ask for them");
                        break;
                    }
                    info!(address, %error, "listing a node's keys again");
                    sleep(pause).await;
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
        worker: &Rc<Worker>,
        address: &str,
        pace: &mut Pace,
        mut wanted: impl FnMut(u32) -> bool,
    ) -> io::Result<()> {
        let mut stream = BufReader::new(timeout(SILENCE, dial(&worker.shared, address)).await??);
        stream.write_all(b"lru_crawler metadump all\r\n").await?;
        stream.flush().await?;
        let (mut line, mut keys) = (String::new(), Vec::new());
        let batch = BATCH.min(self.prefill.items_per_second as usize / 10 + 1);
        loop {
            line.clear();
            timeout(SILENCE, (&mut stream).take(MAX_LINE).read_line(&mut line)).await??;
            let ended = line == "END\r\n";
            if !ended {
                let (key, used) = parse_entry(&line).ok_or_else(|| io::Error::other("the list of keys broke off"))?;
                keys.extend(wanted(used).then_some(key));
            }
            if ended || keys.len() >= batch {
                sleep_until(pace.next).await;
                let copied = self.copy(worker, &keys).await;
                pace.next = pace.next.max(Instant::now() - pace.interval * batch as u32) + pace.interval * copied;
                keys.clear();
            }
            if ended {
                // Nothing is copied from a slot that is down or owed, though its node may list its keys.
                let serves = worker.slot_at(address).is_some_and(|slot| slot.is_serving());
                return if serves { Ok(()) } else { Err(io::Error::other("its slot is out of service")) };
            }
        }
    }

    /// Returns how many of the keys are moving.
    async fn copy(&self, worker: &Rc<Worker>, keys: &[Vec<u8>]) -> u32 {
        let routes = worker.routes();
        let copy = async |key: &Vec<u8>| {
            let call =
                Call { worker, routes: &routes, cluster: routes.cluster_named(&self.cluster)?, key, client: None };
            let path = call.path();
            let share = path.serving.filter(|_| path.is_copying())?;
            call.fetch(&path, share, None, None).await;
            if share.pool.strategy != Some(Strategy::PrimaryWithColdBackup) {
                join_all(share.copies.iter().map(|copy| call.refill(copy, share.primary()))).await;
            }
            Some(())
        };
        join_all(keys.iter().map(copy)).await.into_iter().flatten().count() as u32
    }
}

/// The key in a line of `lru_crawler metadump`, and when it was last used.
fn parse_entry(line: &str) -> Option<(Vec<u8>, u32)> {
    let field = |name| line.split_ascii_whitespace().find_map(|word| word.strip_prefix(name));
    Some((percent_encoding::percent_decode_str(field("key=")?).collect(), field("la=")?.parse().ok()?))
}

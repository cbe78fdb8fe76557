//! `route`: works out the server map from the statuses, as the operator does, and looks the key up in it.

use anyhow::{Context, Result, bail, ensure};
use cistern_operator::derive::map::server_map;
use cistern_operator::model::slots_of;
use cistern_protocol::MAX_KEY;
use cistern_servermap::hash::slot_in;
use cistern_servermap::{Cluster, Phase, Side};
use clap::Args;
use kube::ResourceExt;

use super::Session;
use crate::print;

#[derive(Args)]
pub struct Options {
    /// A key, with or without a /region/cluster/ prefix
    key: String,
    /// Only in this cluster [default: in each]
    #[arg(long)]
    cluster: Option<String>,
}

pub async fn run(session: &Session, options: Options) -> Result<()> {
    ensure!((1..=MAX_KEY).contains(&options.key.len()), "a key is 1 to {MAX_KEY} bytes");
    let resources = session.resources().await?;
    let map = server_map(&resources);
    let fits = |pattern: &[u8], name: &str| pattern == b"*" || pattern == name.as_bytes();
    let (whole, chosen) = (options.key.as_bytes(), options.cluster.as_deref().unwrap_or("*").as_bytes());
    let address = |found: &Cluster| match map.split_prefix(whole).filter(|_| !found.literal_keys) {
        Some([region, cluster, key]) => (fits(region, &found.region) && fits(cluster, &found.name)).then_some(key),
        None => fits(chosen, &found.name).then_some(whole),
    };
    let clusters: Vec<_> = map.clusters.iter().filter_map(|found| Some((found, address(found)?))).collect();
    if clusters.is_empty() {
        let [region, cluster, _] = map.split_prefix(whole).unwrap_or([b"*", chosen, whole]).map(<[u8]>::escape_ascii);
        bail!("no cluster that is running in namespace {} matches /{region}/{cluster}/", session.namespace);
    }
    for (asked, key) in clusters {
        let leans_on = asked
            .handover
            .as_ref()
            .filter(|handover| handover.phase < Phase::Copying)
            .and_then(|handover| map.cluster(&handover.from));
        let cluster = leans_on.unwrap_or(asked);
        let moved =
            map.pools_of(cluster).any(|pool| pool.change.as_ref().is_some_and(|change| change.phase >= Phase::Copying));
        let side = if moved { Side::After } else { Side::Before };
        let pool =
            map.pool_for(cluster, side, key).with_context(|| format!("no pool of {} holds this key", cluster.name))?;
        if let Some((adoption, fleet)) = pool.adoption.as_ref().zip(map.fleet_of(pool).and_then(|it| it.fleet.as_ref()))
        {
            let serves = (adoption.phase >= Phase::Copying) == adoption.returning;
            let (server, role) = (
                &fleet.servers[fleet.placement()?.server_of(key)],
                if serves { "serves it" } else { "gets its invalidations" },
            );
            print(&format!("{}: pool {}, old server {server} {role}\n", asked.name, pool.name))?;
            if serves {
                continue;
            }
        }
        let shares: Vec<_> =
            pool.layout_on(side).iter().flat_map(|layout| layout.slots.chunks(pool.copies())).collect();
        let stored = resources.pools.iter().filter(|stored| stored.name_any() == pool.name).flat_map(slots_of);
        let share = shares[slot_in(key, shares.len() as u32, pool.literal_keys) as usize];
        for slot in stored
            .filter(|slot| share.iter().any(|copy| (copy.number, copy.generation) == (slot.number, slot.generation)))
        {
            let gutter = map.gutter(&pool.scope, side).filter(|_| !share.iter().any(|copy| copy.up));
            let instead = gutter.map(|gutter| format!(", so pool {} serves it", gutter.name)).unwrap_or_default();
            let address = slot.address.as_deref().unwrap_or("no address");
            print(&format!(
                "{}: pool {}, slot {}, pod {} at {address}, {:?}{instead}\n",
                asked.name, pool.name, slot.number, slot.pod, slot.state
            ))?;
        }
    }
    Ok(())
}

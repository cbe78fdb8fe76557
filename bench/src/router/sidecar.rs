//! An idle router's memory, with a real node behind each slot of a large map.

use anyhow::Result;

use crate::load::closed::{self, Until, fill};
use crate::load::{Keys, Shape, Work};
use crate::report::{MIB, Table, grouped, mebibytes, row, verdict};
use crate::rig;
use crate::rig::site::{self, Site};

pub fn run() -> Result<Table> {
    let mut table = Table::new(&["Slots", "At the start", "After using every slot", "Target", "Met"]);
    let nodes: Vec<_> = (0..1000).map(|_| rig::node(2, &[])).collect();
    for slots in [100, 1000] {
        let pool = site::pool("main", "", &rig::addresses(&nodes[..slots]));
        let site = Site::publish(vec![site::cluster("main")], vec![pool])?;
        let router = site.router("main");
        let (fresh, keys) = (rig::resident_bytes(&router)?, slots as u64 * 20);
        fill(router.address, Shape::SMALL, keys)?;
        closed::run(router.address, Work { keys: Keys::Random(keys), ..Work::MULTI }, Until::Items(keys))?;
        let used = rig::resident_bytes(&router)?;
        let met = verdict(fresh.max(used) < 30.0 * MIB);
        table.add(row![grouped(slots as f64), mebibytes(fresh), mebibytes(used), "under 30 MiB", met]);
    }
    Ok(table)
}

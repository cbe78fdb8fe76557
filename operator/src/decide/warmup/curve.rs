//! The cold cluster's own hit rate over time, and whether it has levelled off.

use std::time::Duration;

use cistern_crds::{Mark, MicroTime, WarmupStatus};
use cistern_servermap::Reads;
use xxhash_rust::xxh3::xxh3_64;

use crate::model::{Observed, age};

const FIRST_WINDOW: u32 = 3;
/// A window with fewer reads goes on, so an idle cluster adds nothing to its curve.
const LEAST_READS: u64 = 100;
const LEAST_WINDOWS: usize = 6;
const MOST_WINDOWS: usize = 60;
/// A gain of under this many points from the middle third of the curve to the last is level. Thirds grow with the
/// warm-up, so a large cluster that gains slowly is not taken for a warm one.
const LEVEL: f64 = 1.0;
/// As a percentage of reads.
const FEW_BORROWED: f64 = 2.0;
/// Windows are this long after 12 minutes of traffic.
const LONG_WINDOW: u32 = 24;

fn percent(part: u64, whole: u64) -> f64 {
    (part as f64 * 1000.0 / whole.max(1) as f64).round().min(1000.0) / 10.0
}

fn read_counters(cluster: &str, source: &str, observed: &Observed) -> Option<Mark> {
    let routers = &observed.current_etcd()?.live.routers;
    let mut counted = String::new();
    let mut total = |name: &str| {
        let reports = routers
            .iter()
            .filter(|(_, router)| router.cluster == name)
            .filter_map(|(id, router)| Some((id, router.reads?)));
        reports.fold(Reads::default(), |sum, (id, reads)| {
            counted += &id.to_string();
            Reads {
                total: sum.total + reads.total,
                hits: sum.hits + reads.hits,
                borrowed: sum.borrowed + reads.borrowed,
            }
        })
    };
    let (own, theirs) = (total(cluster), total(source));
    Some(Mark {
        at: MicroTime(observed.now),
        routers: format!("{:08x}", xxh3_64(counted.as_bytes()) as u32),
        reads: own.total,
        hits: own.hits,
        borrowed: own.borrowed,
        source_reads: theirs.total,
        source_hits: theirs.hits,
    })
}

/// Closes the present window, if it is time to.
pub fn extend(status: &mut WarmupStatus, cluster: &str, source: &str, observed: &Observed) {
    let Some(now) = read_counters(cluster, source, observed) else { return };
    let window = *status.window_seconds.get_or_insert(FIRST_WINDOW);
    // Sums over different routers cannot be compared.
    let Some(then) = status.mark.as_ref().filter(|then| then.routers == now.routers) else {
        status.mark = Some(now);
        return;
    };
    let gain = |counter: fn(&Mark) -> u64| counter(&now).saturating_sub(counter(then));
    let (reads, borrowed, source_reads) =
        (gain(|mark| mark.reads), gain(|mark| mark.borrowed), gain(|mark| mark.source_reads));
    if reads < LEAST_READS || age(observed.now, Some(&then.at)) < Duration::from_secs(window.into()) {
        return;
    }
    let own = percent(gain(|mark| mark.hits).saturating_sub(borrowed), reads);
    (status.hit_percent, status.borrowed_percent) = (Some(own), Some(percent(borrowed, reads)));
    if source_reads > 0 {
        status.source_hit_percent = Some(percent(gain(|mark| mark.source_hits), source_reads));
    }
    status.history.push(own);
    if status.history.len() >= MOST_WINDOWS {
        status.history = status.history.chunks(2).map(|pair| (mean(pair) * 10.0).round() / 10.0).collect();
        status.window_seconds = Some(window * 2);
    }
    status.mark = Some(now);
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// While the sibling gives many hits, a flat curve may only be a slow one, and ending would hand those reads to the
/// database. It is then believed only after many minutes, and never if the sibling gives most.
pub fn has_levelled_off(status: &WarmupStatus) -> bool {
    let third = status.history.len() / 3;
    let mut thirds = status.history.rchunks(third.max(1)).map(mean);
    status.history.len() >= LEAST_WINDOWS
        && (status.borrowed_percent <= Some(FEW_BORROWED)
            || (status.window_seconds >= Some(LONG_WINDOW) && status.hit_percent >= status.borrowed_percent))
        && thirds.next().zip(thirds.next()).is_some_and(|(last, middle)| last - middle < LEVEL)
}

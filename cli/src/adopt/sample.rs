//! Samples one old server's keys, in the best way that it offers.

use std::time::Duration;

use percent_encoding::percent_decode;
use tokio::time::{Instant, sleep, timeout};

use super::stats::Stats;
use super::wire::{Fault, Wire, excerpt};

/// memcached has one crawler, and may be using it to free expired items.
const BUSY_FOR: Duration = Duration::from_secs(10);
const BUSY_RETRY: Duration = Duration::from_millis(200);
/// For the whole sample. What has come by then is kept.
const TIMEOUT: Duration = Duration::from_secs(30);
const LAST_SLAB_CLASS: u32 = 63;

#[derive(Default)]
pub struct Sample {
    pub keys: Vec<Vec<u8>>,
    /// Why it has no `lru_crawler metadump`, which the routers' bulk copy needs.
    pub no_dump: Option<String>,
    /// Why there may be fewer keys than it could have given.
    pub trouble: Option<String>,
}

impl Sample {
    pub fn refused(cause: &str) -> Self {
        Self { keys: Vec::new(), no_dump: Some(cause.to_owned()), trouble: Some(cause.to_owned()) }
    }
}

/// It takes the connection, since closing that is the only way to stop a dump of a large server.
pub async fn take(mut wire: Wire, stats: &Stats, most: usize) -> Sample {
    let mut sample = Sample::default();
    match timeout(TIMEOUT, list(&mut wire, is_crawling(stats), most, &mut sample)).await {
        Ok(Ok(())) => {}
        Ok(Err(fault)) => sample.trouble = Some(format!("it {fault}")),
        Err(_) => sample.trouble = Some(format!("it took over {} s", TIMEOUT.as_secs())),
    }
    // A dump by slab class can show an item twice, if it is used meanwhile.
    sample.keys.sort();
    sample.keys.dedup();
    sample
}

fn is_crawling(stats: &Stats) -> bool {
    stats.says("lru_crawler_running", "1")
}

async fn list(wire: &mut Wire, mut is_in_use: bool, most: usize, sample: &mut Sample) -> Result<(), Fault> {
    // A second dump would stall one of the server's workers, and that one's clients, until the first has been read.
    let began = Instant::now();
    while is_in_use && began.elapsed() < BUSY_FOR {
        sleep(BUSY_RETRY).await;
        is_in_use = is_crawling(&Stats::ask(wire, "stats").await?);
    }
    if is_in_use {
        sample.trouble = Some("its crawler is in use".to_owned());
        return list_slabs(wire, most, &mut sample.keys).await;
    }
    // The start of the hash table is a fair sample. `all`, which older releases need, starts with the smallest items.
    let mut line = begin_dump(wire, "hash").await?;
    if !is_dump(&line) && !is_busy(&line) {
        line = begin_dump(wire, "all").await?;
    }
    if is_dump(&line) {
        while let Some(entry) = line.strip_prefix(b"key=") {
            sample.keys.push(percent_decode(first_word(entry)).collect());
            if sample.keys.len() >= most {
                break;
            }
            line = wire.line().await?;
        }
        return Ok(());
    }
    let refusal = format!("it answers `lru_crawler metadump` with \"{}\"", excerpt(&line));
    sample.no_dump = (!is_busy(&line)).then(|| refusal.clone());
    list_slabs(wire, most, &mut sample.keys).await?;
    sample.trouble = sample.keys.is_empty().then_some(refusal);
    Ok(())
}

/// Returns the first line.
async fn begin_dump(wire: &mut Wire, what: &str) -> Result<Vec<u8>, Fault> {
    let began = Instant::now();
    loop {
        match wire.ask(&format!("lru_crawler metadump {what}")).await? {
            line if is_busy(&line) && began.elapsed() < BUSY_FOR => sleep(BUSY_RETRY).await,
            line if line == b"OK" => return wire.line().await,
            line => return Ok(line),
        }
    }
}

fn is_dump(line: &[u8]) -> bool {
    line.starts_with(b"key=") || line == b"END"
}

/// The second is said while the hash table grows.
fn is_busy(line: &[u8]) -> bool {
    line.starts_with(b"BUSY") || line.starts_with(b"ERROR locked")
}

async fn list_slabs(wire: &mut Wire, most: usize, keys: &mut Vec<Vec<u8>>) -> Result<(), Fault> {
    for class in 1..=LAST_SLAB_CLASS {
        let mut line = wire.ask(&format!("stats cachedump {class} {}", most - keys.len())).await?;
        while let Some(entry) = line.strip_prefix(b"ITEM ") {
            keys.push(first_word(entry).to_vec());
            if keys.len() >= most {
                return Ok(());
            }
            line = wire.line().await?;
        }
        if line != b"END" {
            break;
        }
    }
    Ok(())
}

fn first_word(text: &[u8]) -> &[u8] {
    text.split(|byte| *byte == b' ').next().unwrap_or_default()
}

//! What transparent leases save the database and cost the readers, as fills get slower.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use cistern_harness::Server;

use crate::report::{Table, row};
use crate::rig;

const FILLS_MS: [u64; 7] = [5, 20, 60, 100, 250, 1000, 15_000];
const READERS: usize = 100;
/// Each reader thinks for this long on average between its reads.
const THINKING: Duration = Duration::from_millis(20);
const MODES: [&[&str]; 3] = [&[], &["--transparent-leases"], &["--transparent-leases", "--lease-wait=1500ms"]];

pub fn run() -> Result<Table> {
    let mut table = Table::new(&["Fill", "Reads, off", "On", "On, 1.5 s wait", "p99, off", "On", "On, 1.5 s wait"]);
    for fill in FILLS_MS.map(Duration::from_millis) {
        let [off, on, patient] = MODES.map(|flags| herd(fill, flags));
        let [reads, p99] = [
            [off, on, patient].map(|(reads, _)| format!("{reads:.1}")),
            [off, on, patient].map(|(_, p99)| format!("{:.1} ms", p99.as_secs_f64() * 1e3)),
        ];
        table.add([row![format!("{} ms", fill.as_millis())], reads.into(), p99.into()].concat());
    }
    Ok(table)
}

/// The database reads for each delete of one hot key, and the 99th percentile of the time that a get takes.
fn herd(fill: Duration, flags: &[&str]) -> (f64, Duration) {
    let node = rig::node(8, &[]);
    let router = Server::standalone_router(&[node.address], &[], flags);
    // Every fill that a delete causes has landed before the next delete.
    let period = (fill * 2 + Duration::from_millis(300)).min(fill + Duration::from_secs(3));
    let deletes = (Duration::from_secs(4).div_duration_f64(period) as u32).max(2);
    let mut writer = router.client();
    assert_eq!(writer.set("hot", "row"), "STORED");
    let started = Instant::now();
    let reader = || {
        let (mut client, mut reads, mut times) = (router.client(), 0, Vec::new());
        while started.elapsed() < period * deletes {
            thread::sleep(THINKING.mul_f64(fastrand::f64() * 2.0));
            let asked = Instant::now();
            let is_hit = client.get("hot").is_some();
            times.push(asked.elapsed());
            if !is_hit {
                reads += 1;
                thread::sleep(fill);
                assert_eq!(client.set("hot", &format!("read at {asked:?}")), "STORED");
            }
        }
        (reads, times)
    };
    let (reads, times): (Vec<u32>, Vec<_>) = thread::scope(|scope| {
        let readers: Vec<_> = (0..READERS).map(|_| scope.spawn(reader)).collect();
        for number in 0..deletes {
            thread::sleep((period * number + THINKING * 3).saturating_sub(started.elapsed()));
            assert_eq!(writer.ask("delete hot"), "DELETED", "the key has not settled since the last delete");
        }
        readers.into_iter().map(|reader| reader.join().expect("a reader does not panic")).unzip()
    });
    let mut times = times.concat();
    times.sort();
    (f64::from(reads.iter().sum::<u32>()) / f64::from(deletes), times[times.len() * 99 / 100])
}

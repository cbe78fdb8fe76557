use cistern_process::admin::Observable;
use cistern_process::metrics::{Family, Snapshot};

use super::Status;
use super::cluster::LATENCY_BOUNDS;

impl Observable for Status {
    /// A cluster that is down does not count, since the others are being served.
    fn unready(&self) -> Option<String> {
        let state = self.0.lock();
        let starting = || (!state.started).then(|| "starting".to_owned());
        state.database_problem().or_else(|| state.store_problem.clone()).or_else(starting)
    }

    fn metrics(&self) -> Vec<Family> {
        let mut out = Snapshot::new("cistern_invalidator");
        out.gauge(
            "ready",
            "Whether it is following the log and saving its checkpoint",
            self.unready().is_none().into(),
        );
        let state = self.0.lock();
        let (mut latencies, mut sum) = (LATENCY_BOUNDS.map(|bound| (bound, 0)), 0.0);
        for (name, cluster) in &state.clusters {
            let label = ("cluster", name.as_str());
            let lag = state.lag_of(cluster).as_secs_f64();
            out.labelled_gauge("lag_seconds", "Age of the oldest commit not yet acknowledged", &[label], lag);
            cluster.update(|cluster| {
                for (metric, help, value) in [
                    ("deletes_total", "Deletes acknowledged", cluster.deletes),
                    ("batches_total", "Batches that a router answered", cluster.batches),
                    ("retries_total", "Attempts to deliver a batch that failed", cluster.retries),
                    ("gaps_total", "Changes whose keys could not be worked out", cluster.gaps),
                ] {
                    out.labelled_counter(metric, help, &[label], value);
                }
                for (result, count) in ["absent", "gone", "remained"].into_iter().zip(cluster.samples) {
                    out.labelled_counter(
                        "samples_total",
                        "Deletes that were checked",
                        &[label, ("result", result)],
                        count,
                    );
                }
                latencies.iter_mut().zip(cluster.latencies).for_each(|((_, total), count)| *total += count);
                sum += cluster.latency_sum;
            });
        }
        out.histogram("sample_latency_seconds", "From reading a commit to seeing its key gone", latencies, sum);
        out.finish()
    }
}

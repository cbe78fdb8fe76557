//! Turns plain counters into Prometheus metrics at scrape time, so that the data path never touches a registry.

pub use prometheus::proto::MetricFamily as Family;
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricType};

pub struct Snapshot {
    prefix: &'static str,
    families: Vec<Family>,
}

pub type Labels<'a> = &'a [(&'a str, &'a str)];

impl Snapshot {
    pub fn new(prefix: &'static str) -> Self {
        Self { prefix, families: Vec::new() }
    }

    pub fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.labelled_counter(name, help, &[], value);
    }

    /// One counter for each value of `label`.
    pub fn counters<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'a str, u64)>,
    ) {
        for (text, value) in values {
            self.labelled_counter(name, help, &[(label, text)], value);
        }
    }

    pub fn labelled_counter(&mut self, name: &str, help: &str, labels: Labels<'_>, value: u64) {
        let mut counter = Counter::default();
        counter.set_value(value as f64);
        self.add(name, help, MetricType::COUNTER, labels, |metric| metric.set_counter(counter));
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: f64) {
        self.labelled_gauge(name, help, &[], value);
    }

    pub fn labelled_gauge(&mut self, name: &str, help: &str, labels: Labels<'_>, value: f64) {
        let mut gauge = Gauge::default();
        gauge.set_value(value);
        self.add(name, help, MetricType::GAUGE, labels, |metric| metric.set_gauge(gauge));
    }

    /// `buckets` are upper bounds in rising order, each with the count of its own samples alone.
    pub fn histogram(&mut self, name: &str, help: &str, buckets: impl IntoIterator<Item = (f64, u64)>, sum: f64) {
        let mut total = 0;
        let cumulate = |(bound, count): (f64, u64)| {
            total += count;
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(total);
            bound.is_finite().then_some(bucket)
        };
        let mut histogram = Histogram::default();
        histogram.set_bucket(buckets.into_iter().filter_map(cumulate).collect());
        histogram.set_sample_count(total);
        histogram.set_sample_sum(sum);
        self.add(name, help, MetricType::HISTOGRAM, &[], |metric| metric.set_histogram(histogram));
    }

    fn add(&mut self, name: &str, help: &str, kind: MetricType, labels: Labels<'_>, fill: impl FnOnce(&mut Metric)) {
        let pair = |(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name((*name).to_owned());
            pair.set_value((*value).to_owned());
            pair
        };
        let mut metric = Metric::from_label(labels.iter().map(pair).collect());
        fill(&mut metric);
        let name = format!("{}_{name}", self.prefix);
        let index = self.families.iter().position(|family| family.name() == name).unwrap_or_else(|| {
            let mut family = Family::default();
            family.set_name(name);
            family.set_help(help.to_owned());
            family.set_field_type(kind);
            self.families.push(family);
            self.families.len() - 1
        });
        self.families[index].mut_metric().push(metric);
    }

    pub fn finish(self) -> Vec<Family> {
        self.families
    }
}

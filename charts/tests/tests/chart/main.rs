//! The chart, rendered by Helm, and its alerts and dashboard, run by Prometheus. Nothing here needs Kubernetes.

mod alerts;
mod helm;
mod install;
mod monitoring;
mod network_policy;
mod prometheus;
mod queries;

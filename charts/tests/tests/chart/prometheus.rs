//! A real Prometheus that labels its targets by the rules of the chart's PodMonitors.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use cistern_harness::{Server, eventually, free_address, tool};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::helm::{Release, items, selects};

/// A process that stands where a pod would.
pub struct Target {
    pub admin: SocketAddr,
    pub namespace: &'static str,
    pub labels: Value,
}

impl Target {
    /// `namespace` and `pod` are the Prometheus Operator's labels, and the rest are those of service discovery.
    fn discovered(&self) -> Value {
        let mut labels = json!({ "namespace": self.namespace, "pod": self.admin });
        for (name, value) in self.labels.as_object().unwrap() {
            labels[format!("__meta_kubernetes_pod_label_{}", name.replace(['.', '/', '-'], "_"))] = value.clone();
        }
        json!({ "targets": [self.admin], "labels": labels })
    }
}

pub struct Prometheus {
    server: Server,
    _folder: TempDir,
}

impl Prometheus {
    pub fn start(release: &Release, targets: &[Target]) -> Self {
        let job = |monitor: &Value| {
            let spec = &monitor["spec"];
            let own = targets.iter().filter(|target| selects(&spec["selector"], &target.labels));
            let rules = items(&spec["podMetricsEndpoints"][0]["relabelings"]).iter().map(|rule| {
                json!({
                    "action": rule["action"], "source_labels": rule["sourceLabels"],
                    "target_label": rule["targetLabel"], "replacement": rule["replacement"],
                })
            });
            json!({
                "job_name": monitor["metadata"]["name"],
                "static_configs": Vec::from_iter(own.map(Target::discovered)),
                "relabel_configs": Vec::from_iter(rules),
            })
        };
        let jobs = Vec::from_iter(release.all("PodMonitor").into_iter().map(job));
        let (address, folder) = (free_address(), TempDir::new().unwrap());
        let config = json!({ "global": { "scrape_interval": "1s" }, "scrape_configs": jobs });
        std::fs::write(folder.path().join("config"), config.to_string()).unwrap();
        let arguments = [
            format!("--config.file={}/config", folder.path().display()),
            format!("--storage.tsdb.path={}/data", folder.path().display()),
            format!("--web.listen-address={address}"),
        ];
        let prometheus = Self { server: Server::start(address, tool("prometheus"), arguments), _folder: folder };
        eventually("Prometheus is ready", || prometheus.get("/-/ready").0.then_some(()));
        prometheus
    }

    /// Whether the request succeeded, and the body of its answer.
    fn get(&self, path: &str) -> (bool, String) {
        let (mut stream, mut response) = (TcpStream::connect(self.server.address).unwrap(), String::new());
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        (response.starts_with("HTTP/1.0 200"), response.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    /// The values of a query now, without NaN, which a panel does not draw. Panics if the query is refused.
    pub fn values(&self, query: &str) -> Vec<f64> {
        let escaped: String = query.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let (accepted, body) = self.get(&format!("/api/v1/query?query={escaped}"));
        assert!(accepted, "{query} gave {body}");
        let answer: Value = serde_json::from_str(&body).unwrap();
        let values = items(&answer["data"]["result"]).iter().map(|series| series["value"][1].as_str()?.parse().ok());
        values.map(Option::unwrap).filter(|value: &f64| value.is_finite()).collect()
    }
}

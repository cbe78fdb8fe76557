//! One test's namespace. It enforces the `restricted` Pod Security level, and is deleted with its handle.

use std::fmt::Debug;
use std::fs;
use std::time::{Duration, Instant};

use cistern_crds::{Condition, FrontendCluster, Pool, PoolStatus, Slot, SlotState};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::api::events::v1::Event;
use kube::api::ListParams;
use kube::{Api, Resource};
use serde::de::DeserializeOwned;

use crate::{Cluster, SYSTEM, repository};

const POLL: Duration = Duration::from_millis(100);
/// For whatever has no figure to meet.
const PATIENCE: u64 = 90;
const EVENTS_SHOWN: usize = 8;

/// Waits for `check` to give a value, and fails unless it does within `seconds` of `since`. It prints the time taken.
#[track_caller]
pub fn within<T>(seconds: u64, since: Instant, what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    loop {
        let asked = since.elapsed();
        let value = check();
        assert!(asked <= Duration::from_secs(seconds), "it took over {seconds} s until {what}");
        match value {
            Some(value) if seconds == PATIENCE => return value,
            Some(value) => {
                eprintln!("{:.1} s (at most {seconds}) until {what}", asked.as_secs_f64());
                return value;
            }
            None => std::thread::sleep(POLL),
        }
    }
}

/// A resource's condition, if it describes the present spec.
pub fn condition(resource: &(impl Resource + serde::Serialize), kind: &str) -> Option<Condition> {
    let json = serde_json::to_value(resource).expect("a resource is JSON");
    let conditions: Vec<Condition> = serde_json::from_value(json["status"]["conditions"].clone()).ok()?;
    conditions.into_iter().find(|found| found.type_ == kind && found.observed_generation == resource.meta().generation)
}

pub struct Namespace {
    pub name: String,
    pub cluster: &'static Cluster,
    kept: bool,
}

impl Namespace {
    pub fn new(purpose: &str) -> Self {
        let mut namespace = Self::existing(&format!("e2e-{purpose}-{:04x}", fastrand::u16(..)));
        let labels = r#"{"pod-security.kubernetes.io/enforce": "restricted", "cistern.dev/e2e": "true"}"#;
        namespace.apply(&format!(
            "{{apiVersion: v1, kind: Namespace, metadata: {{name: {}, labels: {labels}}}}}",
            namespace.name
        ));
        namespace.kept = false;
        namespace
    }

    /// One that is not deleted afterwards.
    pub fn existing(name: &str) -> Self {
        Self { name: name.to_owned(), cluster: Cluster::get(), kept: true }
    }

    pub fn try_kubectl(&self, arguments: &[&str], input: &str) -> Result<String, String> {
        self.cluster.try_kubectl(&[&["--namespace", &self.name], arguments].concat(), input)
    }

    #[track_caller]
    pub fn kubectl(&self, arguments: &[&str]) -> String {
        self.try_kubectl(arguments, "").unwrap_or_else(|error| panic!("{error}"))
    }

    #[track_caller]
    pub fn apply(&self, yaml: &str) {
        self.try_kubectl(&["apply", "--filename=-"], yaml).unwrap_or_else(|error| panic!("{error}"));
    }

    pub fn apply_example(&self, name: &str) {
        self.apply(&fs::read_to_string(repository().join("examples").join(name)).expect("the example exists"));
    }

    /// Merges YAML into the spec of `KIND/NAME`.
    pub fn patch(&self, resource: &str, spec: &str) {
        self.kubectl(&["patch", resource, "--type=merge", "--patch", &format!("spec: {{{spec}}}")]);
    }

    #[track_caller]
    pub fn eventually<T>(&self, what: &str, check: impl FnMut() -> Option<T>) -> T {
        within(PATIENCE, Instant::now(), what, check)
    }

    pub fn api<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        Api::namespaced(self.cluster.client.clone(), &self.name)
    }

    pub fn list<K>(&self, selector: &str) -> Vec<K>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + DeserializeOwned + Debug,
    {
        self.cluster
            .runtime
            .block_on(self.api().list(&ListParams::default().labels(selector)))
            .expect("the API server lists")
            .items
    }

    pub fn get<K>(&self, name: &str) -> Option<K>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + DeserializeOwned + Debug,
    {
        self.cluster.runtime.block_on(self.api().get_opt(name)).expect("the API server answers")
    }

    /// The pods that are not being deleted.
    pub fn pods(&self, selector: &str) -> Vec<Pod> {
        self.list::<Pod>(selector).into_iter().filter(|pod| pod.metadata.deletion_timestamp.is_none()).collect()
    }

    pub fn pool(&self, name: &str) -> PoolStatus {
        self.get::<Pool>(name).and_then(|pool| pool.status).unwrap_or_default()
    }

    pub fn slot(&self, pool: &str, number: usize) -> Slot {
        self.pool(pool).slots.swap_remove(number)
    }

    pub fn slot_is(&self, pool: &str, number: usize, state: SlotState) -> Option<Slot> {
        Some(self.slot(pool, number)).filter(|slot| slot.state == state)
    }

    pub fn machine_of(&self, pod: &str) -> String {
        self.get::<Pod>(pod).and_then(|pod| pod.spec?.node_name).expect("the pod has been scheduled")
    }

    /// Waits for a condition to have this reason, and returns its message.
    #[track_caller]
    pub fn await_reason<K>(&self, name: &str, kind: &str, reason: &str) -> String
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
            + Clone
            + DeserializeOwned
            + Debug
            + serde::Serialize,
    {
        let what = format!("condition {kind} of {name} has the reason {reason}");
        self.eventually(&what, || condition(&self.get::<K>(name)?, kind).filter(|found| found.reason == reason)).message
    }

    /// Whether every pool and cluster is ready as its spec now stands.
    pub fn is_ready(&self) -> Option<()> {
        let pools = self.list::<Pool>("").into_iter().map(|pool| condition(&pool, "Ready"));
        let clusters = self.list::<FrontendCluster>("").into_iter().map(|cluster| condition(&cluster, "Ready"));
        pools.chain(clusters).all(|ready| ready.is_some_and(|ready| ready.status == "True")).then_some(())
    }

    #[track_caller]
    pub fn await_ready(&self) {
        self.eventually("everything is ready", || self.is_ready());
    }

    /// The Events that the operator has posted.
    pub fn operators_events(&self) -> Vec<Event> {
        let mut events = self.list::<Event>("");
        events.retain(|event| event.reporting_controller.as_deref() == Some("cistern.dev/operator"));
        events
    }

    /// The reason and the note of each Event about a resource, oldest first.
    pub fn events(&self, about: &str) -> Vec<(String, String)> {
        let mut events = self.operators_events();
        events
            .retain(|event| event.regarding.as_ref().is_some_and(|regarding| regarding.name.as_deref() == Some(about)));
        events.sort_by_key(|event| event.event_time.clone());
        events.into_iter().map(|event| (event.reason.unwrap_or_default(), event.note.unwrap_or_default())).collect()
    }

    fn save_evidence(&self) -> std::io::Result<()> {
        let folder = repository().join("e2e/artifacts").join(&self.name);
        fs::create_dir_all(&folder)?;
        let save = |file: String, namespace: &str, arguments: &[&str]| {
            let text = self.cluster.try_kubectl(&[&["--namespace", namespace], arguments].concat(), "");
            fs::write(folder.join(file), text.unwrap_or_else(|error| error))
        };
        save("resources.yaml".into(), &self.name, &["get", "cistern,pods,deployments,services", "-o=yaml"])?;
        for namespace in [&self.name, SYSTEM] {
            save(format!("{namespace}.events"), namespace, &["events"])?;
            let pods = self
                .cluster
                .try_kubectl(&["get", "pods", "-n", namespace, "-o=jsonpath={.items[*].metadata.name}"], "");
            for pod in pods.unwrap_or_default().split_whitespace() {
                save(format!("{pod}.log"), namespace, &["logs", pod, "--tail=2000", "--request-timeout=5s"])?;
            }
        }
        eprintln!("Logs and Events are in {}", folder.display());
        // Where CI keeps only the end of the output, this is all that there will be, and it must not bury the panic.
        let told = self.try_kubectl(&["events"], "").unwrap_or_default();
        let routine = ["ChangeStarted", "connection refused", "statuscode: 503", "NoPods", "ReplicaSet"];
        let telling = |line: &&str| {
            (!line.contains(" Pod/") || line.contains("Warning")) && !routine.iter().any(|text| line.contains(text))
        };
        let lines = Vec::from_iter(told.lines().filter(telling));
        for line in &lines[lines.len().saturating_sub(EVENTS_SHOWN)..] {
            eprintln!("{}", Vec::from_iter(line.split_whitespace()).join(" "));
        }
        Ok(())
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.save_evidence().unwrap_or_else(|error| eprintln!("cannot save logs and Events: {error}"));
        }
        if !self.kept {
            let _ = self.cluster.try_kubectl(&["delete", "namespace", &self.name, "--wait=false"], "");
        }
    }
}

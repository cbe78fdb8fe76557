//! Cistern on a real cluster, installed through its chart. Each test has a namespace of its own.
//!
//! Most tests run side by side. Those that disturb the operator, etcd or a whole machine run alone, and so do
//! those with a time to meet.

mod adoption;
mod control_plane;
mod database;
mod drains;
mod failover;
mod items;
mod long;
mod machines;
mod manifests;
mod neighbours;
mod planned;
mod plugin;
mod pools;
mod postgres;
mod remediation;
mod security;
mod siblings;

use std::sync::{Once, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use cistern_e2e::{Cluster, Form, Namespace, SYSTEM};

const MAIN: &str = "west-a-main";
const ROUTERS: &str = "app.kubernetes.io/component=router";

static CLUSTER: RwLock<()> = RwLock::new(());

/// `make up` has installed the chart in the project's own cluster, and nothing has in an external one.
fn install_once() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        if std::env::var_os("CISTERN_E2E_EXTERNAL").is_some() {
            Cluster::get().install(Form::HighlyAvailable, &[]);
        }
    });
}

fn together() -> RwLockReadGuard<'static, ()> {
    install_once();
    CLUSTER.read().unwrap_or_else(PoisonError::into_inner)
}

fn alone() -> RwLockWriteGuard<'static, ()> {
    install_once();
    let guard = CLUSTER.write().unwrap_or_else(PoisonError::into_inner);
    Cluster::get().kubectl(&["delete", "namespaces", "--selector=cistern.dev/e2e", "--timeout=120s"]);
    guard
}

fn await_control_plane() {
    let system = Namespace::existing(SYSTEM);
    let is_ready = || system.try_kubectl(&["wait", "--for=condition=Ready", "pods", "--all", "--timeout=5s"], "").ok();
    cistern_e2e::within(150, std::time::Instant::now(), "the operator and etcd are ready", is_ready);
}

/// A namespace with examples/small.yaml ready in it.
fn small(purpose: &str) -> Namespace {
    let namespace = Namespace::new(purpose);
    namespace.apply_example("small.yaml");
    namespace.await_ready();
    namespace
}

/// One manifest, from YAML in flow style.
fn manifest(kind: &str, name: &str, spec: &str) -> String {
    format!("---\n{{apiVersion: cistern.dev/v1alpha1, kind: {kind}, metadata: {{name: {name}}}, spec: {{{spec}}}}}\n")
}

/// The first of `PREFIX0`, `PREFIX1` and so on that a router sends to this slot.
fn key_in(client: &mut cistern_harness::Client, prefix: &str, pool: &str, slot: usize) -> String {
    let mut keys = (0..1000).map(|number| format!("{prefix}{number}"));
    keys.find(|key| client.list(&format!("cistern route {key}"))[0].contains(&format!("pool={pool} slot={slot} ")))
        .expect("a key for the slot")
}

/// What a router makes of a key's first slot: `serving`, `down`, `owed` or `unreachable`.
fn state_at(client: &mut cistern_harness::Client, key: &str) -> String {
    let route = client.list(&format!("cistern route {key}")).swap_remove(0);
    route.split(' ').find_map(|word| word.strip_prefix("state=")).expect("a state").to_owned()
}

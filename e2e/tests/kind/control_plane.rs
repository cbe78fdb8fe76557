//! The operator and etcd themselves.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use base64::{Engine, prelude::BASE64_STANDARD};
use cistern_crds::SlotState;
use cistern_e2e::{Cluster, Form, Namespace, SYSTEM, within};
use kube::ResourceExt;
use serde_json::{Value, json};

use crate::{MAIN, alone, small};

/// One call to etcd's JSON gateway.
pub fn etcd_call(etcd: SocketAddr, path: &str, token: &str, body: &Value) -> Value {
    let (mut stream, body, mut reply) =
        (TcpStream::connect(etcd).expect("etcd listens"), body.to_string(), String::new());
    let authorization = if token.is_empty() { String::new() } else { format!("Authorization: {token}\r\n") };
    write!(stream, "POST /v3/{path} HTTP/1.0\r\n{authorization}Content-Length: {}\r\n\r\n{body}", body.len())
        .expect("etcd takes the call");
    stream.read_to_string(&mut reply).expect("etcd answers");
    serde_json::from_str(reply.split_once("\r\n\r\n").expect("a body").1).expect("JSON")
}

pub fn secret(namespace: &str, name: &str, key: &str) -> String {
    let encoded =
        Cluster::get().kubectl(&["get", "-n", namespace, "secret", name, &format!("-o=jsonpath={{.data.{key}}}")]);
    String::from_utf8(BASE64_STANDARD.decode(encoded).expect("base64")).expect("text")
}

pub fn etcd_token(etcd: SocketAddr, user: &str, password: &str) -> String {
    let reply = etcd_call(etcd, "auth/authenticate", "", &json!({ "name": user, "password": password }));
    reply["token"].as_str().unwrap_or_else(|| panic!("{reply}")).to_owned()
}

pub fn range_of(namespace: &str) -> Value {
    json!({ "key": BASE64_STANDARD.encode(format!("/cistern/v1/{namespace}/")), "range_end": BASE64_STANDARD.encode(format!("/cistern/v1/{namespace}0")) })
}

fn read_as_root(etcd: SocketAddr, namespace: &str) -> Value {
    etcd_call(
        etcd,
        "kv/range",
        &etcd_token(etcd, "root", &secret(SYSTEM, "cistern-operator", "etcd-password")),
        &range_of(namespace),
    )
}

pub fn etcd_keys(etcd: SocketAddr, namespace: &str) -> usize {
    read_as_root(etcd, namespace)["kvs"].as_array().map_or(0, Vec::len)
}

/// Counts of writes, by what was written.
type Writes = BTreeMap<String, u64>;

/// The API server's counts of writes to what the operator can write, even those that changed nothing.
fn writes_to_kubernetes() -> Writes {
    let kinds =
        ["cistern.dev", "\"deployments\"", "\"pods\"", "\"services\"", "\"secrets\"", "\"poddisruptionbudgets\""];
    let verbs = ["POST", "PUT", "PATCH", "APPLY", "DELETE"].map(|verb| format!("verb=\"{verb}\""));
    let metrics = Cluster::get().kubectl(&["get", "--raw=/metrics"]);
    let counts = metrics.lines().filter(|line| line.starts_with("apiserver_request_total{"));
    // Kubelets and Kubernetes' own controllers write the statuses of pods, Deployments and budgets.
    let own = counts.filter(|line| line.contains("cistern.dev") || line.contains("subresource=\"\""));
    own.filter(|line| kinds.iter().any(|kind| line.contains(kind)) && verbs.iter().any(|verb| line.contains(verb)))
        .map(|line| line.rsplit_once(' ').expect("a series and its count"))
        .map(|(series, count)| (series.to_owned(), count.parse().expect("a count")))
        .collect()
}

/// What is written to Kubernetes and to etcd in the next `seconds`.
fn writes_in(seconds: u64, namespace: &Namespace, etcd: SocketAddr) -> Writes {
    let so_far = || {
        // The scheduler writes Events too, minutes after their cause, so the operator's are counted by listing them.
        let events = namespace.operators_events().len() as u64;
        let revision =
            read_as_root(etcd, &namespace.name)["header"]["revision"].as_str().and_then(|it| it.parse().ok());
        let mut writes = writes_to_kubernetes();
        writes.extend([("Events".into(), events), ("etcd".into(), revision.expect("a revision"))]);
        writes
    };
    let before = so_far();
    std::thread::sleep(Duration::from_secs(seconds));
    let mut writes = so_far();
    writes.iter_mut().for_each(|(what, count)| *count -= before.get(what).unwrap_or(&0));
    writes.retain(|_, count| *count > 0);
    writes
}

fn uids(namespace: &Namespace) -> Vec<(Option<String>, i32)> {
    let restarts = |pod: &k8s_openapi::api::core::v1::Pod| {
        pod.status.iter().flat_map(|status| status.container_statuses.iter().flatten()).map(|c| c.restart_count).sum()
    };
    namespace
        .pods("app.kubernetes.io/managed-by=cistern-operator")
        .iter()
        .map(|pod| (pod.uid(), restarts(pod)))
        .collect()
}

/// Puts the chart back as the other tests expect it.
pub struct Restore;

impl Drop for Restore {
    fn drop(&mut self) {
        Cluster::get().install(Form::HighlyAvailable, &[]);
    }
}

#[test]
fn the_default_chart_rests_without_writing_and_traffic_outlives_the_operator_and_etcd() {
    let (_cluster, _restore) = (alone(), Restore);
    let (namespace, system) = (Namespace::new("control"), Namespace::existing(SYSTEM));
    namespace.cluster.install(Form::Default, &[&format!("watchNamespaces={{{}}}", namespace.name)]);
    namespace.apply_example("small.yaml");
    namespace.await_ready();
    let traffic = namespace.start_traffic(&namespace.traffic_for("west-a"), None);
    let (mut client, _forward) = namespace.connect("west-a");
    let keys: Vec<_> = (0..100).map(|number| format!("kept:{number}")).collect();
    keys.iter().for_each(|key| assert_eq!(client.set(key, "warm"), "STORED"));
    let routes = |client: &mut cistern_harness::Client| {
        Vec::from_iter(keys.iter().map(|key| client.list(&format!("cistern route {key}"))))
    };
    let (before, pods) = (routes(&mut client), uids(&namespace));

    let etcd = system.forward("pod/cistern-etcd-0", 2379);
    system.eventually("the other form's pods are gone", || {
        (system.list::<k8s_openapi::api::core::v1::Pod>("").len() == 2).then_some(())
    });
    let rates = namespace.pool(MAIN).hit_percent;
    // Budgets and Events are written after the status that says Ready, and a kubelet may delete a pod that has gone.
    within(30, Instant::now(), "writes pause for 3 s", || {
        writes_in(3, &namespace, etcd.address).is_empty().then_some(())
    });
    let mut writes = writes_in(30, &namespace, etcd.address);
    // The hit rate of a cache that is still warming may move at each end of the wait.
    if namespace.pool(MAIN).hit_percent != rates {
        let is_status = |what: &str| what.contains("resource=\"pools\"") && what.contains("subresource=\"status\"");
        let statuses: u64 = writes.extract_if(.., |what, _| is_status(what)).map(|(_, count)| count).sum();
        assert!(statuses <= 2, "{statuses} writes of pools' statuses");
    }
    assert!(writes.is_empty(), "written at rest: {writes:#?}");

    let scale =
        |replicas| system.kubectl(&["scale", "deployment/cistern-operator", "statefulset/cistern-etcd", replicas]);
    let epoch = client.stat("map_epoch");
    scale("--replicas=0");
    system.kubectl(&["wait", "--for=delete", "pods", "--all", "--timeout=60s"]);
    traffic.after(3000);
    traffic.assert_flawless();

    // Its data was in an emptyDir, so etcd comes back empty.
    scale("--replicas=1");
    let refilled = namespace.eventually("routers have a map from the new etcd", || {
        Some(client.stat("map_epoch")).filter(|new| *new != epoch)
    });
    assert!(refilled > epoch);
    namespace.await_ready();
    assert_eq!((routes(&mut client), uids(&namespace)), (before, pods));
    keys.iter().for_each(|key| assert_eq!(client.get(key).as_deref(), Some("warm")));
    traffic.assert_flawless();
}

#[test]
fn a_standby_takes_over_mid_resize_and_upgrading_the_operator_restarts_nothing() {
    let (_cluster, _restore) = (alone(), Restore);
    let (namespace, system) = (small("leader"), Namespace::existing(SYSTEM));
    let traffic = namespace.start_traffic(&namespace.traffic_for("west-a"), None);
    let (client, _forward) = namespace.connect("west-a");
    let client = std::cell::RefCell::new(client);
    let epoch = || client.borrow_mut().stat("map_epoch");

    // The fence holds the resize until the leader is frozen. It wakes up afterwards, with a stale picture of the pool.
    let deposed = namespace.cluster.leader();
    namespace.patch(&format!("pool/{MAIN}"), "fenced: [0], nodes: 4");
    namespace.eventually("the resize starts", || namespace.pool(MAIN).change);
    let frozen = system.signal(&deposed, "stop");
    namespace.patch(&format!("pool/{MAIN}"), "fenced: []");
    within(15, frozen, "the standby leads", || (namespace.cluster.leader() != deposed).then_some(()));
    namespace.await_ready();
    let (settled, pods) = (epoch(), uids(&namespace));
    system.signal(&deposed, "cont");
    system.eventually("the old leader steps down", || {
        system.kubectl(&["logs", &deposed]).contains("no longer leading").then_some(())
    });
    traffic.assert_flawless();
    assert_eq!((epoch(), namespace.pool(MAIN).slots.len()), (settled, 4));

    let tag = namespace.cluster.image().rsplit_once(':').expect("a tag").1.to_owned();
    namespace.cluster.install(Form::HighlyAvailable, &[&format!("operator.image.tag={tag}-next")]);
    namespace.eventually("the new operator has published its first map", || (epoch() > settled).then_some(()));
    traffic.assert_flawless();
    assert_eq!(uids(&namespace), pods);
    assert!(namespace.pool(MAIN).slots.iter().all(|slot| slot.state == SlotState::Up));
}

//! Applying and deleting resources.

use cistern_crds::{FrontendCluster, Pool, Warmup};
use cistern_e2e::{Namespace, SYSTEM};

use crate::{manifest, together};

#[test]
fn a_wrong_value_is_refused_with_a_message_that_names_the_field() {
    let _cluster = together();
    let namespace = Namespace::new("refused");
    namespace.apply(&manifest("Pool", "existing", "type: Gutter, cluster: a"));
    let cases = [
        ("Pool", "p", "type: Wildcard, cluster: a, memory: 512m", "spec.memory"),
        ("Pool", "p", "type: Wildcard, cluster: a, memory: lots", "spec.memory"),
        ("Pool", "p", "type: Wildcard, cluster: a, nodes: 0", "spec.nodes"),
        ("Pool", "p", "type: Wildcard, cluster: a, node: 3", "spec.node"),
        ("Pool", "p", "type: Wildcard, cluster: a, maxTtl: 10s", "spec.maxTtl"),
        ("Pool", "p", "type: Wildcard, cluster: a, maxItemSize: 33Mi", "spec.maxItemSize"),
        ("Pool", "p", "type: Wildcard, cluster: a, prefixes: [x]", "spec.prefixes"),
        ("Pool", "p", "type: Wildcard", "spec.cluster"),
        ("Pool", "p", "type: Sideways, cluster: a", "spec.type"),
        ("Pool", "p", "type: Dedicated, cluster: a, prefixes: ['a b']", "spec.prefixes[0]"),
        ("Pool", "p", "type: Replicated, cluster: a, prefixes: [x]", "spec.replication"),
        ("Pool", "p", "type: Regional, cluster: a, prefixes: [x]", "spec.region"),
        ("Pool", "p", "type: Gutter, cluster: a, maxTtl: '10'", "spec.maxTtl"),
        ("Pool", "existing", "type: Wildcard, cluster: a", "spec.type"),
        ("Pool", "existing", "type: Gutter, cluster: b", "spec.cluster"),
        ("Pool", "existing", "type: Gutter, region: a", "spec.region"),
        ("Region", "r", "role: Leader", "spec.role"),
        ("FrontendCluster", "c", "region: r, routers: {replicas: -1}", "spec.routers.replicas"),
        ("FrontendCluster", "c.d", "region: r", "metadata.name"),
        ("FrontendCluster", &"c".repeat(41), "region: r", "metadata.name"),
        ("Warmup", "w", "cluster: a, from: a", "spec.from"),
    ];
    for (kind, name, spec, field) in cases {
        let error = namespace.try_kubectl(&["apply", "-f-"], &manifest(kind, name, spec)).expect_err(spec);
        assert!(error.contains(field), "{spec}: {error}");
    }
}

#[test]
fn manifests_apply_in_any_order_and_deleting_them_leaves_nothing_behind() {
    let _cluster = together();
    let namespace = Namespace::new("order");
    let name = "a-name-that-is-as-long-as-one-can-be-made";
    let name = &name[..40];
    namespace.apply(
        &(manifest("Pool", name, &format!("type: Wildcard, cluster: {name}"))
            + &manifest("Warmup", "w", &format!("cluster: {name}, from: b"))),
    );
    assert!(namespace.await_reason::<Pool>(name, "Ready", "ClusterNotFound").contains(name));
    namespace.apply(&manifest("FrontendCluster", name, "region: east, routers: {replicas: 1}"));
    assert!(namespace.await_reason::<FrontendCluster>(name, "Ready", "RegionNotFound").contains("Region east"));
    assert!(namespace.await_reason::<Warmup>("w", "Active", "SourceNotFound").contains("FrontendCluster b"));
    assert!(namespace.pods("").is_empty());
    let theirs = format!(
        "{{apiVersion: v1, kind: Service, metadata: {{name: {name}}}, spec: {{selector: {{a: b}}, ports: [{{port: 1}}]}}}}"
    );
    namespace.apply(&(theirs + "\n" + &manifest("Region", "east", "")));
    assert!(namespace.await_reason::<FrontendCluster>(name, "Ready", "Refused").contains("conflict"));
    namespace.kubectl(&["delete", "service", name]);
    namespace.await_ready();
    assert_eq!(namespace.connect(name).0.set("key", "value"), "STORED");

    let etcd = Namespace::existing(SYSTEM).forward("pod/cistern-etcd-ha-0", 2379);
    let keys = || crate::control_plane::etcd_keys(etcd.address, &namespace.name);
    assert!(keys() > 0);
    namespace.kubectl(&["delete", "cistern", "--all", "--cascade=foreground", "--timeout=60s"]);
    let left = || namespace.kubectl(&["get", "pods,deployments,services,poddisruptionbudgets,secrets", "-o=name"]);
    namespace.eventually("everything is gone", || (keys() == 0 && left().is_empty()).then_some(()));
}

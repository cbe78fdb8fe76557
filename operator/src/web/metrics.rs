//! The operator's metrics. Only the leader reports on resources, so that sums count each once.

use cistern_crds::{Condition, SlotState};
use cistern_process::admin::Observable;
use cistern_process::metrics::{Family, Snapshot};
use kube::ResourceExt;

use super::{Board, Picture};
use crate::decide::{find_condition, is_true};
use crate::model::{adoption_of, slot_id, slots_of};

impl Observable for Board {
    fn unready(&self) -> Option<String> {
        (!self.state().watching).then(|| "the watches have not listed the resources yet".to_owned())
    }

    fn metrics(&self) -> Vec<Family> {
        let (state, mut out) = (self.state(), Snapshot::new("cistern_operator"));
        out.gauge("leader", "Whether this replica is the leader.", state.leading.into());
        out.histogram(
            "round_seconds",
            "Time to reconcile a namespace.",
            [(f64::INFINITY, state.rounds)],
            state.round_time.as_secs_f64(),
        );
        out.gauge("unwatched_namespaces", "Namespaces to watch that it is forbidden to.", state.unwatched as f64);
        out.counter("errors_total", "Writes to Kubernetes that failed.", state.errors);
        out.counters(
            "events_total",
            "Events told.",
            "reason",
            state.reasons.iter().map(|(reason, count)| (*reason, *count)),
        );
        for (namespace, shown) in state.namespaces.iter().filter(|_| state.leading) {
            shown.picture.iter().for_each(|picture| describe(&mut out, namespace, picture));
        }
        out.finish()
    }
}

fn describe(out: &mut Snapshot, namespace: &str, Picture { resources, observed }: &Picture) {
    // Prometheus gives `namespace` the operator's own, so the resource's has another name.
    let mut gauge = |name, help, labels: &[(&str, &str)], value: f64| {
        out.labelled_gauge(name, help, &[&[("resource_namespace", namespace)], labels].concat(), value);
    };
    let holds = |conditions: Option<&Vec<Condition>>, kind| {
        f64::from(conditions.is_some_and(|conditions| is_true(conditions, kind)))
    };
    gauge("etcd_up", "Whether etcd answers the operator.", &[], observed.etcd_error.is_none().into());
    for pool in &resources.pools {
        let (name, conditions) = (pool.name_any(), pool.status.as_ref().map(|status| &status.conditions));
        for state in [SlotState::Starting, SlotState::Up, SlotState::Down, SlotState::Fenced] {
            let count = slots_of(pool).iter().filter(|slot| slot.state == state).count();
            gauge("slots", "Slots in each state.", &[("pool", &name), ("state", &format!("{state:?}"))], count as f64);
        }
        let owed = slots_of(pool).iter().filter(|slot| observed.has_outage(&slot_id(pool, slot))).count();
        gauge("slots_owed", "Slots that have a debt.", &[("pool", &name)], owed as f64);
        let copy = pool.status.as_ref().and_then(|status| status.copy.clone()).unwrap_or_default();
        for (state, items) in [("copied", copy.copied), ("left", copy.left), ("given_up", copy.given_up)] {
            gauge(
                "copy_items",
                "The items of a pool's latest bulk copy.",
                &[("pool", &name), ("state", state)],
                items as f64,
            );
        }
        let other_clients = find_condition(conditions.map_or(&[], Vec::as_slice), "OtherClients");
        let is_at_risk = other_clients.is_some_and(|it| matches!(&*it.reason, "StillConnected" | "Bypassed"));
        let help = "Whether other clients use, or have written to, the old servers in phase Move.";
        gauge("adoption_shared", help, &[("pool", &name)], is_at_risk.into());
        if let Some(count) = adoption_of(pool).and_then(|adoption| adoption.other_clients) {
            let help = "Connections to the old servers that are no router's.";
            gauge("adoption_other_clients", help, &[("pool", &name)], count.into());
        }
        gauge("pool_items_kept", "The Pool's ItemsKept condition.", &[("pool", &name)], holds(conditions, "ItemsKept"));
        gauge("pool_ready", "The Pool's Ready condition.", &[("pool", &name)], holds(conditions, "Ready"));
        gauge(
            "pool_progressing",
            "The Pool's Progressing condition.",
            &[("pool", &name)],
            holds(conditions, "Progressing"),
        );
    }
    for region in &resources.regions {
        let ready = holds(region.status.as_ref().map(|status| &status.conditions), "Ready");
        gauge("region_ready", "The Region's Ready condition.", &[("region", &region.name_any())], ready);
    }
    for cluster in &resources.clusters {
        let (name, conditions) = (cluster.name_any(), cluster.status.as_ref().map(|status| &status.conditions));
        gauge(
            "cluster_ready",
            "The FrontendCluster's Ready condition.",
            &[("cluster", &name)],
            holds(conditions, "Ready"),
        );
        gauge("cluster_in_service", "Its InService condition.", &[("cluster", &name)], holds(conditions, "InService"));
    }
    for (warmup, status) in resources.warmups.iter().filter_map(|warmup| Some((warmup, warmup.status.as_ref()?))) {
        if is_true(&status.conditions, "Active") {
            let ratio = status.hit_percent.unwrap_or(0.0) / 100.0;
            gauge("warmup_hit_ratio", "A warming cluster's own hit rate.", &[("cluster", &warmup.spec.cluster)], ratio);
        }
    }
    let epoch = observed.etcd.as_ref().and_then(|etcd| etcd.map.as_ref()).map_or(0, |map| map.epoch);
    gauge("map_epoch", "The epoch of the server map in etcd.", &[], epoch as f64);
}

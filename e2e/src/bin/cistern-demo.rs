//! Applies the examples, drives traffic, kills a cache node, and tells what happens.

use std::time::{Duration, Instant};

use cistern_crds::SlotState;
use cistern_e2e::{Namespace, Traffic, hit_percent};
use cistern_history::{Config, Report};

const POOL: &str = "west-a-main";

struct Timeline<'a> {
    traffic: &'a Traffic<'a>,
    started: Instant,
    last: Report,
}

impl Timeline<'_> {
    fn tell(&mut self, what: &str) {
        let (seconds, report) = (self.started.elapsed().as_secs_f64(), self.traffic.after(50));
        println!(
            "{seconds:5.1} s  {what:<58} hit rate {:3.0}%, client errors {}",
            hit_percent(&self.last, &report),
            report.errors
        );
        self.last = report;
    }
}

fn main() {
    let namespace = Namespace::existing("default");
    println!("\nApplying examples/small.yaml");
    namespace.apply_example("small.yaml");
    namespace.await_ready();
    println!("\n{}", namespace.kubectl(&["get", "cistern"]));

    println!("Starting look-aside traffic in a pod");
    let config = Config {
        set_share: 0.0,
        write_share: 0.02,
        pause: Duration::from_millis(2),
        ..namespace.traffic_for("west-a")
    };
    let traffic = namespace.start_traffic(&config, None);
    let gutter = namespace.forward(&format!("pod/{}", namespace.slot("west-a-gutter", 0).pod), 11211);
    let mut gutter = cistern_harness::Client::connect(gutter.address);
    let (victim, last) = (namespace.slot(POOL, 1).pod, traffic.after(3000));
    traffic.after(1000);

    println!();
    let mut timeline = Timeline { traffic: &traffic, started: Instant::now(), last };
    timeline.tell(&format!("killing cache node {victim}"));
    let gutter_hits = gutter.stat("get_hits");
    namespace.kubectl(&["delete", "pod", &victim, "--force", "--grace-period=0"]);
    namespace.eventually("the slot is down", || {
        Some(namespace.slot(POOL, 1)).filter(|slot| slot.state != SlotState::Up || slot.pod != victim)
    });
    timeline.tell("slot 1 is down in the server map");
    namespace.eventually("the gutter serves", || (gutter.stat("get_hits") > gutter_hits).then_some(()));
    timeline.tell("the gutter is serving its keys");
    let slot = namespace.eventually("a new pod answers", || {
        Some(namespace.slot(POOL, 1)).filter(|slot| slot.pod != victim && slot.identity.is_some())
    });
    timeline.tell(&format!("the pod is replaced by {}", slot.pod));
    namespace.await_ready();
    timeline.tell("slot 1 is back, and routers have replayed missed deletes");
    timeline.last = traffic.after(2000);
    traffic.after(1000);
    timeline.tell("the new node is warm");

    let Report { reads, writes, errors, violations, .. } = traffic.assert_flawless();
    println!("\n{reads} reads and {writes} writes, with {errors} client errors and {violations} old values.");
    println!(
        r#"
The cluster is still running. To use it:

  eval "$(make -s env)"
  kubectl port-forward svc/west-a 11211                              # any memcached client, on localhost:11211
  kubectl port-forward -n cistern-system svc/cistern-operator 9150   # the dashboard, on http://localhost:9150
  kubectl apply -f examples/second-cluster.yaml                      # a second cluster, warmed from the first

`make down` removes it."#
    );
}

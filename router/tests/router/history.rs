//! The history checker: look-aside clients on three routers, while a seeded schedule breaks things.
//!
//! A round has each of a test's faults once. `CISTERN_SOAK_ROUNDS` and `CISTERN_SOAK_SEED` choose a longer or another run.
//! `CISTERN_SOAK_EARLIER` names a folder with an earlier release's programs, which half of the nodes and routers then are.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::Duration;

use cistern_harness::eventually;
use cistern_history::{Config, Report, Workload};
use cistern_servermap::{Handover, Phase, Strategy};
use fastrand::Rng;

use crate::rig::{Keeper, PATIENT, Router, Rule, Site, cluster, http_get, keys};

const REPLICATED: [(&str, Strategy); 4] = [
    ("any", Strategy::WriteAnyReadAny),
    ("all", Strategy::WriteAllReadAny),
    ("warm", Strategy::PrimaryWithWarmBackup),
    ("cold", Strategy::PrimaryWithColdBackup),
];
const POOLS: [&str; 5] = ["main", "any", "all", "warm", "cold"];
const ROUTERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    KillNode,
    FreezeNode,
    CutNodeFromOne,
    CutNodeFromAll,
    MuteNode,
    SlowNode,
    CutNodeAndGutter,
    OverflowSpool,
    StopKeeper,
    Resize,
    RollOut,
    FreezeRouter,
    IsolateRouter,
    CutRouterFromNodes,
    CutRouterFromEtcd,
    KillDebtor,
    StopEtcd,
    WipeEtcd,
}

struct Trial {
    workloads: Vec<Workload>,
    routers: Vec<Router>,
    site: Site,
    keeper: Keeper,
    random: Rng,
}

fn setting(name: &str) -> u64 {
    std::env::var(name).map_or(1, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

impl Trial {
    fn start(flags: &[&str], environment: Option<&str>, allowed_staleness: Duration) -> Self {
        let (mut site, seed) = (Site::new(), setting("CISTERN_SOAK_SEED"));
        site.earlier = std::env::var_os("CISTERN_SOAK_EARLIER").map(Into::into);
        site.add_pool("main", cluster("a"), &[""], 3);
        site.add_gutter("gutter", cluster("a"), 1);
        for (name, strategy) in REPLICATED {
            site.add_replicated(name, &format!("{name}:"), 2, strategy);
        }
        let flags = [&["--threads=2", "--spool-size=16k"], flags].concat();
        site.environment.extend(environment.map(|name| name.to_owned()));
        let routers: Vec<_> = (0..ROUTERS).map(|_| site.router("a", &flags)).collect();
        let workload = |pool| {
            Workload::start(Config {
                routers: routers.iter().map(|router| router.address.to_string()).collect(),
                clients: ROUTERS,
                keys: 60,
                key_prefix: format!("{pool}:"),
                seed,
                write_share: 0.08,
                tally_share: 0.2,
                pause: Duration::from_millis(20),
                timeout: Duration::from_secs(30),
                allowed_staleness,
                ..Config::default()
            })
        };
        let workloads: Vec<_> = POOLS.map(workload).into();
        eventually("the caches fill", || workloads.iter().all(|load| load.report().hits > 50).then_some(()));
        Self { workloads, routers, site, keeper: Keeper::new(), random: Rng::with_seed(seed) }
    }

    fn pick_slot(&mut self, pool: &str) -> String {
        let names = self.site.nodes.keys().filter(|name| name.starts_with(pool));
        self.random.choice(names.collect::<Vec<_>>()).unwrap().clone()
    }

    /// Makes a router owe a slot that no router reaches, for about this many keys.
    fn run_up_debt(&mut self, router: usize, slot: &str, count: usize) {
        self.routers.iter().for_each(|router| self.site.link(router, slot, Rule::Cut));
        let prefix = format!("{}:unread:", slot.split('/').next().unwrap());
        let mut client = self.routers[router].client();
        client.send(keys(&prefix, count).iter().map(|key| format!("delete {key}\r\n")).collect::<String>());
        (0..count).for_each(|_| drop(client.line()));
    }

    /// Starts a fault, lets it last for longer than the promise allows an old value to, and ends it.
    fn suffer(&mut self, fault: Fault) {
        let pool = if self.random.bool() { "main" } else { POOLS[self.random.usize(1..POOLS.len())] };
        let (slot, router) = (self.pick_slot(pool), self.random.usize(..ROUTERS));
        let other = (router + 1) % ROUTERS;
        let rule = if self.random.bool() { Rule::Cut } else { Rule::Silent };
        let mut time = Duration::from_millis(self.random.u64(1300..2200));
        println!("{fault:?}, with {slot}, router {router} and {rule:?}");
        match fault {
            Fault::KillNode => self.site.node(&slot).server.kill(),
            Fault::FreezeNode | Fault::StopKeeper => self.site.node(&slot).server.freeze(),
            Fault::CutNodeFromOne => self.site.link(&self.routers[router], &slot, rule),
            Fault::CutNodeFromAll => self.site.node(&slot).relay.set(None, rule),
            Fault::MuteNode => self.site.node(&slot).relay.set(None, Rule::Deaf),
            Fault::SlowNode => self.site.node(&slot).relay.set(None, Rule::Narrow(self.random.u32(50..1000))),
            Fault::CutRouterFromNodes => {
                self.site.nodes.keys().for_each(|slot| self.site.link(&self.routers[router], slot, rule))
            }
            Fault::CutRouterFromEtcd => {
                self.routers[router].etcd.set(None, rule);
                self.change(Fault::Resize, "main");
                time += Duration::from_secs(5);
            }
            Fault::CutNodeAndGutter => {
                self.site.node(&slot).relay.set(None, Rule::Cut);
                self.keeper.tend_for(&mut self.site, time / 2);
                self.site.link(&self.routers[router], "gutter/0", rule);
            }
            Fault::OverflowSpool => {
                let overflows = |trial: &Self| trial.routers[router].log().matches("the spool is full").count();
                let before = overflows(self);
                self.run_up_debt(router, &slot, 2000);
                assert!(overflows(self) > before, "the spool did not overflow");
            }
            Fault::Resize | Fault::RollOut => {
                self.change(fault, pool);
                // Half of the changes meet a broken link on their way.
                if self.random.bool() {
                    self.site.link(&self.routers[router], &slot, rule);
                }
            }
            Fault::FreezeRouter => {
                self.routers[router].freeze();
                self.run_up_debt(other, &slot, 30);
                // One in three outlasts the router's lease, and a resize goes ahead without it.
                if self.random.u8(..3) == 0 {
                    self.change(Fault::Resize, "main");
                    time += Duration::from_secs(5);
                }
            }
            Fault::IsolateRouter => {
                self.routers[router].etcd.set(None, rule);
                self.site.nodes.keys().for_each(|slot| self.site.link(&self.routers[router], slot, rule));
            }
            Fault::KillDebtor => self.run_up_debt(router, &slot, 30),
            Fault::StopEtcd | Fault::WipeEtcd => {
                self.run_up_debt(router, &slot, 30);
                if fault == Fault::WipeEtcd { self.site.etcd.wipe() } else { self.site.etcd.kill() }
            }
        }
        if fault == Fault::StopKeeper {
            sleep(time)
        } else {
            self.keeper.tend_for(&mut self.site, time)
        }
        match fault {
            Fault::KillNode => self.site.node(&slot).server.restart(),
            Fault::FreezeNode | Fault::StopKeeper => self.site.node(&slot).server.thaw(),
            Fault::FreezeRouter => self.routers[router].thaw(),
            Fault::KillDebtor => self.routers[router].restart(),
            Fault::StopEtcd | Fault::WipeEtcd => self.site.etcd.restart(),
            _ => {}
        }
        if matches!(fault, Fault::FreezeRouter | Fault::StopEtcd | Fault::WipeEtcd) {
            // The debt is still there when they return.
            self.keeper.tend_for(&mut self.site, Duration::from_millis(500));
        }
        self.site.nodes.values().for_each(|node| node.relay.heal());
        self.routers[router].etcd.heal();
        for (name, node) in &mut self.site.nodes {
            assert_eq!(node.server.exit_status(), None, "{name} has exited");
        }
        self.keeper.tend_until_calm(&mut self.site, ROUTERS);
        self.await_progress();
    }

    /// Every router is ready, and stores and reads back a key of each pool.
    fn await_progress(&self) {
        for (router, pool) in self.routers.iter().flat_map(|router| POOLS.map(|pool| (router, pool))) {
            let (mut client, key) = (router.client(), format!("{pool}:progress"));
            let mut serves = || client.set(&key, "v") == "STORED" && client.get(&key).is_some();
            eventually("all serve again", || {
                (serves() && http_get(router.admin, "/readyz").contains("200 OK")).then_some(())
            });
        }
    }

    fn change(&mut self, fault: Fault, pool: &str) {
        let slots = self.site.pool(pool).slots().count() as u32;
        match (fault, pool) {
            (Fault::RollOut, _) => self.site.roll(pool, self.random.u32(..slots)),
            (_, "main") => self.site.resize(pool, if slots == 3 { 5 } else { 3 }),
            _ => self.site.resize(pool, if slots == 2 { 4 } else { 2 }),
        }
    }

    fn total(&self, count: impl Fn(&Report) -> u64) -> u64 {
        self.workloads.iter().map(|workload| count(&workload.report())).sum()
    }

    /// Waits for enough reads to meet any old value that is left.
    fn read_on(&self) {
        let enough = self.total(|report| report.reads) + 1000;
        eventually("the clients go on reading", || (self.total(|report| report.reads) > enough).then_some(()));
    }

    #[track_caller]
    fn assert_consistent(&self, after: &str) {
        let examples: Vec<_> = self.workloads.iter().flat_map(|load| load.report().violation_examples).collect();
        assert!(examples.is_empty(), "after {after}: {examples:#?}");
    }
}

fn check(faults: &[Fault]) {
    let mut trial = Trial::start(&[], None, Duration::from_secs(1));
    // For each kind of fault: how many, and the errors that clients got meanwhile.
    let mut counts = BTreeMap::<Fault, (u64, u64)>::new();
    for round in 0..setting("CISTERN_SOAK_ROUNDS") {
        let mut faults = faults.to_vec();
        trial.random.shuffle(&mut faults);
        for fault in faults {
            let errors = trial.total(|report| report.errors);
            trial.suffer(fault);
            trial.assert_consistent(&format!("{fault:?} in round {round}"));
            let count = counts.entry(fault).or_default();
            *count = (count.0 + 1, count.1 + trial.total(|report| report.errors) - errors);
        }
    }
    trial.read_on();
    trial.assert_consistent("the last fault");
    counts.iter().for_each(|(fault, (count, errors))| println!("{fault:?}: {count} faults, {errors} errors"));
    for (pool, workload) in POOLS.iter().zip(trial.workloads) {
        let Report {
            reads, hits, writes, stale_reads, longest_staleness_ms, longest_request_ms, error_examples, ..
        } = workload.stop();
        println!(
            "{pool}: {reads} reads, {hits} hits, {writes} writes, {stale_reads} stale, by up to {longest_staleness_ms} ms; the longest request took {longest_request_ms} ms"
        );
        error_examples.iter().for_each(|example| println!("  error: {example}"));
        assert!(hits > reads / 4 && writes > 0, "too little was checked in {pool}");
    }
}

#[test]
fn no_old_value_returns_while_nodes_and_links_fail() {
    use Fault::*;
    check(&[
        KillNode,
        FreezeNode,
        MuteNode,
        SlowNode,
        CutNodeFromOne,
        CutNodeFromAll,
        CutNodeAndGutter,
        OverflowSpool,
        StopKeeper,
    ]);
}

#[test]
fn no_old_value_returns_while_routers_fail_and_pools_change() {
    use Fault::*;
    check(&[FreezeRouter, IsolateRouter, CutRouterFromNodes, CutRouterFromEtcd, KillDebtor, Resize, RollOut]);
}

#[test]
fn no_old_value_returns_while_etcd_fails() {
    check(&[Fault::StopEtcd, Fault::WipeEtcd]);
}

#[test]
fn the_checker_fails_with_debts_switched_off() {
    let mut trial = Trial::start(&[], Some("CISTERN_TEST_NO_DEBTS"), Duration::from_secs(1));
    eventually("the checker catches an old value", || {
        trial.suffer(Fault::CutNodeFromAll);
        trial.read_on();
        trial
            .workloads
            .iter()
            .map(Workload::report)
            .find(|report| report.violations > 0 && report.longest_staleness_ms > 1000)
    });
}

#[test]
fn with_nothing_failing_no_read_is_stale_no_count_or_lock_is_lost_and_nothing_fails_through_resizes_roll_outs_and_a_warm_up()
 {
    let mut trial = Trial::start(&[PATIENT], None, Duration::ZERO);
    let changes = [(Fault::Resize, "main"), (Fault::RollOut, "all"), (Fault::Resize, "any"), (Fault::Resize, "main")];
    let pause = || sleep(Duration::from_millis(250));
    for (change, pool) in changes {
        trial.change(change, pool);
        trial.site.move_with_prefill(pool);
        pause();
    }
    let anomalies: Vec<_> = trial.workloads.iter().flat_map(|load| load.report().anomaly_examples).collect();
    assert!(anomalies.is_empty(), "{anomalies:#?}");
    // Out of service and back: the keys move to a sibling, and then return.
    trial.site.add_pool("sibling", cluster("b"), &[""], 1);
    for phase in [Phase::Moved, Phase::Copying, Phase::Announced, Phase::Copying, Phase::Moved] {
        trial.site.map.clusters[0].handover = Some(Handover { from: "b".into(), phase, prefill: None });
        trial.site.publish();
        pause();
    }
    trial.read_on();
    trial.assert_consistent("the changes");
    let errors: Vec<_> = trial.workloads.iter().flat_map(|load| load.report().error_examples).collect();
    assert_eq!(trial.total(|report| report.errors + report.reconnects), 0, "{errors:#?}");
}

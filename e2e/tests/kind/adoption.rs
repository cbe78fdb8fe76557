//! Stock memcached pods are adopted. Their image is made from this machine's own memcached.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use cistern_crds::{AdoptionStep, Pool};
use cistern_e2e::{Namespace, SYSTEM, hit_percent};
use cistern_harness::{Authority, Client, tool};
use cistern_history::{Config, Report};
use serde_json::{Value, json};

use crate::database::load_image;
use crate::items::SOME;
use crate::{MAIN, small, together};

/// The reads over which a hit rate is taken. Chance then moves it by about a quarter of a point.
const WINDOW: u64 = 3000;

/// Returns an image of memcached and the application, and the command that starts memcached in it. The tests' memcached
/// is a script that runs a later Debian's build with that release's loader and libraries.
fn image() -> (String, String) {
    let script = fs::read_to_string(tool("memcached")).unwrap();
    let words = Vec::from_iter(script.split_whitespace().skip_while(|word| *word != "exec"));
    let [_, loader, flag, folder, program, _] = words[..] else { panic!("memcached is not run as expected: {script}") };
    let listed = Command::new(loader).args([flag, folder, "--list", program]).output().unwrap().stdout;
    let listed = String::from_utf8(listed).unwrap();
    let libraries = listed.split_whitespace().filter(|word| word.starts_with(folder) && *word != loader);
    let files = libraries.chain([loader, program]).map(PathBuf::from).chain([tool("cistern-application")]);
    let loader = Path::new(loader).file_name().unwrap().display();
    (load_image("cistern-adoption", files), format!("{loader} {flag} /usr/local/bin /usr/local/bin/memcached -t 1"))
}

/// Starts a pod, with a Service of the same name. It has the Secret `old-tls` in /tls, if there is one.
fn start(namespace: &Namespace, name: &str, image: &str, command: &str) {
    let container = json!({
        "name": "main",
        "image": image,
        "command": Vec::from_iter(command.split(' ')),
        "volumeMounts": [{ "name": "tls", "mountPath": "/tls" }],
        "readinessProbe": { "tcpSocket": { "port": 11211 }, "periodSeconds": 1 },
        "securityContext": { "allowPrivilegeEscalation": false, "capabilities": { "drop": ["ALL"] } },
    });
    let pod = json!({
        "terminationGracePeriodSeconds": 0,
        "securityContext": { "runAsNonRoot": true, "seccompProfile": { "type": "RuntimeDefault" } },
        "volumes": [{ "name": "tls", "secret": { "secretName": "old-tls", "optional": true } }],
        "containers": [container],
    });
    let object = |kind, spec: Value| json!({ "apiVersion": "v1", "kind": kind, "metadata": { "name": name, "labels": { "app": name } }, "spec": spec });
    let service = json!({ "selector": { "app": name }, "ports": [{ "port": 11211 }] });
    namespace.apply(&format!("{}\n{}", object("Pod", pod), object("Service", service)));
}

fn ask_pod<T>(namespace: &Namespace, pod: &str, ask: impl FnOnce(&mut Client) -> T) -> T {
    namespace.kubectl(&["wait", "--for=condition=Ready", "pod", pod, "--timeout=90s"]);
    let forward = namespace.forward(&format!("pod/{pod}"), 11211);
    ask(&mut Client::connect(forward.address))
}

fn set_phase(namespace: &Namespace, phase: &str, reason: &str) -> String {
    namespace.patch(&format!("pool/{MAIN}"), &format!("adopt: {{phase: {phase}}}"));
    let message = namespace.await_reason::<Pool>(MAIN, "Adopted", reason);
    namespace.await_ready();
    message
}

#[test]
fn a_fleet_is_adopted_gone_back_to_and_adopted_again_under_a_real_client_with_no_error_old_value_or_cold_spell() {
    let _cluster = together();
    let (namespace, (image, memcached), old) = (Namespace::new("adopt"), image(), ["old-0", "old-1", "old-2"]);
    let servers = old.map(|name| format!("{name}.{}.svc:11211", namespace.name)).join(",");
    old.iter().for_each(|name| start(&namespace, name, &image, &format!("{memcached} -m 32")));
    ["app-0", "app-1"]
        .iter()
        .for_each(|name| start(&namespace, name, &image, &format!("cistern-application {servers}")));
    namespace.kubectl(&["wait", "--for=condition=Ready", "pods", "--all", "--timeout=90s"]);
    // Each Service takes a moment to reach every machine.
    for app in ["app-0", "app-1"] {
        let answers = |it: &mut Client| (0..30).all(|key| it.ask(&format!("get {key}")) == "END").then_some(());
        namespace.eventually("the application reaches every server", || ask_pod(&namespace, app, answers));
    }
    ask_pod(&namespace, "app-0", |app| SOME.store(app));
    let address = |app| namespace.kubectl(&["get", "pod", app, "-o=jsonpath={.status.podIP}"]) + ":11211";
    let config = Config {
        routers: ["app-0", "app-1"].map(address).into(),
        plain: true,
        keys: 1000,
        set_share: 0.0,
        write_share: 0.02,
        pause: Duration::from_millis(4),
        allowed_staleness: Duration::ZERO,
        ..Config::default()
    };
    let traffic = namespace.start_traffic(&config, None);
    let warm = traffic.after(7000);
    let usual = hit_percent(&warm, &traffic.after(WINDOW));

    let operator =
        ["exec", "deployment/cistern-operator", "--", "cistern", "adopt", "--name=west-a", "--servers", &servers];
    let manifests = Namespace::existing(SYSTEM).kubectl(&operator);
    assert!(manifests.contains("gomemcache"), "{manifests}");
    let move_app = |app| assert_eq!(ask_pod(&namespace, app, |it| it.ask("servers west-a:11211")), "OK");
    let others = || namespace.pool(MAIN).adoption.and_then(|adoption| adoption.other_clients);
    let story = || {
        namespace.apply(&manifests);
        namespace.await_ready();
        namespace
            .eventually("the status counts the applications' connections", || others().filter(|count| *count >= 6));
        move_app("app-0");
        traffic.after(WINDOW);
        move_app("app-1");
        // The kubelet's probes are the only others.
        namespace.await_reason::<Pool>(MAIN, "OtherClients", "BriefConnections");
        eprintln!("{}", set_phase(&namespace, "Move", "CopyComplete"));
        // A fifth of the keys are written in that time, and are then missing from the old servers.
        traffic.after(WINDOW * 4);
        set_phase(&namespace, "Forward", "Forwarding");
        traffic.after(WINDOW);
        set_phase(&namespace, "Move", "CopyComplete");
        namespace.patch(&format!("pool/{MAIN}"), "adopt: null");
        namespace
            .eventually("it ends", || namespace.pool(MAIN).adoption.filter(|it| it.step == AdoptionStep::Released));
        namespace.kubectl(&[&["delete", "pod"], &old[..]].concat());
        traffic.after(WINDOW);
    };
    let mut reports = Vec::<Report>::new();
    std::thread::scope(|scope| {
        let story = scope.spawn(story);
        while !story.is_finished() {
            reports.push(traffic.after(200));
        }
    });
    let window = |from: &Report| Some(hit_percent(from, reports.iter().find(|to| to.reads >= from.reads + WINDOW)?));
    let lowest = reports.iter().filter_map(window).min_by(f64::total_cmp).expect("there were windows");
    let (report, kept) = (traffic.assert_flawless(), SOME.kept(&namespace));
    eprintln!(
        "hit rate {usual:.1}% before, and {lowest:.1}% at its lowest in {} reads; {kept}% of items kept",
        report.reads
    );
    assert!(lowest > usual - 2.0 && kept >= 99.0);
    assert_eq!((report.stale_reads, report.reconnects), (0, 0));
    let steps = ["Moving", "Returning", "Forwarding", "Moving", "Released"];
    let told = namespace.events(MAIN).into_iter().map(|(reason, _)| reason);
    let told =
        Vec::from_iter(told.filter(|it| [&steps[..], &["NotCopiedBack", "ItemsLost"]].concat().contains(&&**it)));
    assert_eq!(told, steps);
}

#[test]
fn a_pool_that_is_running_adopts_a_server_over_tls_and_refuses_a_new_list_in_move() {
    let _cluster = together();
    let (namespace, authority) = (small("adopt-tls"), Authority::generate());
    let credentials = authority.issue("DNS:old");
    let files = ["tls.crt", "tls.key", "ca.crt"].map(|name| format!("--from-file={name}={}", credentials.path(name)));
    namespace.kubectl(&["create", "secret", "generic", "old-tls", &files[0], &files[1], &files[2]]);
    let tls = "ssl_chain_cert=/tls/tls.crt,ssl_key=/tls/tls.key,ssl_ca_cert=/tls/ca.crt,ssl_verify_mode=2";
    let (image, memcached) = image();
    start(&namespace, "old", &image, &format!("{memcached} -Z -o {tls} -l 0.0.0.0:11211,notls:127.0.0.1:11212"));
    namespace.kubectl(&["wait", "--for=condition=Ready", "pod/old", "--timeout=90s"]);
    let plain = namespace.forward("pod/old", 11212);
    SOME.store(&mut Client::connect(plain.address));

    namespace.patch(&format!("pool/{MAIN}"), "adopt: {servers: ['old:11211'], tlsSecret: old-tls}");
    namespace.await_reason::<Pool>(MAIN, "OtherClients", "BriefConnections");
    assert!(set_phase(&namespace, "Move", "CopyComplete").contains(&SOME.count.to_string()));
    assert_eq!(SOME.kept(&namespace), 100.0);
    let other = ["patch", "pool", MAIN, "--type=merge", "--patch", "spec: {adopt: {servers: ['other:11211']}}"];
    assert!(namespace.try_kubectl(&other, "").is_err_and(|error| error.contains("only in phase Forward")));
}

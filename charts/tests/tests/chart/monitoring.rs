//! The objects for the Prometheus Operator and for Grafana.

use serde_json::json;

use crate::alerts::rules;
use crate::helm::{Release, items, read, selects, text};

#[test]
fn pod_monitors_cover_the_watched_namespaces_and_leave_etcd_alone() {
    for (watched, expected) in [("[]", json!({ "any": true })), ("[a, b]", json!({ "matchNames": ["a", "b"] }))] {
        let monitoring = "{labels: {release: metrics}, podMonitors: {enabled: true}}";
        let release = Release::render(&format!("{{watchNamespaces: {watched}, monitoring: {monitoring}}}"));
        assert_eq!(release.get("PodMonitor", "cistern-data-path")["spec"]["namespaceSelector"], expected);
        for monitor in release.all("PodMonitor") {
            assert_eq!(monitor["metadata"]["labels"]["release"], "metrics");
            assert!(!selects(&monitor["spec"]["selector"], &release.pod_labels("StatefulSet")));
        }
    }
}

#[test]
fn the_rules_and_the_dashboard_arrive_as_their_files_have_them() {
    let release = Release::render("monitoring: {alerts: {enabled: true}, dashboard: {enabled: true, namespace: ui}}");
    assert_eq!(items(&release.get("PrometheusRule", "cistern-alerts")["spec"]["groups"][0]["rules"]), rules());
    let map = release.get("ConfigMap", "cistern-dashboard");
    assert_eq!(map["metadata"]["namespace"], "ui");
    assert_eq!(map["metadata"]["labels"]["grafana_dashboard"], "1");
    assert_eq!(text(&map["data"]["cistern.json"]).trim(), read("charts/cistern/files/dashboard.json").trim());
}

#[test]
fn an_alert_can_be_left_out_and_the_rest_link_to_their_runbooks() {
    let release = Release::render(
        "monitoring: {alerts: {enabled: true, disabled: [CisternSlotDown], runbookUrl: 'https://wiki.example/alerts'}}",
    );
    let kept = items(&release.get("PrometheusRule", "cistern-alerts")["spec"]["groups"][0]["rules"]);
    assert!(kept.len() == rules().len() - 1 && kept.iter().all(|rule| rule["alert"] != "CisternSlotDown"));
    assert_eq!(kept[0]["annotations"]["runbook_url"], "https://wiki.example/alerts#cisternoperatorhasnoleader");
}

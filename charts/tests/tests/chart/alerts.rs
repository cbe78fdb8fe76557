//! The alert rules, their unit tests and their runbooks.

use std::process::Command;

use cistern_harness::tool;
use serde_json::Value;

use crate::helm::{items, path, read, run, text};

const UNIT_TESTS: &str = "charts/tests/alerts.yaml";

pub fn rules() -> Vec<Value> {
    let file: Value = serde_saphyr::from_str(&read("charts/cistern/files/alerts.yaml")).unwrap();
    let [group] = items(&file["groups"]) else { panic!("the chart installs one group") };
    items(&group["rules"]).to_vec()
}

#[test]
fn the_rules_pass_their_unit_tests() {
    let outcome = run(Command::new(tool("promtool")).args(["test", "rules"]).arg(path(UNIT_TESTS)));
    assert!(outcome.unwrap_or_else(|error| panic!("{error}")).contains("SUCCESS"));
}

#[test]
fn every_alert_has_a_unit_test_in_which_it_fires_and_one_in_which_it_never_does() {
    let file: Value = serde_saphyr::from_str(&read(UNIT_TESTS)).unwrap();
    for name in rules().iter().map(|rule| &rule["alert"]) {
        let tests = items(&file["tests"]).iter().map(|test| items(&test["alert_rule_test"]));
        let own = tests.filter(|checks| checks.iter().all(|check| check["alertname"] == *name));
        let fires: Vec<_> = own.map(|checks| checks.iter().any(|at| !items(&at["exp_alerts"]).is_empty())).collect();
        assert!(fires.contains(&true) && fires.contains(&false), "{name}");
    }
}

#[test]
fn every_alert_has_a_runbook_and_every_runbook_an_alert() {
    let (page, rules) = (read("docs/alerts.md"), rules());
    let sections: Vec<_> = page.split("\n## ").skip(1).map(|section| section.split_once('\n').unwrap()).collect();
    let names = Vec::from_iter(rules.iter().map(|rule| text(&rule["alert"])));
    assert_eq!(Vec::from_iter(sections.iter().map(|(title, _)| *title)), names);
    for ((name, body), rule) in sections.iter().zip(&rules) {
        let wait = rule["for"].as_str().map_or("at once".to_owned(), |time| format!("after {time}"));
        for part in [&format!("`{}`, {wait}.", text(&rule["labels"]["severity"])), "**Check**", "**Do**"] {
            assert!(body.contains(part), "the runbook of {name} lacks {part}");
        }
    }
}

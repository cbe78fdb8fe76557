//! The admin port's pages. Keys are users' data, so they appear here and never in a metric.

use std::sync::{Arc, Weak};

use axum::routing::get;
use axum::{Json, Router};
use cistern_process::admin;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use serde::Serialize;

use super::metrics::Observer;
use crate::node::Node;
use crate::watch::sample;

const HOT_KEYS_SHOWN: usize = 20;
/// JSON cannot hold every byte that a key can.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

#[derive(Serialize)]
struct HotKey {
    key: String,
    requests: u64,
}

pub fn routes(node: Weak<Node>) -> Router {
    let observer = Arc::new(Observer(node.clone()));
    let hot_keys = async move || Json(node.upgrade().map(|node| hot_keys(&node)).unwrap_or_default());
    admin::routes(observer).route("/hot-keys", get(hot_keys))
}

fn hot_keys(node: &Node) -> Vec<HotKey> {
    let keys = sample::hot_keys(&node.samplers(), HOT_KEYS_SHOWN, node.clock.now()).into_iter();
    keys.map(|(key, requests)| HotKey { key: percent_encode(&key, ESCAPED).to_string(), requests }).collect()
}

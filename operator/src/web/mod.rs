//! What the operator shows on its admin port. Nothing here changes anything.

mod board;
mod metrics;
mod page;
pub mod topology;
mod traffic;

use std::sync::Arc;

use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::routing::get;
use cistern_process::admin;

pub use board::{Board, Picture};

/// The page may load nothing but its own style and script.
const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; img-src data:";

pub fn routes(board: Arc<Board>) -> axum::Router {
    let reply = |kind, body: String| {
        ([(CONTENT_TYPE, kind), (CONTENT_SECURITY_POLICY, POLICY), (CACHE_CONTROL, "no-store")], body)
    };
    let shown = board.clone();
    admin::routes(board)
        .route("/", get(async move || reply("text/html; charset=utf-8", page::render(&shown))))
        .route("/style.css", get(async move || reply("text/css", include_str!("style.css").into())))
        .route("/refresh.js", get(async move || reply("text/javascript", include_str!("refresh.js").into())))
}

//! The read-only HTTP port: health, readiness and metrics.

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use prometheus::proto::MetricFamily;
use prometheus::{TEXT_FORMAT, TextEncoder};

/// What a process shows on its admin port.
pub trait Observable: Send + Sync + 'static {
    /// Why the process should get no work, if so.
    fn unready(&self) -> Option<String>;
    fn metrics(&self) -> Vec<MetricFamily>;
}

/// `/healthz`, `/readyz` and `/metrics`.
pub fn routes(process: Arc<impl Observable>) -> Router {
    let measured = process.clone();
    let ready = async move || match process.unready() {
        None => (StatusCode::OK, "ok\n".to_owned()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, reason + "\n"),
    };
    let metrics = async move || match TextEncoder::new().encode_to_string(&measured.metrics()) {
        Ok(text) => Ok(([(header::CONTENT_TYPE, TEXT_FORMAT)], text)),
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    };
    Router::new().route("/healthz", get("ok\n")).route("/readyz", get(ready)).route("/metrics", get(metrics))
}

/// Serves `routes` for the life of the process, on a thread of their own, so that a scrape never delays a request.
pub fn spawn(listener: TcpListener, routes: Router) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    std::thread::Builder::new().name("admin".into()).spawn(move || {
        let served =
            runtime.block_on(async { axum::serve(tokio::net::TcpListener::from_std(listener)?, routes).await });
        if let Err(error) = served {
            tracing::error!(%error, "the admin port has stopped");
        }
    })?;
    Ok(())
}

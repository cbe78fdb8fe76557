//! The read-only HTTP port: health, readiness and metrics.

use std::collections::VecDeque;
use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use hyper::server::conn::http1::Builder;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use prometheus::proto::MetricFamily;
use prometheus::{TEXT_FORMAT, TextEncoder};
use tokio::task::JoinHandle;

/// One more closes the oldest. They fit in the descriptors that `listen::descriptors_for_connections` keeps back.
const MOST_CONNECTIONS: usize = 24;
/// Of a request, in bytes.
const LONGEST_HEAD: usize = 64 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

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
    let listener = {
        let _context = runtime.enter();
        tokio::net::TcpListener::from_std(listener)?
    };
    std::thread::Builder::new().name("admin".into()).spawn(move || runtime.block_on(serve(listener, routes)))?;
    Ok(())
}

async fn serve(listener: tokio::net::TcpListener, routes: Router) {
    let mut connections = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        // Refusing the newcomer instead would let idle connections fail the kubelet's probes.
        if connections.len() >= MOST_CONNECTIONS {
            connections.pop_front().inspect(JoinHandle::abort);
        }
        let service = TowerToHyperService::new(routes.clone());
        let connection = Builder::new().max_buf_size(LONGEST_HEAD).serve_connection(TokioIo::new(stream), service);
        connections.push_back(tokio::spawn(connection));
        // Lets the connections that are open be answered, and the one that was dropped be closed.
        tokio::task::yield_now().await;
    }
}

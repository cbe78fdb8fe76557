//! What the operator shows on its admin port.

mod board;
mod metrics;

use std::sync::Arc;

use cistern_process::admin;

pub use board::{Board, Picture};

pub fn routes(board: Arc<Board>) -> axum::Router {
    admin::routes(board)
}

use std::sync::Arc;

use anyhow::{Context, Result};
use cistern_operator::config::Config;
use cistern_operator::web::{self, Board};
use cistern_process::{admin, listen, logging, signal};
use clap::Parser;

#[tokio::main(worker_threads = 2)]
async fn main() -> Result<()> {
    let config = Config::parse();
    logging::init(config.verbose);
    let terminated = signal::termination()?;
    listen::raise_open_file_limit();
    let board = Arc::new(Board::default());
    if let Some(address) = config.admin {
        admin::spawn(listen::tcp(address)?, web::routes(board.clone()))?;
    }
    let client = kube::Client::try_default().await.context("cannot find a Kubernetes cluster")?;
    cistern_operator::kubernetes::run(client, config, board, terminated).await
}

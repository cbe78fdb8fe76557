use anyhow::Result;
use cistern_process::{admin, listen, logging, signal};
use cistern_router::config::Config;
use cistern_router::{Listener, Router, Source, Standalone};
use clap::Parser;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let config = Config::parse();
    logging::init(config.verbose);
    let terminated = signal::termination()?;
    listen::raise_open_file_limit();

    let cluster = config.cluster_name().to_owned();
    let mut listeners = vec![Listener { socket: listen::tcp(config.listen)?, cluster: cluster.clone(), guests: false }];
    if let Some(address) = config.guest_listen {
        listeners.push(Listener { socket: listen::tcp(address)?, cluster: cluster.clone(), guests: true });
    }
    let admin = config.admin.map(listen::tcp).transpose()?;
    let source = match &config.namespace {
        Some(namespace) if config.nodes.is_empty() => {
            Source::Etcd { options: config.etcd.clone(), namespace: namespace.clone(), name: config.name.clone() }
        }
        _ => Source::Standalone(Standalone::new(config.standalone_map()?)),
    };
    let router = Router::start(config.tuning, listeners, source)?;
    if let Some(listener) = admin {
        admin::spawn(listener, admin::routes(router.observer()))?;
    }
    tracing::info!(address = %config.listen, cluster, "listening");
    terminated.await;
    router.drain().await;
    Ok(())
}

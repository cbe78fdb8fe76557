//! Shows a user's page from the cache, and renames users. See README.md beside this crate.

mod site;

use anyhow::Result;
use cistern_client::{Client, Config, EtcdOptions, Role, Udp};
use clap::{Parser, Subcommand};
use mysql_async::Pool;
use site::Site;

#[derive(Parser)]
struct Arguments {
    /// This frontend cluster's routers
    #[arg(long, value_name = "ADDR")]
    cache: String,
    /// The primary region's database
    #[arg(long, value_name = "URL")]
    primary: String,
    /// This region's database, if this is a replica region
    #[arg(long, value_name = "URL")]
    replica: Option<String>,
    /// Send gets over UDP, by the server map of this cluster
    #[arg(long, num_args = 2, value_names = ["NAMESPACE", "CLUSTER"], requires = "endpoints")]
    udp: Option<Vec<String>>,
    #[command(flatten)]
    etcd: EtcdOptions,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print a user and those that they follow
    Page { id: u32 },
    /// Change a user's name
    Rename { id: u32, name: String },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Arguments::parse();
    let role = if options.replica.is_some() { Role::Replica } else { Role::Primary };
    let udp = options.udp.map(|names| Udp::new(options.etcd, &names[0], &names[1]));
    let site = Site {
        cache: Client::new(Config { role, udp, ..Config::new(options.cache) })?,
        primary: Pool::from_url(&options.primary)?,
        replica: Pool::from_url(options.replica.as_ref().unwrap_or(&options.primary))?,
    };
    match options.command {
        Command::Page { id } => {
            let (page, stats) = (site.page(id).await?, site.cache.stats());
            println!("{page} ({} hits, {} loads, {} round trips)", stats.hits, stats.loads, stats.round_trips);
        }
        Command::Rename { id, name } => site.rename(id, &name).await?,
    }
    tokio::try_join!(site.primary.disconnect(), site.replica.disconnect())?;
    Ok(())
}

//! `cistern`, also installed as `kubectl-cistern`. `adopt`, `check` and `dev` work on `manifests` with no cluster. The
//! other commands are the `plugin`, which reads and edits the resources in one.
#![forbid(unsafe_code)]

mod adopt;
mod dev;
mod manifests;
mod plugin;
mod tree;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use cistern_operator::web::topology::Topology;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

/// Try, check and operate Cistern.
#[derive(Parser)]
#[command(name = "cistern", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten, next_help_heading = "Cluster")]
    target: plugin::Target,
}

#[derive(Subcommand)]
enum Command {
    /// Run manifests on this machine, with no Kubernetes, Docker or etcd
    Dev(dev::Options),
    /// Validate manifests offline, and print their topology
    Check {
        /// Files or folders of manifests, or - for standard input
        #[arg(short = 'f', long = "filename", value_name = "FILE", required = true, num_args = 1..)]
        files: Vec<PathBuf>,
    },
    /// Read running memcached servers, and print manifests that take over from them
    Adopt(adopt::Options),
    #[command(name = dev::node::COMMAND, hide = true)]
    DevNode { flags: Vec<String> },
    #[command(flatten)]
    Plugin(plugin::Command),
}

pub fn main(program: &'static str) -> ExitCode {
    let matches = Cli::command().bin_name(program).get_matches();
    match run(Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())) {
        // A reader such as `head` has had enough.
        Err(error)
            if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            format!("{error:#}").lines().for_each(|line| eprintln!("error: {}", harmless(line)));
            ExitCode::FAILURE
        }
        Ok(()) => ExitCode::SUCCESS,
    }
}

#[tokio::main(flavor = "current_thread")]
async fn run(cli: Cli) -> Result<()> {
    match cli.command {
        Command::Adopt(options) => adopt::run(options).await,
        Command::Dev(options) => dev::run(options).await,
        Command::DevNode { flags } => dev::node::run(flags),
        Command::Plugin(command) => plugin::run(cli.target, command).await,
        Command::Check { files } => {
            let namespaces = manifests::load(&files)?.namespaces;
            for (namespace, resources) in &namespaces {
                if namespaces.len() > 1 {
                    print(&format!("Namespace {namespace}\n"))?;
                }
                print(&tree::render(&Topology::of(resources)))?;
            }
            Ok(())
        }
    }
}

/// Text that may quote a server or a file, made unable to drive the terminal.
fn harmless(text: &str) -> String {
    text.replace(char::is_control, " ")
}

fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    Ok(out.write_all(text.as_bytes()).and_then(|()| out.flush())?)
}

//! `status`.

use std::io::IsTerminal;

use anyhow::Result;
use cistern_operator::web::topology::Topology;
use clap::{Args, ValueEnum};

use super::{POLL, Session};
use crate::{print, tree};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Args)]
pub struct Options {
    /// Show it again whenever it changes
    #[arg(short, long)]
    watch: bool,
    #[arg(short, long, value_enum, default_value = "tree")]
    output: Format,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Tree,
    Json,
}

pub async fn run(session: &Session, options: Options) -> Result<()> {
    let redraws = options.watch && options.output == Format::Tree && std::io::stdout().is_terminal();
    let mut shown = String::new();
    loop {
        let resources = match session.resources().await {
            Err(error) if !shown.is_empty() => {
                eprintln!("error: {error:#}; trying again");
                tokio::time::sleep(POLL * 4).await;
                continue;
            }
            read => read?,
        };
        let text = match options.output {
            Format::Json => serde_json::to_string_pretty(&Topology::of(&resources))? + "\n",
            Format::Tree if resources.is_empty() => {
                format!("There are no Cistern resources in namespace {}.\n", session.namespace)
            }
            Format::Tree => tree::render(&Topology::of(&resources)),
        };
        if text != shown {
            let before = if redraws {
                CLEAR_SCREEN
            } else if shown.is_empty() {
                ""
            } else {
                "\n"
            };
            print(&format!("{before}{text}"))?;
            shown = text;
        }
        if !options.watch {
            return Ok(());
        }
        tokio::time::sleep(POLL).await;
    }
}

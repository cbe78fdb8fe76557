//! The hidden command that each of `dev`'s cache nodes runs. It writes one line, which is its address or else why it
//! cannot start, and serves until its standard input closes.

use std::io;
use std::net::SocketAddr;

use anyhow::Result;
use cistern_node::config::Config;
use cistern_node::server::{Server, Sockets};
use clap::Parser;

use crate::print;

pub const COMMAND: &str = "dev-node";

pub fn run(flags: Vec<String>) -> Result<()> {
    match start(flags) {
        Ok((_server, address)) => {
            print(&format!("{address}\n"))?;
            // `dev` holds the other end and never writes. The kernel closes it however `dev` ends, even by SIGKILL.
            io::copy(&mut io::stdin(), &mut io::sink())?;
            Ok(())
        }
        Err(error) => print(&format!("{error:#}\n")),
    }
}

fn start(flags: Vec<String>) -> Result<(Server, SocketAddr)> {
    let config = Config::try_parse_from(["cistern-node".to_owned()].into_iter().chain(flags))?;
    let (sockets, address) = Sockets::on_loopback(&config)?;
    Ok((Server::start(config, sockets)?, address))
}

//! The router's peers.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use anyhow::Result;
use cistern_harness::{Server, free_address, tool};

/// twemproxy with its cheapest distribution, and one connection to each node, which batches best.
pub fn twemproxy(nodes: &[SocketAddr], folder: &Path) -> Result<Server> {
    let (address, stats, file) = (free_address(), free_address(), folder.join("twemproxy.yml"));
    let servers: String = nodes.iter().map(|node| format!("    - {node}:1\n")).collect();
    let settings = "  hash: fnv1a_64\n  distribution: modula\n  preconnect: true\n  server_connections: 1\n";
    fs::write(&file, format!("main:\n  listen: {address}\n{settings}  servers:\n{servers}"))?;
    let arguments = [
        format!("--conf-file={}", file.display()),
        format!("--stats-addr={}", stats.ip()),
        format!("--stats-port={}", stats.port()),
        format!("--output={}", folder.join("twemproxy.log").display()),
    ];
    Ok(Server::start(address, tool("nutcracker"), arguments))
}

/// memcached's proxy with the shortest route there is. Its worker talks to the nodes, or else an I/O thread does.
pub fn memcached_proxy(nodes: &[SocketAddr], io_thread: bool, folder: &Path) -> Result<Server> {
    let backend = |node: &SocketAddr| format!("mcp.backend('{node}', '{}', {}), ", node.ip(), node.port());
    let backends: String = nodes.iter().map(backend).collect();
    let file = folder.join(format!("proxy-{io_thread}.lua"));
    let script = format!(
        "function mcp_config_pools()
           return mcp.pool({{ {backends} }}, {{ iothread = {io_thread} }})
         end
         function mcp_config_routes(pool)
           local generator = mcp.funcgen_new()
           local handle = generator:new_handle(pool)
           generator:ready({{ f = function(context)
             return function(request) return context:enqueue_and_wait(request, handle) end
           end }})
           mcp.attach(mcp.CMD_ANY_STORAGE, generator)
         end"
    );
    fs::write(&file, script)?;
    Ok(super::memcached(64, &["-o", &format!("proxy_config={}", file.display())]))
}

//! `hydra node`, `hydra noc` and `hydra forwarder`.

use std::path::Path;

use anyhow::{Context, Result};
use hydra_ndn::forwarder::{self, Forwarder};
use hydra_node::config::{ForwarderConfig, NodeConfig};
use hydra_node::logging::LogConfig;
use hydra_node::noc;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_util::sync::CancellationToken;

use crate::signals;

pub async fn node(path: &Path) -> Result<()> {
    let config = NodeConfig::load(path)?;
    let stop = become_server(&config.log)?;
    hydra_node::run(config, stop).await.context("the node cannot run")
}

pub async fn noc(path: &Path) -> Result<()> {
    let config = noc::Config::load(path)?;
    let stop = become_server(&config.log)?;
    if let Some(server) = stop.run_until_cancelled(noc::Server::bind(config)).await {
        server.context("the NOC cannot run")?.run(stop).await;
    }
    Ok(())
}

pub async fn forwarder(path: &Path) -> Result<()> {
    let ForwarderConfig { unix, tcp, cache_packets, log } = ForwarderConfig::load(path)?;
    let stop = become_server(&log)?;
    let forwarder = Forwarder::bind(forwarder::Config { unix, tcp, cache_packets }).await;
    let forwarder = forwarder.context("the forwarder cannot run")?;
    tracing::info!(tcp = ?forwarder.tcp_addresses(), "started");
    forwarder.run(stop).await;
    Ok(())
}

fn become_server(log: &LogConfig) -> Result<CancellationToken> {
    log.init();
    // The usual soft limit of 1,024 is fewer than the connections and packs that a server may have open.
    let limit = getrlimit(Resource::Nofile);
    let _best_effort = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    signals::stop_token()
}

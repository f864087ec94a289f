//! `hydra node`, `hydra noc` and `hydra forwarder`.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::pin::pin;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use hydra_ndn::forwarder::{self, Forwarder};
use hydra_node::config::{ForwarderConfig, NodeConfig};
use hydra_node::{Hold, StartError};
use hydra_server::logging::LogConfig;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::signals;

/// How long a server may take to stop for a hold. After that the hold begins anyway, for example if the disk hangs,
/// and the folder is left as it would be after a crash.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);

pub async fn node(path: &Path) -> Result<()> {
    let config = NodeConfig::load(path)?;
    let stop = set_up_process(&config.log)?;
    let wait = async |hold: &Hold| hold.wait_before_node(&config).await;
    let serve = async |stop| Ok(hydra_node::run(config.clone(), stop).await?);
    serve_unless_held(stop, wait, serve).await.context("the node cannot run")
}

pub async fn noc(path: &Path) -> Result<()> {
    let (config, options) = (hydra_noc::Config::load(path)?, hydra_noc::Options::from_env()?);
    let stop = set_up_process(&config.log)?;
    let wait = async |hold: &Hold| hold.wait_before_noc(&config).await;
    let serve = async |stop: CancellationToken| {
        if let Some(server) =
            stop.run_until_cancelled(hydra_noc::Server::bind_with(config.clone(), options)).await
        {
            server?.run(stop).await;
        }
        Ok(())
    };
    serve_unless_held(stop, wait, serve).await.context("the NOC cannot run")
}

pub async fn forwarder(path: &Path) -> Result<()> {
    let ForwarderConfig { unix, tcp, cache_packets, log } = ForwarderConfig::load(path)?;
    let stop = set_up_process(&log)?;
    let forwarder = Forwarder::bind(forwarder::Config { unix, tcp, cache_packets }).await;
    let forwarder = forwarder.context("the forwarder cannot run")?;
    tracing::info!(tcp = ?forwarder.tcp_addresses(), "started");
    forwarder.run(stop).await;
    Ok(())
}

fn set_up_process(log: &LogConfig) -> Result<CancellationToken> {
    log.init();
    // The usual soft limit of 1,024 is fewer than the connections and packs that a server may have open.
    let limit = getrlimit(Resource::Nofile);
    let _best_effort = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    signals::stop_token()
}

/// Runs `serve` until `stop` is cancelled, except while the hold file exists.
async fn serve_unless_held(
    stop: CancellationToken,
    wait: impl AsyncFnOnce(&Hold) -> Result<(), StartError>,
    serve: impl AsyncFnOnce(CancellationToken) -> Result<()>,
) -> Result<()> {
    let Some(hold) = Hold::from_env() else { return serve(stop).await };
    if stop.run_until_cancelled(wait(&hold)).await.transpose()?.is_none() {
        return Ok(());
    }
    let stop_or_hold = stop.child_token();
    let mut serving = pin!(serve(stop_or_hold.clone()));
    tokio::select! {
        ended = &mut serving => return ended,
        () = hold.requested() => tracing::warn!("stopping, because the hold file exists"),
    }
    stop_or_hold.cancel();
    let stopped = timeout(STOP_TIMEOUT, serving).await.context("it takes too long").and_then(|ended| ended);
    if stop.is_cancelled() {
        return stopped;
    }
    if let Err(cause) = stopped {
        tracing::error!(cause = format!("{cause:#}"), "cannot stop cleanly");
    }
    Err(start_again()).context("cannot start the program again for the hold")
}

/// Replaces this process with a new run of the same command, under the same process id. That ends every
/// thread and closes every file, lock and socket. It returns only if it fails.
fn start_again() -> std::io::Error {
    // An upgrade may have replaced the program's file.
    let program = std::env::current_exe().ok().filter(|path| path.exists());
    let (mut command, mut arguments) =
        (Command::new(program.unwrap_or("/proc/self/exe".into())), std::env::args_os());
    command.arg0(arguments.next().unwrap_or_default()).args(arguments).exec()
}

//! Starting a node and stopping it.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use hydra_client::DataPath;
use hydra_ndn::face::listen_tcp;
use hydra_protocol::trust::Trust;
use hydra_transport::{Network, Serve};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::catalogue::{self, Table};
use crate::config::{NodeConfig, NodeOptions};
use crate::decide::Core;
use crate::error::StartError;
use crate::frontends::{http, ndn, websocket};
use crate::link::Link;
use crate::services::decisions::{Decisions, new_core};
use crate::services::disk::Disk;
use crate::services::nearby::Nearby;
use crate::services::peers::NetworkCalls;
use crate::services::settings::Settings;
use crate::services::{Foundation, Services, routes};
use crate::status::Reporter;
use crate::store::Store;
use crate::{enrolment, workers};

/// What must be closed when the node stops.
struct Started {
    dir: PathBuf,
    network: Arc<Network>,
    disk: Disk,
    decisions: Arc<Decisions>,
}

/// Runs a node until `stop` is cancelled, then syncs what it has written. Its [`NodeOptions`] come from
/// the environment.
pub async fn run(config: NodeConfig, stop: CancellationToken) -> Result<(), StartError> {
    run_with(config, NodeOptions::from_env()?, stop).await
}

/// Like [`run`], with `options` in place of the environment.
pub async fn run_with(
    config: NodeConfig,
    options: NodeOptions,
    stop: CancellationToken,
) -> Result<(), StartError> {
    options.check(&config)?;
    let mut running = JoinSet::new();
    let Some(started) = stop.run_until_cancelled(start(config, options, &mut running)).await else {
        return Ok(());
    };
    let Started { dir, network, disk, decisions } = started?;
    let ended = stop.run_until_cancelled(running.join_next()).await.flatten().transpose();
    running.shutdown().await;
    network.forwarder().connected().inspect(hydra_ndn::Face::close);
    let close = move |store: &Store| {
        // The next start then has more to read, and nothing is lost.
        decisions
            .save_catalogue()
            .unwrap_or_else(|cause| tracing::warn!(%cause, "cannot save the catalogue"));
        store.close()
    };
    disk.run(close).await.map_err(io::Error::other).map_err(StartError::io(dir.display()))?;
    ended?;
    tracing::info!("stopped");
    Ok(())
}

async fn start(
    mut config: NodeConfig,
    options: NodeOptions,
    running: &mut JoinSet<()>,
) -> Result<Started, StartError> {
    enrolment::add_invited_faces(&mut config);
    config.discovery = Some(config.discovers());
    let (ndn_slot, http_slot) = (ndn::ServerSlot::default(), http::SiteSlot::default());
    if let Some(address) = config.listen.http {
        running.spawn(http::serve(bind("listen.http", address)?, http_slot.clone()));
    }
    let direct = match config.listen.direct.filter(|_| config.data_path == DataPath::Direct) {
        Some(address) => Some(bind("listen.direct", address)?),
        None => None,
    };
    let websocket = options.websocket.map(|address| bind("HYDRA_WEBSOCKET", address)).transpose()?;
    let folder = config.dir.display().to_string();
    let store = {
        let (dir, name) = (config.dir.clone(), config.name.clone());
        Arc::new(
            tokio::task::spawn_blocking(move || Store::open(&dir, &name))
                .await?
                .map_err(StartError::io(&folder))?,
        )
    };

    let answer: Serve = {
        let slot = ndn_slot.clone();
        Arc::new(move |requests| drop(tokio::spawn(ndn::answer_dialled(slot.clone(), requests))))
    };
    let network = Arc::new(Network::new(
        config.prefix.clone(),
        vec![config.forwarder.clone()],
        config.data_path,
        answer,
    ));
    let link = Arc::new(Link::new(network.clone(), routes::bootstrap_plan(&config, &Nearby::default())));
    running.spawn({
        let link = link.clone();
        async move { link.run().await }
    });

    let credentials = Arc::new(enrolment::credentials(&config).await?);
    let (trust, replayed) = (credentials.trust(), store.clone());
    network.set_heartbeat(trust.policy().heartbeat);
    let restored = tokio::task::spawn_blocking(move || restore_core(&replayed, &trust));
    let (core, is_view_partial) = restored.await?.map_err(StartError::io(&folder))?;

    let settings = Arc::new(Settings::new(config, options));
    let calls = Box::new(NetworkCalls::new(credentials.clone(), network.clone()));
    let (services, journal_writer) =
        Services::new(Foundation { settings, credentials, store, core, network, link, calls });
    let workers = workers::start_all(&services, journal_writer, is_view_partial, running).await;

    let (reporter, websocket_metrics) =
        (Arc::new(Reporter::new(&services, workers)), websocket::Metrics::default());
    let server = ndn_slot.get_or_init(|| Arc::new(ndn::Server::new(&services, reporter.clone())));
    http_slot.get_or_init(|| Arc::new(http::Site::new(&services, reporter, websocket_metrics.clone())));
    if let Some(listener) = direct {
        running.spawn(server.clone().serve_direct_face(listener));
    }
    let config = &services.settings.config;
    if let Some((listener, forwarder)) = websocket.zip(config.advertise.forwarder.clone()) {
        running.spawn(websocket::serve(listener, forwarder, websocket_metrics));
    }
    tracing::info!(node = %services.decisions.me(), "started");
    Ok(Started {
        dir: config.dir.clone(),
        network: services.network,
        disk: services.disk,
        decisions: services.decisions,
    })
}

/// Makes the core from what the store holds, and says whether the folder may lack part of the view. It blocks.
fn restore_core(store: &Arc<Store>, trust: &Trust) -> io::Result<(Core<Table>, bool)> {
    let mut core = catalogue::restore(store, |table| new_core(trust, store.holder(), table))?;
    let is_partial = core.handle_label(store.is_view_partial()?);
    if is_partial {
        store
            .mark_view_partial(true)
            .unwrap_or_else(|cause| tracing::warn!(%cause, "cannot label the folder"));
    }
    Ok((core, is_partial))
}

pub(crate) fn bind(field: &str, address: SocketAddr) -> Result<TcpListener, StartError> {
    listen_tcp(address).map_err(StartError::io(format!("{field}: cannot listen on {address}")))
}

//! Starting a node and stopping it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use hydra_client::DataPath;
use hydra_ndn::face::listen_tcp;
use hydra_transport::{Network, Serve};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use crate::config::{NodeConfig, NodeOptions};
use crate::decide::Core;
use crate::link::Link;
use crate::node::{Node, NodeSlot};
use crate::store::Store;
use crate::tasks::Nearby;
use crate::{StartError, enrolment, http, serve, tasks, websocket};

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
    let (mut running, slot) = (JoinSet::new(), NodeSlot::default());
    let Some(started) = stop.run_until_cancelled(start(config, options, &slot, &mut running)).await else {
        return Ok(());
    };
    let node = started?;
    let ended = stop.run_until_cancelled(running.join_next()).await.flatten().transpose();
    running.shutdown().await;
    node.network.forwarder().connected().inspect(hydra_ndn::Face::close);
    node.on_disk(Store::close)
        .await
        .map_err(io::Error::other)
        .map_err(StartError::io(node.config.dir.display()))?;
    ended?;
    tracing::info!("stopped");
    Ok(())
}

async fn start(
    mut config: NodeConfig,
    options: NodeOptions,
    slot: &NodeSlot,
    running: &mut JoinSet<()>,
) -> Result<Arc<Node>, StartError> {
    enrolment::add_invited_faces(&mut config);
    config.discovery = Some(config.discovers());
    if let Some(address) = config.listen.http {
        running.spawn(http::serve(bind("listen.http", address)?, slot.clone()));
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
        let slot = slot.clone();
        Arc::new(move |requests| drop(tokio::spawn(serve::answer(slot.clone(), requests))))
    };
    let network = Arc::new(Network::new(
        config.prefix.clone(),
        vec![config.forwarder.clone()],
        config.data_path,
        answer,
    ));
    let link = Arc::new(Link::new(network.clone(), tasks::bootstrap_plan(&config, &Nearby::default())));
    running.spawn({
        let link = link.clone();
        async move { link.run().await }
    });

    let credentials = enrolment::credentials(&config).await?;
    let (names, trust, replayed) = (config.prefix.clone(), credentials.trust(), store.clone());
    let replay = tokio::task::spawn_blocking(move || {
        let mut core =
            Core::new(Instant::now(), names, replayed.holder().clone(), trust.policy(), fastrand::u64(..));
        core.handle_features(trust.features(), trust.unenforceable());
        core.restore(Instant::now(), &*replayed)?;
        // The first release did not label its folders, and one that holds no message has no view to speak of.
        let is_partial = replayed.is_view_partial()? || core.logs().summary().0 == 0;
        if is_partial {
            replayed
                .mark_view_partial(true)
                .unwrap_or_else(|cause| tracing::warn!(%cause, "cannot label the folder"));
            core.begin_joining();
        }
        Ok((core, is_partial))
    });
    let (core, is_partial) = replay.await?.map_err(StartError::io(&folder))?;

    let node = Arc::new(Node::new(config, options, credentials, store, network, link, core));
    tasks::spawn_all(&node, is_partial, running).await;
    running.spawn(enrolment::keep_current(node.clone()));
    slot.get_or_init(|| node.clone());
    if let Some(listener) = direct {
        running.spawn(serve::direct_face(listener, slot.clone()));
    }
    if let Some((listener, forwarder)) = websocket.zip(node.config.advertise.forwarder.clone()) {
        running.spawn(websocket::serve(listener, forwarder, node.websocket.clone()));
    }
    tracing::info!(node = %node.me(), "started");
    Ok(node)
}

pub(crate) fn bind(field: &str, address: SocketAddr) -> Result<TcpListener, StartError> {
    listen_tcp(address).map_err(StartError::io(format!("{field}: cannot listen on {address}")))
}

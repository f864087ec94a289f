//! `hydra-operator run`: the watches, the election and the HTTP endpoints around the reconciler.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::Context as _;
use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use axum::serve::ListenerExt;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, PersistentVolumeClaim, Pod, Service};
use k8s_openapi::api::networking::v1::Ingress;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{ApiResource, DynamicObject, ListParams, PartialObjectMeta};
use kube::runtime::controller::{self, Action};
use kube::runtime::events::{Recorder, Reporter};
use kube::runtime::reflector::{self, ObjectRef};
use kube::runtime::{Controller, WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use tokio::signal::unix::{SignalKind, signal};
use tracing::Instrument;

use crate::leader::Election;
use crate::metrics::Metrics;
use crate::names::FEDERATION;
use crate::node_status::NodeStatus;
use crate::reconcile::{Context, reconcile};
use crate::resource::HydraFederation;
use crate::validate::Images;

/// How many federations are reconciled at once. This bounds the load on the API server, and the operator's memory.
const PASSES_AT_ONCE: u16 = 4;
/// A pass is abandoned after this long, so that a request that hangs cannot block other federations.
const PASS_TIMEOUT: Duration = Duration::from_secs(120);
const RETRY: Duration = Duration::from_secs(5);
/// One change causes a burst of events. Waiting this long turns them into one pass.
const DEBOUNCE: Duration = Duration::from_millis(250);

/// How the operator runs.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// Watch only this namespace, in place of the whole cluster.
    #[arg(long, env = "HYDRA_WATCH_NAMESPACE")]
    namespace: Option<String>,
    /// Where /healthz, /readyz and /metrics are served. `[::]:PORT` is every address, of either family.
    #[arg(long, default_value = "0.0.0.0:8080")]
    listen: SocketAddr,
    /// This process's name in the election and in events.
    #[arg(long, env = "POD_NAME", default_value = "hydra-operator")]
    identity: String,
    #[command(flatten)]
    images: Images,
}

/// Waits to be elected, then reconciles until it is stopped or loses the election.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let client = Client::try_default().await.context("cannot find a Kubernetes cluster")?;
    let reporter = Reporter { controller: "hydra-operator".into(), instance: Some(options.identity.clone()) };
    let writer = reflector::store::Writer::new(kind());
    let context = Arc::new(Context {
        recorder: Recorder::new(client.clone(), reporter),
        client: client.clone(),
        images: options.images,
        nodes: NodeStatus::new(),
        metrics: Metrics::new(writer.as_reader()),
        applied: Default::default(),
        ip_families: Default::default(),
    });
    let ready = Arc::new(AtomicBool::new(false));
    let listener = hydra_ndn::face::listen_tcp(options.listen)
        .with_context(|| format!("cannot listen on {}", options.listen))?;
    let listener = listener.tap_io(|stream| hydra_ndn::face::close_if_peer_vanishes(stream));
    let http = axum::serve(listener, routes(context.clone(), ready.clone()));

    let namespace = options.namespace.as_deref();
    let mut election = Election::new(client.clone(), &options.identity);
    let work = async {
        let federations = api::<DynamicObject>(&client, namespace, &kind());
        let probe = federations.list(&ListParams::default().limit(1)).await;
        probe.context("cannot list HydraFederations; is the CRD installed, and may this account read it?")?;
        ready.store(true, Ordering::Relaxed);

        election.win().await;
        context.metrics.set_leader();
        tracing::info!("elected");
        tokio::select! {
            () = election.hold() => anyhow::bail!("lost the election; another operator may be at work"),
            () = run_controller(namespace, writer, context.clone()) => anyhow::bail!("the watches ended"),
        }
    };
    tokio::select! {
        result = work => return result,
        result = http => return Ok(result?),
        _ = terminate.recv() => {}
        _ = tokio::signal::ctrl_c() => {}
    }
    election.resign().await;
    Ok(())
}

fn kind() -> ApiResource {
    ApiResource::erase::<HydraFederation>(&())
}

fn api<K>(client: &Client, namespace: Option<&str>, kind: &K::DynamicType) -> Api<K>
where
    K: Resource<Scope = kube::core::DynamicResourceScope>,
{
    match namespace {
        Some(namespace) => Api::namespaced_with(client.clone(), namespace, kind),
        None => Api::all_with(client.clone(), kind),
    }
}

async fn run_controller(
    namespace: Option<&str>,
    writer: reflector::store::Writer<DynamicObject>,
    context: Arc<Context>,
) {
    let client = &context.client;
    let store = writer.as_reader();
    let forget = context.clone();
    let federations = watcher(api::<DynamicObject>(client, namespace, &kind()), watcher::Config::default())
        .default_backoff()
        .modify(|object| object.managed_fields_mut().clear())
        .reflect(writer)
        .inspect(move |event| {
            if let Ok(watcher::Event::Delete(object)) = event {
                forget.applied.lock().remove(&object.uid().unwrap_or_default());
            }
        })
        .applied_objects();
    let children = futures_util::stream::select_all([
        changes::<StatefulSet>(client, namespace),
        changes::<Pod>(client, namespace),
        changes::<PersistentVolumeClaim>(client, namespace),
        changes::<Service>(client, namespace),
        changes::<Ingress>(client, namespace),
        changes::<ConfigMap>(client, namespace),
        changes::<PodDisruptionBudget>(client, namespace),
    ]);
    let pass = |object: Arc<DynamicObject>, context: Arc<Context>| async move {
        let span =
            tracing::warn_span!("pass", namespace = object.namespace(), federation = object.name_any());
        let next = tokio::time::timeout(PASS_TIMEOUT, reconcile(&object, &context).instrument(span)).await;
        next.unwrap_or(Ok(RETRY)).map(Action::requeue)
    };
    Controller::for_stream_with(federations, store, kind())
        .with_config(controller::Config::default().concurrency(PASSES_AT_ONCE).debounce(DEBOUNCE))
        .reconcile_on(children)
        .run(pass, |_, _, _| Action::requeue(RETRY), context)
        .for_each(|result| async move {
            match result {
                // Retained claims outlive their federation, and still send events.
                Ok(_) | Err(controller::Error::ObjectNotFound(_)) => {}
                Err(error) => tracing::warn!("{:#}", anyhow::Error::from(error)),
            }
        })
        .await;
}

/// Watches one kind of object, and yields the federation of each one that changes. Only metadata is fetched, and none
/// is kept.
fn changes<K: Resource<DynamicType = ()>>(
    client: &Client,
    namespace: Option<&str>,
) -> BoxStream<'static, ObjectRef<DynamicObject>> {
    let api = api::<PartialObjectMeta<DynamicObject>>(client, namespace, &ApiResource::erase::<K>(&()));
    let objects = watcher(api, watcher::Config::default().labels(FEDERATION).page_size(50));
    let federation = |object: watcher::Result<PartialObjectMeta<DynamicObject>>| async move {
        let object = object.inspect_err(|error| tracing::warn!("a watch failed: {error}")).ok()?;
        Some(ObjectRef::new_with(object.labels().get(FEDERATION)?, kind()).within(&object.namespace()?))
    };
    objects.default_backoff().touched_objects().filter_map(federation).boxed()
}

fn routes(context: Arc<Context>, ready: Arc<AtomicBool>) -> Router {
    const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
    // A standby is ready too: it has reached the API server and could take over.
    let readyz = move || async move {
        if ready.load(Ordering::Relaxed) { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }
    };
    Router::new().route("/healthz", get(async || StatusCode::OK)).route("/readyz", get(readyz)).route(
        "/metrics",
        get(move || async move { ([(header::CONTENT_TYPE, PROMETHEUS_TEXT)], context.metrics.encode()) }),
    )
}

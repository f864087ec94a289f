//! `/metrics`, for Prometheus. `docs/reference/metrics.md` lists them.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use hydra_protocol::Status;
use hydra_protocol::features::RELEASE;
use hydra_protocol::group::Standing;
use prometheus::{IntGaugeVec, Opts, Registry, TEXT_FORMAT, TextEncoder};

use super::{Problem, SiteSlot};
use crate::decide::doubt::Doubt;
use crate::frontends::websocket;
use crate::link::Link;
use crate::services::Services;
use crate::services::activity::{Activity, Kind};
use crate::services::credentials::Credentials;
use crate::services::decisions::Decisions;
use crate::services::jobs::MAX_WAIT;
use crate::services::settings::Settings;
use crate::services::space::Space;
use crate::services::uplinks::Uplinks;
use crate::status::Reporter;
use crate::store::Store;

pub(super) async fn metrics(State(slot): State<SiteSlot>) -> Result<impl IntoResponse, Problem> {
    let site = slot.get().ok_or_else(|| Status::StandBy.because("the node is starting"))?;
    let _if_it_can = site.leases.wait_for_known_writes(MAX_WAIT).await;
    let text = site.metrics.render(&site.reporter).map_err(|cause| Status::UnknownError.because(cause))?;
    Ok(([(header::CONTENT_TYPE, TEXT_FORMAT)], text))
}

/// What the metrics are read from.
pub(super) struct Metrics {
    settings: Arc<Settings>,
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    store: Arc<Store>,
    link: Arc<Link>,
    space: Arc<Space>,
    uplinks: Arc<Uplinks>,
    activity: Activity,
    websocket: websocket::Metrics,
}

impl Metrics {
    pub fn new(services: &Services, websocket: websocket::Metrics) -> Self {
        Self {
            settings: services.settings.clone(),
            credentials: services.credentials.clone(),
            decisions: services.decisions.clone(),
            store: services.disk.store().clone(),
            link: services.link.clone(),
            space: services.space.clone(),
            uplinks: services.uplinks.clone(),
            activity: services.activity.clone(),
            websocket,
        }
    }

    fn render(&self, reporter: &Reporter) -> prometheus::Result<String> {
        // The dashboards' shared survey is not used, because it may be older than a write that was acknowledged.
        let status = reporter.status();
        let registry = Registry::new();
        let family = |name: &str, help: &str, labels: &[&str]| {
            let gauges = IntGaugeVec::new(Opts::new(format!("hydra_{name}"), help), labels)?;
            registry.register(Box::new(gauges.clone()))?;
            prometheus::Result::Ok(move |values: &[&str], value: u64| {
                gauges.with_label_values(values).set(value.try_into().unwrap_or(i64::MAX));
            })
        };
        let (me, trust) = (&self.decisions.me().node, self.credentials.trust());
        let about = [me.as_str(), me.site(), RELEASE];
        family("node_info", "The node's name, site and release.", &["name", "site", "release"])?(&about, 1);

        let (free, lag, problem, stalled_logs) = {
            let core = self.decisions.lock();
            (
                core.local_info().favor.free,
                core.lag(),
                core.view_problem(Instant::now()),
                core.stalled_logs().count(),
            )
        };
        let needs_upgrade =
            problem.as_ref().is_some_and(|problem| matches!(problem.doubt, Doubt::NotUnderstood(_)));
        let expiry = self.credentials.identity().certificate().validity().not_after.secs();
        let is_disk_full = self.space.problem().is_some();
        for (name, help, value) in [
            ("ready", "Whether the node answers requests.", reporter.check_ready().is_ok().into()),
            (
                "forwarder_up",
                "Whether the node's forwarder routes its prefixes to it.",
                self.link.is_ready().into(),
            ),
            (
                "disk_failed",
                "Whether the node's disk has failed a sync.",
                self.store.failure().is_some().into(),
            ),
            ("view_whole", "Whether the node has the whole global view.", problem.is_none().into()),
            (
                "needs_upgrade",
                "Whether the node has met something that it does not understand.",
                needs_upgrade.into(),
            ),
            ("stalled_logs", "Logs that the node keeps failing to read.", stalled_logs as u64),
            ("store_used_bytes", "The size of the node's packs.", self.store.used_bytes()),
            ("store_free_bytes", "The node's free space above its reserve.", free),
            (
                "shared_disk_full",
                "Whether a shared disk's reserve keeps the node from taking files.",
                is_disk_full.into(),
            ),
            ("sync_lag_messages", "Group messages that the node knows of and has not read.", lag),
            ("policy_version", "The version of the node's policy.", trust.policy().version),
            ("certificate_expiry_timestamp_seconds", "When the node's certificate runs out.", expiry),
        ] {
            family(name, help, &[])?(&[], value);
        }

        // The counts are left out while the view is partial, because they would look like good news.
        if problem.is_none() && status.view_problem.is_none() {
            for (name, help, value) in [
                ("files", "Versions of files in the federation.", status.files),
                ("trash_files", "Versions in the trash.", status.trash_files),
                (
                    "trash_bytes",
                    "The size of the versions in the trash, counting one copy of each.",
                    status.trash_bytes,
                ),
                ("files_short", "Versions with fewer live copies than are wanted.", status.files_short),
                ("files_unavailable", "Versions with no live copy.", status.files_unavailable),
                ("extents", "Extents of the versions that are spread over the nodes.", status.extents),
                ("extents_short", "Extents with fewer live copies than are wanted.", status.extents_short),
            ] {
                family(name, help, &[])?(&[], value);
            }
        }

        let registered =
            family("uplink_registered", "Whether an uplink takes the node's routes.", &["uplink"])?;
        for uplink in &self.settings.config.uplinks {
            registered(&[&uplink.to_string()], self.uplinks.is_registered(uplink).into());
        }
        if let Some(identity) = self.uplinks.identity() {
            let (name, help) =
                ("uplink_certificate_expiry_timestamp_seconds", "When the certificate for uplinks runs out.");
            family(name, help, &[])?(&[], identity.signer.certificate().validity().not_after.secs());
        }

        let is_on = family("feature_on", "Whether the policy turns a feature on.", &["feature"])?;
        let lacking = family("feature_lacking_nodes", "Nodes not known to support a feature.", &["feature"])?;
        for feature in &status.features {
            is_on(&[&feature.name], feature.on.into());
            lacking(&[&feature.name], feature.lacking.len() as u64);
        }

        let nodes = family("nodes", "Nodes of the federation, as this node finds them.", &["state"])?;
        let states =
            status.nodes.iter().map(|node| match (node.details.info.alive, node.details.info.state) {
                (false, _) => "dead",
                (true, Standing::Active) => "alive",
                (true, Standing::Leaving) => "leaving",
                (true, Standing::Left) => "left",
            });
        for state in ["alive", "leaving", "left", "dead"] {
            nodes(&[state], states.clone().filter(|found| *found == state).count() as u64);
        }

        let (running, reports) =
            (family("transfers_running", "Transfers under way.", &["kind"])?, self.activity.reports());
        for kind in Kind::ALL {
            let count =
                reports.iter().filter(|report| report.kind == kind && report.state == "running").count();
            running(&[kind.label()], count as u64);
        }
        let is_busy =
            family("worker_busy", "Whether a background worker is behind with its work.", &["worker"])?;
        for worker in reporter.workers() {
            is_busy(&[&worker.name], worker.busy.into());
        }
        self.activity.collectors().into_iter().try_for_each(|collector| registry.register(collector))?;
        if self.settings.options.websocket.is_some() {
            self.websocket.collectors().into_iter().try_for_each(|collector| registry.register(collector))?;
        }
        TextEncoder::new().encode_to_string(&registry.gather())
    }
}

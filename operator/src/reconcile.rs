//! One pass over one federation: validate, resolve, plan, build, apply, report.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use hydra_protocol::Extended;
use jiff::Timestamp;
use kube::api::{ApiResource, DynamicObject, Patch, PatchParams};
use kube::runtime::events::{Event, EventType, Recorder};
use kube::{Api, Client, Resource};
use parking_lot::Mutex;
use serde_json::json;

use crate::apply::{Applied, Writer};
use crate::build::TokenDigests;
use crate::credentials::Credentials;
use crate::failure::Failure;
use crate::metrics::Metrics;
use crate::names::{MANAGER, Names};
use crate::node_status::NodeStatus;
use crate::plan::{Action, Correction, Note, Plan};
use crate::report::{self, Reporter};
use crate::resolve::{self, Resolved, Versions};
use crate::resource::{AddedSpec, AddedStatus, FederationStatus, HydraFederation, IpFamily};
use crate::situation::Situation;
use crate::validate::{Images, check_added, validate};
use crate::{build, credentials, plan, releases};

/// The time between passes while a change is waiting on the nodes. Kubernetes sends no event when a drain finishes.
const BUSY_INTERVAL: Duration = Duration::from_secs(2);
const IDLE_INTERVAL: Duration = Duration::from_secs(15);
/// The API server refuses an event with a note longer than 1,024 bytes.
const MAX_NOTE_BYTES: usize = 1000;

/// What passes share.
pub struct Context {
    pub client: Client,
    /// The images of federations that name none.
    pub images: Images,
    /// Where events go.
    pub recorder: Recorder,
    /// The connection to the nodes.
    pub nodes: NodeStatus,
    /// What `/metrics` shows.
    pub metrics: Metrics,
    /// What was last applied, by the id of the federation. It is only a cache: without it, a pass applies every
    /// object once more.
    pub applied: Mutex<HashMap<String, Applied>>,
    /// The cluster's address families, once a pass has asked for them.
    pub ip_families: Mutex<Vec<IpFamily>>,
}

/// Makes one pass, and returns the time until the next. The resource is untyped here. One that cannot be parsed then
/// gets a status that says so, and does not break the watch on the others.
pub async fn reconcile(object: &DynamicObject, context: &Context) -> Result<Duration, Failure> {
    if object.metadata.deletion_timestamp.is_some() {
        return Ok(IDLE_INTERVAL);
    }
    let started = Instant::now();
    let mut pass = Pass { object, context, anchor: None, added: AddedStatus::of(object) };
    let previous = FederationStatus::of(object);
    let reporter = Reporter { previous, generation: object.metadata.generation, now: Timestamp::now() };
    let outcome = pass.run(&reporter).await;
    context.metrics.record(outcome.as_ref().err().map_or("Done", Failure::reason), started.elapsed());

    let (mut status, next) = outcome.unwrap_or_else(|failure| {
        tracing::warn!("{failure}");
        (reporter.failure(Note::new(failure.reason(), failure.to_string())), IDLE_INTERVAL / 3)
    });
    status.anchor = pass.anchor.take().or(status.anchor);
    if status != reporter.previous || pass.added != AddedStatus::of(object) {
        pass.write_status(&status).await?;
        pass.announce(&reporter.previous, &status).await;
    }
    Ok(next)
}

struct Pass<'a> {
    object: &'a DynamicObject,
    context: &'a Context,
    /// The fingerprint of the anchor, once it has been checked.
    anchor: Option<String>,
    /// The status fields that are written even if the pass fails. They keep their old values until the site has been
    /// read.
    added: AddedStatus,
}

impl Pass<'_> {
    async fn run(&mut self, reporter: &Reporter) -> Result<(FederationStatus, Duration), Failure> {
        let Context { client, nodes, images, .. } = self.context;
        let unreadable = |error: serde_path_to_error::Error<_>| Failure::Unreadable(error.to_string());
        let resource: HydraFederation =
            serde_path_to_error::deserialize(json!(self.object)).map_err(unreadable)?;
        let added: AddedSpec =
            serde_path_to_error::deserialize(&self.object.data["spec"]).map_err(unreadable)?;
        let federation = validate(&resource, images)?;
        let Resolved { site, mut cluster, versions, answers, obstacles } =
            resolve::resolve(client, nodes, &federation.names, reporter.now).await?;
        cluster.published_endpoint = reporter.previous.endpoint.clone();
        if !federation.spec.paused {
            cluster.ip_families = self.ip_families(&federation.names).await?;
        }
        check_added(&federation, &added, &cluster.ip_families)?;

        let situation = Situation { federation: &federation, added: &added, site: &site, cluster: &cluster };
        let (mut plan, corrections) = plan::decide(situation, reporter.now);
        plan.blocked.extend(releases::blocked(&answers.releases, &site, reporter.now));
        self.added = AddedStatus {
            faces: situation.shared_faces(),
            volume_bytes: report::volume_bytes(situation),
            ..releases::status(&answers.releases)
        };
        if !federation.spec.paused {
            let writer = Writer { client, situation };
            let credentials = self.secrets(situation, answers.noc_anchor.as_deref(), reporter).await?;
            plan.blocked.extend(credentials.problem);
            self.act(&writer, &mut plan, &corrections).await?;
            self.apply(&writer, &versions, &plan, &corrections, &credentials.tokens).await?;
            writer
                .notify(&build::files::followed(situation, &plan, &credentials.tokens), reporter.now)
                .await?;
        }
        // A change to a pod triggers a pass, but a change in a node's view does not, and so has to be polled for.
        let can_go_on = plan.blocked.is_empty() && !federation.spec.paused;
        plan.blocked.extend(obstacles.into_iter().chain(answers.problems));
        let mut status = reporter.status_of(situation, &plan);
        status.conditions.extend(reporter.uplink_refused(&answers.uplink_problems));
        let is_true =
            |kind: &str| status.conditions.iter().any(|one| one.type_ == kind && one.status == "True");
        let waits_on_nodes = !site.views.is_empty() && (is_true("Progressing") || is_true("Degraded"));
        Ok((status, if waits_on_nodes && can_go_on { BUSY_INTERVAL } else { IDLE_INTERVAL }))
    }

    async fn ip_families(&self, names: &Names) -> Result<Vec<IpFamily>, Failure> {
        if self.context.ip_families.lock().is_empty() {
            let families = resolve::ip_families(&self.context.client, names).await?;
            *self.context.ip_families.lock() = families;
        }
        Ok(self.context.ip_families.lock().clone())
    }

    async fn secrets(
        &mut self,
        situation: Situation<'_>,
        noc_anchor: Option<&str>,
        reporter: &Reporter,
    ) -> Result<Credentials, Failure> {
        let is_leftover =
            |owner: &Option<String>| owner.is_some() && *owner != situation.federation.names.uid;
        if let Some((pod, _)) = situation.site.claims.iter().find(|(_, claim)| is_leftover(&claim.owner)) {
            return Err(Failure::Leftover(format!("the volume of {pod}")));
        }
        let known_anchor = reporter.previous.anchor.as_deref();
        let credentials =
            credentials::ensure(&self.context.client, situation, known_anchor, noc_anchor).await?;
        self.anchor = Some(credentials.anchor.clone());
        Ok(credentials)
    }

    /// Carries out the corrections and actions. This must happen before the objects are applied: a claim is marked as
    /// drained before its pod is removed, and is created before its pod needs it.
    async fn act(
        &self,
        writer: &Writer<'_>,
        plan: &mut Plan,
        corrections: &[Correction],
    ) -> Result<(), Failure> {
        // Corrections come first, because a claim that a quota refuses may fit once the wrong claims are deleted.
        for correction in corrections {
            self.record(writer.correct(correction).await?).await;
        }
        for action in plan.actions.clone() {
            match writer.act(&action).await {
                Ok(note) => self.record(note).await,
                // A storage class that cannot grow volumes must not hold up everything else.
                Err(failure) if matches!(action, Action::GrowClaim(..)) => {
                    plan.blocked.push(Note::new("VolumeCannotGrow", failure.to_string()));
                }
                Err(failure) => return Err(failure),
            }
        }
        Ok(())
    }

    async fn apply(
        &self,
        writer: &Writer<'_>,
        versions: &Versions,
        plan: &Plan,
        corrections: &[Correction],
        tokens: &TokenDigests,
    ) -> Result<(), Failure> {
        let mut objects = build::objects_for(writer.situation, plan, tokens);
        objects.retain(|object| !writer.is_remade(object, corrections));
        // Apply the exposed Services and the Ingress last. Clusters refuse these most often, and that must not delay
        // the pods.
        objects.sort_by_key(|object| object["kind"] == "Ingress" || object["spec"]["type"].is_string());
        let id = self.object.metadata.uid.clone().unwrap_or_default();
        let mut applied = self.context.applied.lock().remove(&id).unwrap_or_default();
        let result = writer.apply(&objects, versions, &mut applied).await;
        self.context.applied.lock().insert(id, applied);
        // Prune even if the apply failed. An old Service may hold the port or the quota that the refused one needs.
        result.and(writer.prune(&objects, versions, plan).await)
    }

    async fn write_status(&self, status: &FederationStatus) -> Result<(), Failure> {
        let names = Names::of(self.object);
        let kind = ApiResource::erase::<HydraFederation>(&());
        let api = Api::<DynamicObject>::namespaced_with(self.context.client.clone(), &names.namespace, &kind);
        let status = Extended { base: status, added: &self.added };
        // With the id, this status cannot be written to a later federation of the same name.
        let patch = json!({"apiVersion": kind.api_version, "kind": kind.kind, "metadata": {"uid": names.uid}, "status": status});
        let result =
            api.patch_status(&names.name, &PatchParams::apply(MANAGER).force(), &Patch::Apply(patch)).await;
        result.map(drop).map_err(Failure::api("write the status"))
    }

    /// Records an event for each condition that has become true, or is true for a new reason.
    async fn announce(&self, previous: &FederationStatus, status: &FederationStatus) {
        for condition in status.conditions.iter().filter(|condition| condition.status == "True") {
            let mut earlier = previous.conditions.iter();
            if earlier.any(|old| old.type_ == condition.type_ && old.reason == condition.reason) {
                continue;
            }
            let warns = ["Blocked", "Degraded", "UplinkRefused"].contains(&condition.type_.as_str());
            let kind = if warns { EventType::Warning } else { EventType::Normal };
            let message =
                if condition.message.is_empty() { "every node is ready" } else { &condition.message };
            self.publish(kind, &condition.reason, message).await;
        }
    }

    async fn record(&self, done: Option<Note>) {
        if let Some(note) = done {
            self.publish(EventType::Normal, note.reason, &note.message).await;
        }
    }

    async fn publish(&self, kind: EventType, reason: &str, message: &str) {
        tracing::info!(reason, "{message}");
        let note = message[..message.floor_char_boundary(MAX_NOTE_BYTES)].to_owned();
        // The recorder merges events that have the same action and reason, and keeps only the first note. So each
        // note gets an action of its own.
        let action = format!("Reconcile-{}", build::fingerprint(&note));
        let event = Event { type_: kind, reason: reason.into(), note: Some(note), action, secondary: None };
        let subject = self.object.object_ref(&ApiResource::erase::<HydraFederation>(&()));
        if let Err(error) = self.context.recorder.publish(&event, &subject).await {
            tracing::warn!("cannot record an event: {error}");
        }
    }
}

//! Turns the state of a site into the resource's status. The same state always gives the same text.

use std::collections::BTreeMap;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

use crate::names::{NDN_PORT, NOC};
use crate::plan::{Note, Plan};
use crate::resource::{FederationStatus, PoolStatus, ServiceType};
use crate::site::Site;
use crate::situation::Situation;
use crate::validate::Federation;

/// Notes beyond these are left out of a condition's message.
const MAX_NOTES: usize = 5;

/// Makes the next status from the previous one.
pub struct Reporter {
    /// The status that the resource has now.
    pub previous: FederationStatus,
    /// The generation of the manifest.
    pub generation: Option<i64>,
    /// The time of this pass.
    pub now: Timestamp,
}

impl Reporter {
    /// The status after a pass that succeeded.
    pub fn status(&self, federation: &Federation, site: &Site, plan: &Plan) -> FederationStatus {
        self.status_of(Situation::new(federation, site), plan)
    }

    pub(crate) fn status_of(&self, situation: Situation, plan: &Plan) -> FederationStatus {
        let Situation { federation, site, .. } = situation;
        let pools = pools(situation, plan);
        let wanted: u32 = federation.spec.pools.iter().map(|pool| pool.nodes).sum();
        let ready: usize = pools.iter().map(|pool| pool.ready).sum();
        let views = || site.views.values().filter(|view| view.caught_up);
        let files_short = views().map(|view| view.files_short).max();

        let not_ready = not_ready(situation).or_else(|| not_exposed(situation));
        let mut progress = plan.progress.clone();
        progress.extend(not_ready.clone());
        let mut blocked: Vec<_> = hold(situation).into_iter().chain(plan.blocked.clone()).collect();
        blocked.extend(site.noc.declared_problem.iter().map(|problem| Note::new("PolicyRefused", problem)));
        if federation.spec.paused {
            progress.clear();
            blocked.insert(0, Note::new("Paused", "spec.paused is true, so nothing is changed"));
        }
        let degraded = match (views().map(|view| view.files_unavailable).max(), files_short) {
            (Some(n @ 1..), _) => Some(Note::new("FilesUnavailable", format!("{n} files have no live copy"))),
            (_, Some(n @ 1..)) => Some(Note::new("FilesShort", format!("{n} files are short of copies"))),
            _ => None,
        };
        let phase =
            blocked.first().or(progress.first()).or(degraded.as_ref()).map_or("Running", |note| note.reason);

        FederationStatus {
            observed_generation: self.generation,
            phase: Some(phase.into()),
            conditions: vec![
                self.condition("Ready", Some(not_ready.is_none()), not_ready.as_slice(), "NodesReady"),
                self.condition("Progressing", Some(!progress.is_empty()), &progress, "Settled"),
                self.condition("Blocked", Some(!blocked.is_empty()), &blocked, "NothingBlocked"),
                match files_short {
                    Some(_) => self.condition(
                        "Degraded",
                        Some(degraded.is_some()),
                        degraded.as_slice(),
                        "NoFileShort",
                    ),
                    None => self.condition("Degraded", None, &[], "NoNodeCaughtUp"),
                },
            ],
            nodes: Some(format!("{ready}/{wanted}")),
            pools,
            files: views().map(|view| view.files).max(),
            files_short,
            endpoint: situation.endpoint(),
            anchor: self.previous.anchor.clone(),
            image: Some(federation.image.clone()),
            nfd_image: federation.nfd_image.clone(),
        }
    }

    /// The status after a pass that failed. The counts stay as the last successful pass left them.
    pub fn failure(&self, cause: Note) -> FederationStatus {
        let phase = Some(cause.reason.into());
        let cause = [cause];
        let mut conditions = vec![
            self.condition("Ready", Some(false), &cause, ""),
            self.condition("Progressing", Some(false), &cause, ""),
            self.condition("Blocked", Some(true), &cause, ""),
        ];
        conditions.extend(self.previous.conditions.iter().filter(|old| old.type_ == "Degraded").cloned());
        FederationStatus { observed_generation: self.generation, phase, conditions, ..self.previous.clone() }
    }

    /// The `UplinkRefused` condition. Unlike the others, it is left out while it is false.
    pub(crate) fn uplink_refused(&self, problems: &[Note]) -> Option<Condition> {
        (!problems.is_empty()).then(|| self.condition("UplinkRefused", Some(true), problems, ""))
    }

    fn condition(&self, kind: &str, holds: Option<bool>, notes: &[Note], quiet_reason: &str) -> Condition {
        let status = holds.map_or("Unknown", |holds| if holds { "True" } else { "False" });
        let unchanged = self.previous.conditions.iter().find(|old| old.type_ == kind && old.status == status);
        let messages: Vec<_> = notes.iter().take(MAX_NOTES).map(|note| note.message.as_str()).collect();
        Condition {
            type_: kind.into(),
            status: status.into(),
            reason: notes.first().map_or(quiet_reason, |note| note.reason).into(),
            message: messages.join("; "),
            observed_generation: self.generation,
            last_transition_time: unchanged.map_or(Time(self.now), |old| old.last_transition_time.clone()),
        }
    }
}

/// For each pool and for the NOC, the largest size requested by a claim that has a volume. The volume's own capacity
/// is not used, because providers round it up.
pub(crate) fn volume_bytes(Situation { federation, site, .. }: Situation) -> BTreeMap<String, u64> {
    let largest = |pool: &str| {
        let bound = site.claims.values().filter(|claim| claim.pool == pool && claim.capacity_bytes.is_some());
        bound.map(|claim| claim.requested_bytes).max().unwrap_or(0)
    };
    let pools = federation.spec.pools.iter().map(|pool| pool.name.as_str()).chain([NOC]);
    pools.map(|pool| (pool.into(), largest(pool))).collect()
}

/// The reason is `Held` only once every pod in `spec.hold` has closed its folder, so that a script can wait for it.
fn hold(Situation { added, cluster, .. }: Situation) -> Option<Note> {
    for name in &added.hold {
        let trouble = match cluster.pods.get(name) {
            None => "there is no such pod",
            Some(pod) if !pod.is_holding => {
                "it has not stopped yet, and never will if its image is of release 0.1.0"
            }
            Some(_) => continue,
        };
        return Some(Note::new("AwaitingHold", format!("spec.hold names {name}, but {trouble}")));
    }
    let held = added.hold.join(", ");
    (!held.is_empty()).then(|| Note::new("Held", format!("stopped until taken out of spec.hold: {held}")))
}

fn pools(situation: Situation, plan: &Plan) -> Vec<PoolStatus> {
    let Situation { federation, site, .. } = situation;
    let status = |(pool, &size): (&String, &u32)| {
        let pods = || (0..size).map(|ordinal| federation.names.pod(pool, ordinal));
        PoolStatus {
            name: pool.clone(),
            nodes: pods().count(),
            ready: pods().filter(|pod| site.is_ready(pod)).count(),
            updated: pods().filter(|pod| situation.is_updated(pool, pod)).count(),
            draining: pods().filter(|pod| plan.draining.contains(pod)).count(),
        }
    };
    plan.sizes.iter().filter(|(pool, _)| *pool != NOC).map(status).collect()
}

/// The pods of the nodes that the manifest asks for.
fn wanted_nodes(Federation { names, spec, .. }: &Federation) -> Vec<String> {
    spec.pools.iter().flat_map(|pool| (0..pool.nodes).map(|n| names.pod(&pool.name, n))).collect()
}

/// Ready means that a client can use the site now: every node is up, knows the others, and can be reached.
fn not_ready(Situation { federation, site, .. }: Situation) -> Option<Note> {
    let Federation { names, spec, .. } = federation;
    let nodes = wanted_nodes(federation);
    let noc = federation.has_noc().then(|| names.pod(NOC, 0));

    if nodes.is_empty() {
        return Some(Note::new("NoNodes", "no pool has any nodes"));
    }
    let down = noc.iter().chain(&nodes).filter(|pod| !site.is_ready(pod)).take(MAX_NOTES).map(|pod| {
        let fault = site.pods.get(pod).and_then(|pod| pod.fault.as_ref());
        fault.map_or_else(|| pod.clone(), |fault| format!("{pod} ({fault})"))
    });
    let down: Vec<_> = down.collect();
    if !down.is_empty() {
        return Some(Note::new("PodsNotReady", format!("not ready: {}", down.join(", "))));
    }
    for pod in &nodes {
        let Some(view) = site.views.get(pod) else {
            let message = format!("the operator cannot read the status of {pod} on its HTTP port");
            return Some(Note::new("NodeUnreachable", message));
        };
        if let Some(other) = nodes.iter().find(|other| !view.peer(other, &spec.site).is_some_and(|p| p.alive))
        {
            return Some(Note::new("MeshForming", format!("{pod} does not hear {other} yet")));
        }
    }
    let mut peers = site.views.values().flat_map(|view| &view.nodes);
    if !federation.has_noc() && !peers.any(|peer| peer.alive && !peer.is_at(&spec.site)) {
        return Some(Note::new("NoOtherSite", "no node here hears a node of another site"));
    }
    None
}

fn not_exposed(situation: Situation) -> Option<Note> {
    let Federation { names, spec, .. } = situation.federation;
    let (service, advice) = if situation.endpoint().is_none() {
        (names.name.clone(), "if the cluster has no load balancers, use another spec.expose.type")
    } else {
        let lacks_address =
            |pod: &String| spec.expose.per_node && situation.own_face(pod, NDN_PORT).is_none();
        let advice = "if its balancers share addresses, as in k3s, set spec.expose.perNodeFirstPort, and give a \
                      fixed address only in spec.expose.sharedAnnotations";
        (wanted_nodes(situation.federation).into_iter().find(lacks_address)?, advice)
    };
    let is_balanced = spec.expose.service_type == ServiceType::LoadBalancer;
    let advice = if is_balanced { format!("; {advice}") } else { String::new() };
    Some(Note::new("AwaitingAddress", format!("the Service {service} has no address yet{advice}")))
}

//! Getting the NOC off a host that is lost.
//!
//! Its volume may hold the only copy of a rolled anchor's key, and of what admins have ordered. So the operator
//! moves the pod, which is enough for a volume that can follow it, and leaves giving up the volume to a person.

use std::time::Duration;

use super::{Correction, Facts, Note, Plan};
use crate::cluster::PodDetails;
use crate::names::{NOC, Names};

/// A pod is unschedulable for a moment while its volume is being made.
const SCHEDULING_TIME: Duration = Duration::from_secs(20);

pub(super) fn recover(facts: &Facts, plan: &mut Plan) -> Option<Correction> {
    let noc = facts.members.iter().find(|member| member.pool == NOC)?;
    let (pod, claim) = (facts.site.pods.get(&noc.pod)?, facts.site.claims.get(&noc.pod)?);
    let PodDetails { host_is_silent, is_stranded, .. } = *facts.situation.cluster.pods.get(&noc.pod)?;
    let forget = Correction::ForgetPod(noc.pod.clone());
    if claim.terminating {
        // The claim goes only after its pod, whose end a lost host would never confirm.
        return host_is_silent.then_some(forget);
    }

    let is_stranded = is_stranded
        && claim.capacity_bytes.is_some()
        && facts.situation.is_updated(NOC, &noc.pod)
        && facts.has_passed(SCHEDULING_TIME, pod.since);
    if host_is_silent || is_stranded {
        let trouble = if host_is_silent { "does not answer" } else { "cannot take the NOC's pod" };
        let (claim, namespace) = (Names::claim(&noc.pod), &facts.federation.names.namespace);
        let message = format!(
            "the host with the NOC's volume {trouble}, so no certificate is renewed. If it will not return, run \
             `kubectl delete pvc {claim} --namespace {namespace}` and a new NOC takes the policy from the nodes. \
             If the anchor was ever rolled over, then restore the NOC's backup"
        );
        // No node can be replaced without the NOC, so this comes before what is said about them.
        plan.blocked.insert(0, Note::new("NocHostLost", message));
    }
    (host_is_silent && facts.is_overdue(noc)).then_some(forget)
}

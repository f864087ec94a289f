//! Moves the NOC off a host that is lost.
//!
//! The NOC's volume may hold the only copy of a rolled-over anchor's key, and of the admins' changes. So the operator
//! only moves the pod, which is enough if the volume can be attached elsewhere. Deleting the volume is left to an
//! admin.

use std::time::Duration;

use super::{Correction, Note, Plan, PlanInputs};
use crate::cluster::PodDetails;
use crate::names::{NOC, Names};

/// A pod is unschedulable for a moment while its volume is being made.
const SCHEDULING_TIME: Duration = Duration::from_secs(20);

pub(super) fn recover(inputs: &PlanInputs, plan: &mut Plan) -> Option<Correction> {
    let noc = inputs.members.iter().find(|member| member.pool == NOC)?;
    let (pod, claim) = (inputs.site.pods.get(&noc.pod)?, inputs.site.claims.get(&noc.pod)?);
    let PodDetails { host_is_silent, is_stranded, .. } = *inputs.situation.cluster.pods.get(&noc.pod)?;
    let force_delete = Correction::ForceDeletePod(noc.pod.clone());
    if claim.terminating {
        // Kubernetes deletes the claim only after its pod has ended, and a lost host would never confirm that.
        return host_is_silent.then_some(force_delete);
    }

    let is_stranded = is_stranded
        && claim.capacity_bytes.is_some()
        && inputs.situation.is_updated(NOC, &noc.pod)
        && inputs.has_passed(SCHEDULING_TIME, pod.since);
    if host_is_silent || is_stranded {
        let trouble = if host_is_silent { "does not answer" } else { "cannot take the NOC's pod" };
        let (claim, namespace) = (Names::claim(&noc.pod), &inputs.federation.names.namespace);
        let message = format!(
            "the host with the NOC's volume {trouble}, so no certificate is renewed. If it will not return, run \
             `kubectl delete pvc {claim} --namespace {namespace}` and a new NOC takes the policy from the nodes. \
             If the anchor was ever rolled over, then restore the NOC's backup"
        );
        // No node can be replaced without the NOC, so this note comes before those about nodes.
        plan.blocked.insert(0, Note::new("NocHostLost", message));
    }
    (host_is_silent && inputs.is_overdue(noc)).then_some(force_delete)
}

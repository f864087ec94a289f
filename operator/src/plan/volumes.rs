//! Creates and grows claims, and deletes a claim only after its node has been drained.

use std::collections::BTreeMap;

use super::{Action, Note, Plan, PlanInputs};
use crate::quantity;
use crate::site::Claim;

pub(super) fn may_hold_files(claim: &Claim) -> bool {
    claim.capacity_bytes.is_some() && !claim.drained && !claim.terminating
}

pub(super) fn plan(inputs: &PlanInputs, plan: &mut Plan) {
    let PlanInputs { federation, site, .. } = inputs;
    let kept: BTreeMap<_, _> =
        plan.pods(&federation.names).map(|(pool, pod)| (pod, pool.to_owned())).collect();
    for member in
        inputs.members.iter().filter(|member| member.wanted && !site.claims.contains_key(&member.pod))
    {
        plan.actions.push(Action::CreateClaim(member.pod.clone(), member.pool.clone()));
    }

    for (pod, claim) in site.claims.iter().filter(|(_, claim)| !claim.terminating) {
        if claim.owner.as_ref() != federation.claim_owner() {
            plan.actions.push(Action::SetClaimOwner(pod.clone()));
        }
        if kept.contains_key(pod) {
            if claim.drained {
                plan.actions.push(Action::MarkDrained(pod.clone(), false));
            }
            grow(inputs, plan, pod, claim);
        } else if claim.drained {
            // While the StatefulSet still counts this pod, it would create the claim again.
            if site.sets.get(&claim.pool).is_none_or(|set| set.replicas <= claim.ordinal) {
                plan.actions.push(Action::DeleteClaim(pod.clone()));
            }
            plan.progress.push(Note::new("Draining", format!("deleting the drained volume of {pod}")));
        } else if may_hold_files(claim) && !plan.sizes.contains_key(&claim.pool) {
            let pool = &claim.pool;
            let message =
                format!("the volume of {pod} was never drained; add the pool {pool} again to read it");
            plan.blocked.push(Note::new("OrphanedVolume", message));
        }
    }
}

fn grow(inputs: &PlanInputs, plan: &mut Plan, pod: &str, claim: &Claim) {
    let wanted = inputs.federation.storage(&claim.pool).and_then(|storage| quantity::bytes(&storage.size));
    // Kubernetes lets only a bound claim grow.
    let (Some(wanted), Some(capacity)) = (wanted, claim.capacity_bytes) else { return };
    if capacity < wanted {
        if claim.requested_bytes < wanted {
            plan.actions.push(Action::GrowClaim(pod.into(), wanted));
        }
        plan.progress.push(Note::new("GrowingVolumes", format!("growing the volume of {pod}")));
    }
}

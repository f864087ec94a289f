//! Objects that cannot be edited to match the manifest, and so are deleted and made again.

use super::PlanInputs;
use crate::names::NOC;
use crate::quantity;
use crate::resource::ServiceType;

/// A change that would be an [`Action`](super::Action) if it could. That enum is public and exhaustive, so it cannot
/// gain variants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Correction {
    /// Delete this pool's StatefulSet and leave its pods running, so that it gets a new claim template.
    RemakeStatefulSet(String),
    /// Delete this pod's claim, which has no volume, so that it gets the manifest's class and size.
    RemakeClaim(String),
    /// Delete this Service, so that it gets the manifest's balancer class and first address family.
    RemakeService(String),
    /// Give this pod's claim the annotations that keep GitOps tools from deleting it.
    ProtectClaim(String),
    /// Remove this pod without waiting for its host to confirm.
    ForceDeletePod(String),
}

pub(super) fn needed(inputs: &PlanInputs) -> Vec<Correction> {
    let (site, cluster) = (inputs.site, inputs.situation.cluster);
    let sets = site.sets.keys().filter(|pool| template_is_wrong(inputs, pool));
    let mut corrections: Vec<_> = sets.cloned().map(Correction::RemakeStatefulSet).collect();
    for (pod, claim) in site.claims.iter().filter(|(_, claim)| !claim.terminating) {
        // Wait until the template is right, or the StatefulSet would make the same wrong claim again.
        if claim_is_wrong(inputs, pod) && !template_is_wrong(inputs, &claim.pool) {
            corrections.push(Correction::RemakeClaim(pod.clone()));
        } else if cluster.claims.get(pod).is_some_and(|claim| !claim.is_protected) {
            corrections.push(Correction::ProtectClaim(pod.clone()));
        }
    }

    let own_services = inputs.members.iter().filter(|member| member.pool != NOC).map(|member| &member.pod);
    let exposed = own_services.chain([&inputs.federation.names.name]);
    corrections.extend(
        exposed.filter(|name| service_is_wrong(inputs, name)).cloned().map(Correction::RemakeService),
    );
    corrections
}

/// A template that is only too small is kept, because the operator grows each claim that comes from it.
fn template_is_wrong(inputs: &PlanInputs, pool: &str) -> bool {
    let (Some(set), Some(wanted)) = (inputs.site.sets.get(pool), inputs.federation.storage(pool)) else {
        return false;
    };
    set.storage.class_name != wanted.class_name
        || quantity::bytes(&set.storage.size) > quantity::bytes(&wanted.size)
        || inputs.situation.cluster.template_owners.get(pool) != inputs.federation.claim_owner()
}

fn claim_is_wrong(inputs: &PlanInputs, pod: &str) -> bool {
    let claim = &inputs.site.claims[pod];
    let (Some(details), Some(wanted)) =
        (inputs.situation.cluster.claims.get(pod), inputs.federation.storage(&claim.pool))
    else {
        return false;
    };
    let is_too_large = quantity::bytes(&wanted.size).is_some_and(|wanted| claim.requested_bytes > wanted);
    claim.capacity_bytes.is_none()
        && !details.has_source
        && (is_too_large || !details.class.satisfies(wanted.class_name.as_deref()))
}

fn service_is_wrong(inputs: &PlanInputs, name: &str) -> bool {
    let Some(service) = inputs.situation.cluster.services.get(name) else { return false };
    let wanted = &inputs.situation.added.expose;
    let stays_balanced = inputs.federation.spec.expose.service_type == ServiceType::LoadBalancer;
    let class = service.balancer_class.as_ref().filter(|_| stays_balanced);
    class.is_some_and(|class| !class.satisfies(wanted.load_balancer_class.as_deref()))
        || wanted.ip_families.first().is_some_and(|family| service.first_ip_family != Some(*family))
}

//! Objects that cannot be edited to match the manifest, and so are deleted and made again.

use super::Facts;
use crate::names::NOC;
use crate::quantity;
use crate::resource::ServiceType;

/// A change that [`Action`](super::Action) has no variant for. That enum is public, so it cannot gain one.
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
    ForgetPod(String),
}

pub(super) fn needed(facts: &Facts) -> Vec<Correction> {
    let (site, cluster) = (facts.site, facts.situation.cluster);
    let sets = site.sets.keys().filter(|pool| template_is_wrong(facts, pool));
    let mut corrections: Vec<_> = sets.cloned().map(Correction::RemakeStatefulSet).collect();
    for (pod, claim) in site.claims.iter().filter(|(_, claim)| !claim.terminating) {
        // A StatefulSet with the old template would make the same claim again.
        if claim_is_wrong(facts, pod) && !template_is_wrong(facts, &claim.pool) {
            corrections.push(Correction::RemakeClaim(pod.clone()));
        } else if cluster.claims.get(pod).is_some_and(|claim| !claim.is_protected) {
            corrections.push(Correction::ProtectClaim(pod.clone()));
        }
    }

    let own_services = facts.members.iter().filter(|member| member.pool != NOC).map(|member| &member.pod);
    let exposed = own_services.chain([&facts.federation.names.name]);
    corrections
        .extend(exposed.filter(|name| service_is_wrong(facts, name)).cloned().map(Correction::RemakeService));
    corrections
}

/// A template that is only too small is kept, because the operator grows each claim that comes from it.
fn template_is_wrong(facts: &Facts, pool: &str) -> bool {
    let (Some(set), Some(wanted)) = (facts.site.sets.get(pool), facts.federation.storage(pool)) else {
        return false;
    };
    set.storage.class_name != wanted.class_name
        || quantity::bytes(&set.storage.size) > quantity::bytes(&wanted.size)
        || facts.situation.cluster.template_owners.get(pool) != facts.federation.claim_owner()
}

fn claim_is_wrong(facts: &Facts, pod: &str) -> bool {
    let claim = &facts.site.claims[pod];
    let (Some(details), Some(wanted)) =
        (facts.situation.cluster.claims.get(pod), facts.federation.storage(&claim.pool))
    else {
        return false;
    };
    let is_too_large = quantity::bytes(&wanted.size).is_some_and(|wanted| claim.requested_bytes > wanted);
    claim.capacity_bytes.is_none()
        && !details.has_source
        && (is_too_large || !details.class.satisfies(wanted.class_name.as_deref()))
}

fn service_is_wrong(facts: &Facts, name: &str) -> bool {
    let Some(service) = facts.situation.cluster.services.get(name) else { return false };
    let wanted = &facts.situation.added.expose;
    let stays_balanced = facts.federation.spec.expose.service_type == ServiceType::LoadBalancer;
    let class = service.balancer_class.as_ref().filter(|_| stays_balanced);
    class.is_some_and(|class| !class.satisfies(wanted.load_balancer_class.as_deref()))
        || wanted.ip_families.first().is_some_and(|family| service.first_ip_family != Some(*family))
}

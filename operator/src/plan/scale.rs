//! Scaling down: a node is drained, and only then loses its pod and its volume.

use super::{Action, Member, Note, Plan, PlanInputs};
use crate::names::NOC;
use crate::site::Membership;

pub(super) fn plan(inputs: &PlanInputs, plan: &mut Plan) {
    let pools = inputs.federation.spec.pools.iter().map(|pool| &pool.name);
    plan.sizes.extend(
        pools.chain(inputs.site.sets.keys()).filter(|pool| *pool != NOC).map(|pool| (pool.clone(), 0)),
    );
    plan.sizes.extend(inputs.members.iter().map(|member| (member.pool.clone(), member.ordinal + 1)));

    let shortfall = shortfall(inputs);
    let mut leaving = Vec::new();
    // A StatefulSet can remove only its highest-numbered pod, so go through each pool in reverse.
    for node in inputs.nodes().rev().filter(|node| !node.wanted) {
        let is_last = plan.sizes[&node.pool] == node.ordinal + 1;
        if is_last && (never_ran(inputs, node) || shortfall.is_none() && has_handed_over(inputs, node)) {
            plan.sizes.insert(node.pool.clone(), node.ordinal);
            if inputs.site.claims.get(&node.pod).is_some_and(|claim| !claim.drained) {
                plan.actions.push(Action::MarkDrained(node.pod.clone(), true));
            }
            plan.progress.push(Note::new("Draining", format!("removing {}", node.pod)));
        } else {
            leaving.insert(0, node.pod.clone());
        }
    }
    if leaving.is_empty() {
        return;
    }
    let list = leaving.join(", ");
    if let Some(shortfall) = shortfall {
        let message = format!("cannot remove {list}: {shortfall}; add nodes or lower spec.copies");
        plan.blocked.push(Note::new("TooFewNodes", message));
        return;
    }
    let waiting = inputs.staying().find(|node| !inputs.is_healthy(node));
    let waiting =
        waiting.map(|node| format!("; nothing is removed until {} is up", node.pod)).unwrap_or_default();
    plan.progress.push(Note::new("Draining", format!("moving files off {list}{waiting}")));
    // All drain at once, so that no file is moved to a node that is about to go.
    plan.draining.extend(leaving);
}

/// Returns a message if the nodes that stay, here and at other sites, are too few to hold every copy.
fn shortfall(inputs: &PlanInputs) -> Option<String> {
    let PlanInputs { federation, site, .. } = inputs;
    let views = || site.views.values();
    let copies = if federation.has_noc() { None } else { views().map(|view| view.copies).max() };
    let copies = copies.unwrap_or(federation.spec.copies) as usize;
    let remote = views().map(|view| {
        let active = view.nodes.iter().filter(|peer| peer.alive && peer.state == Membership::Active);
        active.filter(|peer| !peer.is_at(&federation.spec.site)).count()
    });
    let staying = inputs.staying().count() + remote.max().unwrap_or(0);
    (staying < copies).then(|| format!("{staying} nodes would remain for {copies} copies"))
}

/// A node that never had a volume holds nothing, so a scale-up that could not be scheduled can be undone.
fn never_ran(inputs: &PlanInputs, node: &Member) -> bool {
    inputs.site.claims.get(&node.pod).is_none_or(|claim| claim.capacity_bytes.is_none())
        && !inputs.site.is_ready(&node.pod)
}

fn has_handed_over(inputs: &PlanInputs, node: &Member) -> bool {
    // For a while, a node still counts a silent peer as a holder. So its report can be trusted only while every peer
    // is up.
    if !inputs.staying().all(|node| inputs.is_healthy(node)) {
        return false;
    }
    if inputs.site.views.get(&node.pod).is_some_and(|view| view.caught_up) {
        return inputs.all_agree(node, |peer| peer.state == Membership::Left && peer.files_only_here == 0);
    }
    // A dead node cannot report that it has left. It is removed once repair has replaced its copies.
    inputs.is_overdue(node)
        && inputs.all_agree(node, |peer| !peer.alive && peer.files_at_risk == 0)
        && inputs.site.views.values().all(|view| view.files_short == 0)
}

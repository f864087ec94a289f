//! Scaling down: a node is drained, and only then loses its pod and its volume.

use super::{Action, Facts, Member, Note, Plan};
use crate::names::NOC;
use crate::site::Membership;

pub(super) fn plan(facts: &Facts, plan: &mut Plan) {
    let pools = facts.federation.spec.pools.iter().map(|pool| &pool.name);
    plan.sizes.extend(
        pools.chain(facts.site.sets.keys()).filter(|pool| *pool != NOC).map(|pool| (pool.clone(), 0)),
    );
    plan.sizes.extend(facts.members.iter().map(|member| (member.pool.clone(), member.ordinal + 1)));

    let shortfall = shortfall(facts);
    let mut leaving = Vec::new();
    // A StatefulSet can only lose its last pod, so each pool is taken from the top.
    for node in facts.nodes().rev().filter(|node| !node.wanted) {
        let is_last = plan.sizes[&node.pool] == node.ordinal + 1;
        if is_last && (never_ran(facts, node) || shortfall.is_none() && has_handed_over(facts, node)) {
            plan.sizes.insert(node.pool.clone(), node.ordinal);
            if facts.site.claims.get(&node.pod).is_some_and(|claim| !claim.drained) {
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
    let waiting = facts.staying().find(|node| !facts.is_sound(node));
    let waiting =
        waiting.map(|node| format!("; nothing is removed until {} is up", node.pod)).unwrap_or_default();
    plan.progress.push(Note::new("Draining", format!("moving files off {list}{waiting}")));
    // All drain at once, so that no file is moved to a node that is about to go.
    plan.draining.extend(leaving);
}

/// Says so if the nodes that stay, here and at other sites, are too few to hold every copy.
fn shortfall(facts: &Facts) -> Option<String> {
    let Facts { federation, site, .. } = facts;
    let views = || site.views.values();
    let copies = if federation.has_noc() { None } else { views().map(|view| view.copies).max() };
    let copies = copies.unwrap_or(federation.spec.copies) as usize;
    let remote = views().map(|view| {
        let active = view.nodes.iter().filter(|peer| peer.alive && peer.state == Membership::Active);
        active.filter(|peer| !peer.is_at(&federation.spec.site)).count()
    });
    let staying = facts.staying().count() + remote.max().unwrap_or(0);
    (staying < copies).then(|| format!("{staying} nodes would remain for {copies} copies"))
}

/// A node that never had a volume holds nothing, so a scale-up that could not be scheduled can be undone.
fn never_ran(facts: &Facts, node: &Member) -> bool {
    facts.site.claims.get(&node.pod).is_none_or(|claim| claim.capacity_bytes.is_none())
        && !facts.site.is_ready(&node.pod)
}

fn has_handed_over(facts: &Facts, node: &Member) -> bool {
    // A node counts a silent peer as a holder for a while. Its word is good only while every peer is up.
    if !facts.staying().all(|node| facts.is_sound(node)) {
        return false;
    }
    if facts.site.views.get(&node.pod).is_some_and(|view| view.caught_up) {
        return facts.all_agree(node, |peer| peer.state == Membership::Left && peer.files_only_here == 0);
    }
    // A dead node cannot say that it has left. It goes once repair has made up for it.
    facts.is_overdue(node)
        && facts.all_agree(node, |peer| !peer.alive && peer.files_at_risk == 0)
        && facts.site.views.values().all(|view| view.files_short == 0)
}

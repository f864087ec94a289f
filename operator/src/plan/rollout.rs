//! Moving pods to new settings, one at a time and only when no file needs the one that goes.

use std::time::Duration;

use super::{Action, Facts, Member, Note, Plan};
use crate::names::NOC;

/// How long the last pod to start must have been ready: one that fails at once should stop the rollout.
const SETTLE: Duration = Duration::from_secs(5);

pub(super) fn plan(facts: &Facts, plan: &mut Plan) {
    let Facts { situation, site, .. } = facts;
    // The NOC goes last, so that a bad image never reaches it.
    let in_turn = facts.nodes().rev().chain(facts.members.iter().filter(|member| member.pool == NOC));
    let outdated: Vec<_> = in_turn
        .filter(|m| site.pods.contains_key(&m.pod) && !situation.is_updated(&m.pool, &m.pod))
        .filter(|m| m.ordinal < plan.sizes[&m.pool] && !situation.is_held(&m.pod))
        .collect();
    let Some(&next) = outdated.first() else { return };
    let count = outdated.len();
    let upgrading = |what: String| Note::new("Upgrading", format!("{what} ({count} to go)"));

    // A pod that is deleted before its StatefulSet has the new template comes back as it was.
    let has_template = |member: &&Member| {
        let (set, wanted) = (site.sets.get(&member.pool), situation.revision(&member.pool));
        set.is_some_and(|set| set.revision.is_some() && (wanted.is_none() || set.revision == wanted))
    };
    if !outdated.iter().all(has_template) {
        return plan.progress.push(upgrading("updating the StatefulSets".into()));
    }

    // Restarting a pod that is down costs nothing, and is how a reverted mistake heals.
    let is_down = |member: &&&Member| !site.pods[&member.pod].ready && !site.pods[&member.pod].terminating;
    plan.actions.extend(outdated.iter().filter(is_down).map(|member| Action::Restart(member.pod.clone())));

    let settled =
        |node: &Member| facts.is_sound(node) && facts.has_passed(SETTLE, site.pods[&node.pod].since);
    if let Some(node) = facts.nodes().find(|node| !settled(node)) {
        let fault = site.pods.get(&node.pod).and_then(|pod| pod.fault.as_ref());
        let fault = fault.map(|fault| format!(" ({fault})")).unwrap_or_default();
        plan.progress.push(upgrading(format!("waiting for {}{fault}", node.pod)));
    } else if plan.progress.iter().any(|note| note.reason == "Draining") {
        plan.progress.push(upgrading("waiting for the drain".into()));
    } else if next.pool == NOC || facts.all_agree(next, |peer| peer.files_at_risk == 0) {
        let restart = Action::Restart(next.pod.clone());
        if !plan.actions.contains(&restart) && !site.pods[&next.pod].terminating {
            plan.actions.push(restart);
        }
        plan.progress.push(upgrading(format!("restarting {}", next.pod)));
    } else {
        let pod = &next.pod;
        let message = format!(
            "restarting {pod} would leave files below minCopies; wait for repair, keep more copies, \
             or delete the pod to accept that"
        );
        plan.progress.push(upgrading(format!("waiting until {pod} can be spared")));
        plan.blocked.push(Note::new("FilesAtRisk", message));
    }
}

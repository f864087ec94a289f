//! Restarts pods with new settings, one at a time, and only when no file depends on the pod that restarts.

use std::time::Duration;

use super::{Action, Member, Note, Plan, PlanInputs};
use crate::names::NOC;

/// How long a restarted pod must stay ready before the next restarts. A pod that fails at once then stops the
/// rollout.
const MIN_READY_TIME: Duration = Duration::from_secs(5);

pub(super) fn plan(inputs: &PlanInputs, plan: &mut Plan) {
    let PlanInputs { situation, site, .. } = inputs;
    // The NOC goes last, so that a bad image never reaches it.
    let in_order = inputs.nodes().rev().chain(inputs.members.iter().filter(|member| member.pool == NOC));
    let outdated: Vec<_> = in_order
        .filter(|m| site.pods.contains_key(&m.pod) && !situation.is_updated(&m.pool, &m.pod))
        .filter(|m| m.ordinal < plan.sizes[&m.pool] && !situation.is_held(&m.pod))
        .collect();
    let Some(&next) = outdated.first() else { return };
    let count = outdated.len();
    let upgrading = |what: String| Note::new("Upgrading", format!("{what} ({count} to go)"));

    // A pod that is deleted before its StatefulSet has the new template comes back with the old settings.
    let has_template = |member: &&Member| {
        let (set, wanted) = (site.sets.get(&member.pool), situation.revision(&member.pool));
        set.is_some_and(|set| set.revision.is_some() && (wanted.is_none() || set.revision == wanted))
    };
    if !outdated.iter().all(has_template) {
        return plan.progress.push(upgrading("updating the StatefulSets".into()));
    }

    // A pod that is down can be restarted at no risk. This is how it recovers once a bad setting has been reverted.
    let is_down = |member: &&&Member| !site.pods[&member.pod].ready && !site.pods[&member.pod].terminating;
    plan.actions.extend(outdated.iter().filter(is_down).map(|member| Action::Restart(member.pod.clone())));

    let settled = |node: &Member| {
        inputs.is_healthy(node) && inputs.has_passed(MIN_READY_TIME, site.pods[&node.pod].since)
    };
    if let Some(node) = inputs.nodes().find(|node| !settled(node)) {
        let fault = site.pods.get(&node.pod).and_then(|pod| pod.fault.as_ref());
        let fault = fault.map(|fault| format!(" ({fault})")).unwrap_or_default();
        plan.progress.push(upgrading(format!("waiting for {}{fault}", node.pod)));
    } else if plan.progress.iter().any(|note| note.reason == "Draining") {
        plan.progress.push(upgrading("waiting for the drain".into()));
    } else if next.pool == NOC || inputs.all_agree(next, |peer| peer.files_at_risk == 0) {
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

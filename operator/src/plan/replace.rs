//! Replacing a node whose host or volume is lost.

use super::{Action, Member, Note, Plan, PlanInputs};

pub(super) fn plan(inputs: &PlanInputs, plan: &mut Plan) {
    for node in inputs.staying().filter(|node| inputs.is_overdue(node) && new_volume_would_help(inputs, node))
    {
        if inputs.all_agree(node, |peer| !peer.alive && peer.files_at_risk == 0) {
            plan.actions.push(Action::Replace(node.pod.clone()));
            plan.progress.push(Note::new("Replacing", format!("replacing {} and its volume", node.pod)));
            // Replace only one node in a pass. The next is judged by what the nodes report after this one is gone.
            return;
        }
        if inputs.views_of(node).any(|peer| peer.files_at_risk > 0) {
            let message = format!(
                "{} is down, and its volume is kept: some files have too few copies elsewhere",
                node.pod
            );
            plan.blocked.push(Note::new("VolumeNeeded", message));
        }
    }
}

/// A bad image or setting stops a pod just as a lost disk does. The pod must not lose its volume for that.
fn new_volume_would_help(inputs: &PlanInputs, node: &Member) -> bool {
    let site = inputs.site;
    let (pod, claim) = (&site.pods[&node.pod], &site.claims[&node.pod]);
    let not_the_volume = |fault: &String| fault.contains("Image") || fault == "CreateContainerConfigError";
    let settings_work = site.pods.values().any(|other| other.ready && other.revision == pod.revision);
    // A pod with old settings is first given the new ones, unless its host no longer answers.
    let may_heal = !pod.terminating && !inputs.situation.is_updated(&node.pool, &node.pod);
    claim.capacity_bytes.is_some()
        && !may_heal
        && !pod.fault.as_ref().is_some_and(not_the_volume)
        && (settings_work || pod.terminating)
}

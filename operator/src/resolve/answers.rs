//! Asks each node and the NOC for its `/status`.

use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::Value;

use crate::cluster::Cluster;
use crate::names::{NOC, Names};
use crate::node_status::NodeStatus;
use crate::plan::Note;
use crate::releases::{self, NodeReport, Reports};
use crate::site::{NocView, Site, View};

const CONCURRENT_REQUESTS: usize = 16;

/// The parts of the answers that do not go into the [`Site`].
#[derive(Default)]
pub struct Answers {
    pub releases: Reports,
    /// The fingerprint of the anchor with which the NOC signs now.
    pub noc_anchor: Option<String>,
    /// The problems that need an admin, as the nodes and the NOC worded them.
    pub problems: Vec<Note>,
    /// Why uplinks refuse to register routes. This blocks nothing, because a router may have static routes instead.
    pub uplink_problems: Vec<Note>,
}

/// The fields of `/status` that are present only when something is unusual.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Warnings {
    held: bool,
    key_problem: Option<String>,
    space_problem: Option<String>,
    uplink_problems: Vec<String>,
}

/// Asks every running pod for its status, and fills in the views.
pub async fn collect(nodes: &NodeStatus, names: &Names, site: &mut Site, cluster: &mut Cluster) -> Answers {
    let running =
        site.pods.iter().filter(|(name, pod)| !pod.terminating && !cluster.pods[*name].host_is_silent);
    let addresses: Vec<_> = running.filter_map(|(name, pod)| Some((name.clone(), pod.ip?))).collect();
    let asks = addresses.into_iter().map(|(pod, address)| async move { (pod, nodes.view(address).await) });
    let mut replies: Vec<_> = stream::iter(asks).buffer_unordered(CONCURRENT_REQUESTS).collect().await;
    // Sort them, so that the status does not depend on which pod answered first.
    replies.sort_by(|one, other| one.0.cmp(&other.0));

    let mut answers = Answers::default();
    for (pod, reply) in replies {
        let is_noc = pod == names.pod(NOC, 0);
        let outcome = reply.and_then(|status| Ok(answers.add(&pod, is_noc, &status, site, cluster)?));
        // A pod that is not ready may still be starting.
        if let Some(error) = outcome.err().filter(|_| site.is_ready(&pod)) {
            tracing::info!(pod, "cannot read its status: {error:#}");
        }
    }
    cluster.has_first_release = releases::any_is_first(&answers.releases);
    answers
}

impl Answers {
    fn add(
        &mut self,
        pod: &str,
        is_noc: bool,
        status: &Value,
        site: &mut Site,
        cluster: &mut Cluster,
    ) -> serde_json::Result<()> {
        let warnings = Warnings::deserialize(status)?;
        if warnings.held {
            cluster.pods.entry(pod.into()).or_default().is_holding = true;
            return Ok(());
        }
        let note = |reason, problem: Option<&String>| Some(Note::new(reason, format!("{pod}: {}", problem?)));
        self.problems.extend(note("AnchorKeyMissing", warnings.key_problem.as_ref()));
        self.problems.extend(note("HostDiskFull", warnings.space_problem.as_ref()));
        self.uplink_problems.extend(note("NoRouteTaken", warnings.uplink_problems.first()));
        if is_noc {
            site.noc = NocView::deserialize(status)?;
            self.noc_anchor = status["anchor"].as_str().map(Into::into);
        } else {
            let view = View::deserialize(status)?;
            // The view of a node that is not ready is not used for decisions.
            site.views.extend(site.is_ready(pod).then(|| (pod.into(), view)));
            self.releases.insert(pod.into(), NodeReport::deserialize(status)?);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_disk_of_a_host_is_reported_in_the_nodes_words() {
        let (mut answers, status) =
            (Answers::default(), serde_json::json!({"spaceProblem": "the disk is full"}));
        // The problem is reported even if the rest of the status cannot be read.
        let _ = answers.add("g-a-0", false, &status, &mut Site::default(), &mut Cluster::default());
        assert_eq!(answers.problems, [Note::new("HostDiskFull", "g-a-0: the disk is full")]);
    }
}

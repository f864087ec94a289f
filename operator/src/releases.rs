//! Summarises what the nodes report about their releases, about the trash, and about a global view that is incomplete.
//!
//! Pods that are not ready are asked too, because a node that needs an upgrade is not ready.

use std::collections::BTreeMap;
use std::time::Duration;

use hydra_protocol::features::{FIRST_RELEASE, SUPPORTED};
use hydra_protocol::rollout::FeatureState;
use jiff::Timestamp;
use serde::Deserialize;

use crate::plan::Note;
use crate::resource::{AddedStatus, FeatureStatus, NodeRelease};
use crate::site::Site;

/// An incomplete view is reported only after this long, because a pod that has just started may not have reached its
/// peers.
const STARTUP_GRACE: Duration = Duration::from_secs(60);

/// The part of a node's `/status` that the first release lacks. It gives only the names.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct NodeReport {
    name: String,
    release: Option<String>,
    features: Vec<FeatureState>,
    view_problem: Option<String>,
    view_needs_admin: bool,
    trash_files: u64,
    extents: u64,
    extents_short: u64,
    nodes: Vec<PeerRelease>,
}

#[derive(Clone, Debug, Deserialize)]
struct PeerRelease {
    name: String,
    release: Option<String>,
}

/// The reports of the nodes that answered, by the name of their pod.
pub(crate) type Reports = BTreeMap<String, NodeReport>;

/// The release of every node that any report names, the state of each feature, and the size of the trash.
pub(crate) fn status(reports: &Reports) -> AddedStatus {
    let mut releases: BTreeMap<&str, Option<&str>> = BTreeMap::new();
    for peer in reports.values().flat_map(|report| &report.nodes) {
        let known = releases.entry(&peer.name).or_default();
        *known = known.or(peer.release.as_deref());
    }
    // What a node says about itself is newer than what the others say about it.
    releases.extend(
        reports.values().map(|own| (own.name.as_str(), own.release.as_deref().or(Some(FIRST_RELEASE)))),
    );

    let mut features: BTreeMap<&str, FeatureStatus> = BTreeMap::new();
    for state in reports.values().flat_map(|report| &report.features) {
        let lacking = state.lacking.iter().map(ToString::to_string).collect();
        let seen = FeatureStatus { name: state.name.clone(), enabled: state.on, lacking };
        // A node that has just started lists every other as lacking. So a node counts as lacking only if every report
        // says so.
        let merged = features.entry(&state.name).or_insert_with(|| seen.clone());
        merged.enabled |= seen.enabled;
        merged.lacking.retain(|node| seen.lacking.contains(node));
    }
    // Nodes of the first release report no features, and support none.
    for &name in SUPPORTED.iter().filter(|_| !reports.is_empty()) {
        let lacking = releases.keys().map(|&node| node.into()).collect();
        features.entry(name).or_insert(FeatureStatus { name: name.into(), enabled: false, lacking });
    }
    let describe = |(node, release): (&str, Option<&str>)| NodeRelease {
        node: node.into(),
        release: release.map(Into::into),
    };
    let most = |count: fn(&NodeReport) -> u64| reports.values().map(count).max().filter(|most| *most > 0);
    AddedStatus {
        releases: releases.into_iter().map(describe).collect(),
        features: features.into_values().collect(),
        trash_files: most(|report| report.trash_files),
        extents: most(|report| report.extents),
        extents_short: most(|report| report.extents_short),
        ..AddedStatus::default()
    }
}

/// Whether a node that answered runs the first release.
pub(crate) fn any_is_first(reports: &Reports) -> bool {
    reports.values().any(|report| report.release.is_none())
}

/// The problem of each node that cannot complete its global view without an admin.
pub(crate) fn blocked(reports: &Reports, site: &Site, now: Timestamp) -> impl Iterator<Item = Note> {
    let has_waited =
        move |pod: &str| site.pods.get(pod).is_some_and(|pod| !pod.ready && pod.since + STARTUP_GRACE <= now);
    let stuck = reports.iter().filter(move |(pod, report)| report.view_needs_admin && has_waited(pod));
    stuck.filter_map(|(_, report)| Some(Note::new("ViewIncomplete", report.view_problem.clone()?)))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::site::Pod;

    fn reports(statuses: &[Value]) -> Reports {
        let pod = |status: &Value| status["name"].as_str().unwrap().replace(".lab", "");
        statuses.iter().map(|status| (pod(status), NodeReport::deserialize(status).unwrap())).collect()
    }

    fn each_feature(describe: impl Fn(&str) -> Value) -> Value {
        SUPPORTED.iter().map(|name| describe(name)).collect()
    }

    fn released(name: &str) -> Value {
        json!({"name": name, "caughtUp": true, "nodes": [{"name": "a.lab"}, {"name": "b.lab"}, {"name": "far.uni"}]})
    }

    #[test]
    fn status_names_each_release_and_who_holds_a_feature_up() {
        let upgraded = json!({
            "name": "b.lab",
            "release": "0.2.0",
            "trashFiles": 7,
            "extents": 40,
            "extentsShort": 3,
            "features": each_feature(|name| json!({"name": name, "on": false, "lacking": ["a.lab"]})),
            "nodes": [{"name": "a.lab", "release": null}, {"name": "far.uni", "release": "0.3.0"}],
        });
        let expected = json!({
            "trashFiles": 7,
            "extents": 40,
            "extentsShort": 3,
            "releases": [
                {"node": "a.lab", "release": FIRST_RELEASE},
                {"node": "b.lab", "release": "0.2.0"},
                {"node": "far.uni", "release": "0.3.0"},
            ],
            "features": each_feature(|name| json!({"name": name, "enabled": false, "lacking": ["a.lab"]})),
        });
        assert_eq!(json!(status(&reports(&[released("a.lab"), upgraded]))), expected);
    }

    #[test]
    fn site_of_the_first_release_holds_every_feature_up_and_a_silent_one_says_nothing() {
        let features = status(&reports(&[released("a.lab"), released("b.lab")])).features;
        assert_eq!(
            json!(features),
            each_feature(
                |name| json!({"name": name, "enabled": false, "lacking": ["a.lab", "b.lab", "far.uni"]})
            )
        );
        assert_eq!(json!(status(&Reports::new())), json!({}));
    }

    #[test]
    fn node_that_needs_an_admin_blocks_in_its_own_words_once_it_has_had_time() {
        let reports =
            reports(&[json!({"name": "a.lab", "viewProblem": "upgrade it", "viewNeedsAdmin": true})]);
        let site = Site { pods: [("a".into(), Pod::default())].into(), ..Site::default() };
        let after = |span| blocked(&reports, &site, Timestamp::UNIX_EPOCH + span).collect::<Vec<_>>();
        assert_eq!(after(STARTUP_GRACE / 2), []);
        assert_eq!(after(STARTUP_GRACE), [Note::new("ViewIncomplete", "upgrade it")]);
    }
}

//! Which features every node on the roster supports. No I/O happens here.

use std::collections::BTreeMap;

use hydra_ndn::time::UnixTime;
use hydra_protocol::NodeName;
use hydra_protocol::features::{SUPPORTED, Support};
use hydra_protocol::policy::Policy;

/// A report counts for only this many heartbeats, because a node that goes back to an older release cannot report
/// that it has.
const REPORT_LIFETIME_HEARTBEATS: u32 = 3;

/// The latest report of each node on the roster, with the time at which it came.
#[derive(Debug, Default)]
pub(crate) struct SupportReports(BTreeMap<NodeName, (UnixTime, Support)>);

impl SupportReports {
    /// Takes a node's report, and returns the features that this release and the whole roster now support.
    pub fn add(&mut self, now: UnixTime, policy: &Policy, node: NodeName, support: Support) -> Vec<String> {
        self.0.insert(node, (now, support));
        let lifetime = policy.heartbeat * REPORT_LIFETIME_HEARTBEATS;
        self.0.retain(|node, (at, _)| policy.roster.contains(node) && now.distance(*at) <= lifetime);
        let all_support = |feature: &&&str| {
            policy.roster.iter().all(|node| self.0.get(node).is_some_and(|(_, support)| support.has(feature)))
        };
        SUPPORTED.iter().filter(all_support).map(|&feature| feature.into()).collect()
    }
}

#[cfg(test)]
mod tests {
    use hydra_protocol::identity::Identity;

    use super::*;

    #[test]
    fn feature_needs_a_recent_report_from_every_node_on_the_roster() {
        let [a, b, stranger]: [NodeName; 3] = ["a.lab", "b.lab", "c.lab"].map(|name| name.parse().unwrap());
        let (start, mut reports) = (UnixTime(1_800_000_000_000), SupportReports::default());
        let anchor = Identity::new_anchor(&"/hydra".parse().unwrap(), start);
        let policy =
            Policy { roster: vec![a.clone(), b.clone()], ..Policy::new(anchor.certificate().clone()) };
        let mut report = |heartbeats: u32, node: &NodeName, support| {
            reports.add(start + policy.heartbeat * heartbeats, &policy, node.clone(), support)
        };
        assert!(report(0, &a, Support::own()).is_empty());
        assert!(report(0, &stranger, Support::own()).is_empty());
        assert!(report(1, &b, Support::default()).is_empty());
        assert!(report(4, &b, Support::own()).is_empty(), "the report of a.lab is too old");
        assert_eq!(report(5, &a, Support::own()), SUPPORTED);
    }
}

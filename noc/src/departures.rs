//! Decides which nodes have left for good, from the reports of the nodes that stay. No I/O happens here.
//!
//! Such a node comes off the roster and its name is revoked, exactly as when an admin removes it. Nodes of
//! every release therefore shut it out, and keep the tombstones that it could contradict if it returned. The
//! one difference is that its name may enrol again, which puts it back on the roster before it can act.
//!
//! The NOC cannot check a report, and the holder of one site's token can enrol many nodes to make reports. So a node
//! is taken off only if an admin has drained it, or if a node of its own site reports it. That gives a site no new
//! power, since it could already take over the node's name.

use std::collections::BTreeMap;

use hydra_ndn::time::UnixTime;
use hydra_protocol::NodeName;
use hydra_protocol::departure::{DEPARTURE_HEARTBEATS, DepartureReport};
use hydra_protocol::policy::Policy;

/// A report counts for only this many heartbeats, because nobody tells the NOC when a reported node comes back.
const REPORT_LIFETIME_HEARTBEATS: u32 = 3;

/// The latest report of each node on the roster.
#[derive(Debug, Default)]
pub(crate) struct DepartureReports(BTreeMap<NodeName, Report>);

#[derive(Debug)]
struct Report {
    received_at: UnixTime,
    gone: Vec<NodeName>,
}

impl DepartureReports {
    /// Takes a node's report, and returns the nodes that are to come off the roster.
    /// `certified_at` says when a node last got a certificate.
    pub fn add(
        &mut self,
        now: UnixTime,
        policy: &Policy,
        reporter: &NodeName,
        report: DepartureReport,
        certified_at: impl Fn(&NodeName) -> Option<UnixTime>,
    ) -> Vec<NodeName> {
        // Only a node on the roster may report, and never about itself. The roster therefore never becomes empty,
        // which would make the federation look new.
        if !policy.roster.contains(reporter) {
            return Vec::new();
        }
        // The others may not yet have met a node that has just enrolled again.
        let is_new =
            |node| certified_at(node).is_some_and(|at| now < at + policy.heartbeat * DEPARTURE_HEARTBEATS);
        let mut gone: Vec<_> = (policy.roster.iter())
            .filter(|node| *node != reporter && report.nodes.contains(node) && !is_new(node))
            .cloned()
            .collect();
        self.0.insert(reporter.clone(), Report { received_at: now, gone: gone.clone() });
        let lifetime = policy.heartbeat * REPORT_LIFETIME_HEARTBEATS;
        self.0.retain(|node, report| {
            policy.roster.contains(node) && now.distance(report.received_at) <= lifetime
        });

        // Two nodes must report it. One is enough if files have a single copy, or if only one node would be left.
        let needed = usize::from(policy.copies).min(policy.roster.len() - 1).min(2);
        gone.retain(|node| {
            let reporters = || self.0.iter().filter(|(_, report)| report.gone.contains(node));
            let own_site_agrees = reporters().any(|(reporter, _)| reporter.site() == node.site());
            reporters().count() >= needed && (own_site_agrees || policy.draining.contains(node))
        });
        gone
    }
}

#[cfg(test)]
mod tests {
    use hydra_protocol::identity::Identity;

    use super::*;

    #[test]
    fn departure_needs_two_recent_reports_from_nodes_on_the_roster() {
        let [a, b, gone, new, stranger]: [NodeName; 5] =
            ["a.lab", "b.lab", "c.lab", "d.lab", "e.lab"].map(|name| name.parse().unwrap());
        let (start, mut departures) = (UnixTime(1_800_000_000_000), DepartureReports::default());
        let anchor = Identity::new_anchor(&"/hydra".parse().unwrap(), start);
        let roster = vec![a.clone(), b.clone(), gone.clone(), new.clone()];
        let policy = Policy { roster, ..Policy::new(anchor.certificate().clone()) };
        let mut report = |heartbeats: u32, reporter: &NodeName| {
            let report = DepartureReport::new(vec![gone.clone(), new.clone(), reporter.clone()]);
            let certified_at = |node: &NodeName| (*node == new).then_some(start);
            departures.add(start + policy.heartbeat * heartbeats, &policy, reporter, report, certified_at)
        };
        assert!(report(0, &a).is_empty());
        assert!(report(0, &a).is_empty());
        assert!(report(0, &stranger).is_empty());
        assert!(report(4, &b).is_empty(), "the report of a.lab is too old");
        assert_eq!(report(5, &a), std::slice::from_ref(&gone), "d.lab has only just enrolled");
        report(10, &b);
        assert_eq!(report(10, &a), [gone.clone(), new.clone()]);
    }

    #[test]
    fn other_sites_take_off_only_a_node_that_an_admin_has_drained() {
        let roster: [NodeName; 5] =
            ["a.far", "b.far", "c.lab", "d.lab", "e.lab"].map(|name| name.parse().unwrap());
        let ([a, b, drained, gone, neighbour], now) = (roster.clone(), UnixTime(1_800_000_000_000));
        let anchor = Identity::new_anchor(&"/hydra".parse().unwrap(), now);
        let mut policy = Policy { roster: roster.to_vec(), ..Policy::new(anchor.certificate().clone()) };
        policy.draining.push(drained.clone());
        let mut departures = DepartureReports::default();
        let mut report = |reporter: &NodeName, nodes: &[NodeName]| {
            departures.add(now, &policy, reporter, DepartureReport::new(nodes.to_vec()), |_| None)
        };
        assert!(report(&a, &roster[2..]).is_empty());
        assert_eq!(report(&b, &roster[2..]), [drained]);
        assert_eq!(report(&neighbour, &roster[3..]), [gone]);
    }
}

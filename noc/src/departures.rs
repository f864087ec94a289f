//! Which nodes have left and been switched off, by the word of those that stay. No I/O happens here.
//!
//! Such a node comes off the roster and its name is revoked, exactly as when an admin removes it. Nodes of
//! every release therefore shut it out, and keep the tombstones that it could contradict if it returned. The
//! one difference is that its name may enrol again, which puts it back on the roster before it can act.
//!
//! The NOC cannot check a report, and one site's token enrols any number of witnesses. So a node is taken off
//! only if its own site, which could take its name over anyway, or an admin agrees that it is to go.

use std::collections::BTreeMap;

use hydra_ndn::time::UnixTime;
use hydra_protocol::NodeName;
use hydra_protocol::departure::{DEPARTURE_HEARTBEATS, DepartureReport};
use hydra_protocol::policy::Policy;

/// A node that comes back is simply no longer reported, and so a report counts for only this many heartbeats.
const REPORT_LIFETIME_HEARTBEATS: u32 = 3;

/// The latest report of each node on the roster, with the time at which it came.
#[derive(Debug, Default)]
pub(crate) struct Departures(BTreeMap<NodeName, (UnixTime, Vec<NodeName>)>);

impl Departures {
    /// Takes a node's report, and returns the nodes that are to come off the roster.
    /// `certified_at` says when a node last got a certificate.
    pub fn add(
        &mut self,
        now: UnixTime,
        policy: &Policy,
        witness: &NodeName,
        report: DepartureReport,
        certified_at: impl Fn(&NodeName) -> Option<UnixTime>,
    ) -> Vec<NodeName> {
        // A witness that is on the roster stays there, so the roster never looks like a new federation's.
        if !policy.roster.contains(witness) {
            return Vec::new();
        }
        // The others may not yet have met a node that has just enrolled again.
        let is_new =
            |node| certified_at(node).is_some_and(|at| now < at + policy.heartbeat * DEPARTURE_HEARTBEATS);
        let mut gone: Vec<_> = (policy.roster.iter())
            .filter(|node| *node != witness && report.nodes.contains(node) && !is_new(node))
            .cloned()
            .collect();
        self.0.insert(witness.clone(), (now, gone.clone()));
        let lifetime = policy.heartbeat * REPORT_LIFETIME_HEARTBEATS;
        self.0.retain(|node, (at, _)| policy.roster.contains(node) && now.distance(*at) <= lifetime);

        // One node's word is not enough, unless it may be the only one that stays.
        let needed = usize::from(policy.copies).min(policy.roster.len() - 1).min(2);
        gone.retain(|node| {
            let witnesses = || self.0.iter().filter(|(_, (_, reported))| reported.contains(node));
            let own_site_agrees = witnesses().any(|(witness, _)| witness.site() == node.site());
            witnesses().count() >= needed && (own_site_agrees || policy.draining.contains(node))
        });
        gone
    }
}

#[cfg(test)]
mod tests {
    use hydra_protocol::identity::Identity;

    use super::*;

    #[test]
    fn departure_needs_two_recent_witnesses_on_the_roster() {
        let [a, b, gone, new, stranger]: [NodeName; 5] =
            ["a.lab", "b.lab", "c.lab", "d.lab", "e.lab"].map(|name| name.parse().unwrap());
        let (start, mut departures) = (UnixTime(1_800_000_000_000), Departures::default());
        let anchor = Identity::new_anchor(&"/hydra".parse().unwrap(), start);
        let roster = vec![a.clone(), b.clone(), gone.clone(), new.clone()];
        let policy = Policy { roster, ..Policy::new(anchor.certificate().clone()) };
        let mut report = |heartbeats: u32, witness: &NodeName| {
            let report = DepartureReport::new(vec![gone.clone(), new.clone(), witness.clone()]);
            let certified_at = |node: &NodeName| (*node == new).then_some(start);
            departures.add(start + policy.heartbeat * heartbeats, &policy, witness, report, certified_at)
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
        let mut departures = Departures::default();
        let mut report = |witness: &NodeName, nodes: &[NodeName]| {
            departures.add(now, &policy, witness, DepartureReport::new(nodes.to_vec()), |_| None)
        };
        assert!(report(&a, &roster[2..]).is_empty());
        assert_eq!(report(&b, &roster[2..]), [drained]);
        assert_eq!(report(&neighbour, &roster[3..]), [gone]);
    }
}

//! A name's versions expire in an order that never makes an old one current.

use std::time::{Duration, Instant};

use hydra_ndn::time::UnixTime;
use hydra_node::decide::Core;
use hydra_node::decide::view::GlobalView;
use hydra_protocol::group::{GroupMessage, Record};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::policy::Policy;

use crate::cast::*;

const NAME: &str = "/lab/reads";
const PERIOD: Duration = Duration::from_secs(80 * 3600);
const NODES: [&str; 4] = ["a.lab", "b.lab", "c.lab", "d.lab"];

/// Four nodes that read each other's messages at once.
struct Voters {
    cores: Vec<Core>,
    wall: UnixTime,
    /// Every message, in the order in which they were logged.
    logged: Vec<GroupMessage>,
}

impl Voters {
    /// Publishes one version for each entry, oldest first, with its number of copies and its holders.
    /// The clock then stands where the name has just gone unused for too long.
    fn with_versions(versions: &[(u8, &[&str])]) -> Self {
        let publisher = user("alice");
        let published = manifest(NAME, 1, 1, &publisher).body().created;
        let policy = Policy { expire_unused_after: Some(PERIOD), expiry_since: Some(published), ..policy() };
        let start = |node: &&str| {
            let mut stage = Stage::new(node, &NODES, Duration::ZERO);
            stage.core.handle_policy(stage.now, &policy, |_| false);
            stage.core
        };
        let (cores, wall) = (NODES.iter().map(start).collect(), published + PERIOD + PERIOD / 8);
        let mut voters = Self { cores, wall, logged: Vec::new() };
        for ((copies, holders), generation) in versions.iter().zip(1..) {
            let plain = manifest(NAME, generation, generation.into(), &publisher).body().clone();
            let signed = Manifest { copies: *copies, ..plain }.sign(&NAMES, &publisher);
            voters.log("a.lab", insert(&signed, &[]));
            holders.iter().for_each(|holder| voters.log(holder, Record::Store(signed.key())));
        }
        voters
    }

    fn log(&mut self, author: &str, record: Record) {
        let sequence = self.cores[0].logs().applied(&holder(author)) + 1;
        let message = message(author, sequence, vec![record]);
        self.cores.iter_mut().for_each(|core| core.handle_message(Instant::now(), &message));
        self.logged.push(message);
    }

    /// Lets the nodes vote, in the order given, for ten heartbeats.
    fn vote(&mut self, order: &[&str]) {
        for _ in 0..10 {
            for node in order {
                let place = NODES.iter().position(|known| known == node).unwrap();
                while let Some(votes) = self.cores[place].poll_unused(self.wall) {
                    votes.into_iter().for_each(|vote| self.log(node, vote));
                }
            }
            self.wall = self.wall + HEARTBEAT;
        }
    }

    /// The labels that are current in turn at a node that gets the votes of only these authors.
    fn current_in_turn(&self, authors: &[&str]) -> Vec<Option<u64>> {
        let is_vote = |message: &&GroupMessage| matches!(message.records[0], Record::Unused(_));
        let (votes, inserts): (Vec<_>, Vec<_>) = self.logged.iter().partition(is_vote);
        let mut view = GlobalView::default();
        inserts.into_iter().for_each(|message| drop(view.apply(message)));
        let current =
            |view: &GlobalView| view.versions(&NAME.parse().unwrap()).first().map(|v| v.facts.version);
        let mut seen = vec![current(&view)];
        for vote in votes.into_iter().filter(|vote| authors.contains(&vote.author.node.as_str())) {
            view.apply(vote);
            seen.push(current(&view));
        }
        seen.dedup();
        seen
    }
}

#[test]
fn current_version_outlasts_an_older_one_whose_holders_vote_later() {
    let mut voters = Voters::with_versions(&[(2, &["a.lab", "b.lab"]), (2, &["c.lab", "d.lab"])]);
    voters.vote(&["c.lab", "d.lab"]);
    assert_eq!(voters.current_in_turn(&NODES), [Some(2)]);
    voters.vote(&NODES);
    assert_eq!(voters.current_in_turn(&NODES), [Some(2), None]);
}

#[test]
fn many_versions_on_the_same_holders_end_with_the_current_one() {
    let mut voters = Voters::with_versions(&[(3, &NODES[..3]); 40]);
    voters.vote(&NODES);
    assert_eq!(voters.current_in_turn(&NODES), [Some(40), None]);
}

#[test]
fn node_that_lags_in_the_logs_of_the_older_versions_holders_sees_no_old_version_return() {
    let mut voters = Voters::with_versions(&[(2, &["a.lab", "b.lab"]), (2, &["c.lab", "d.lab"])]);
    voters.vote(&NODES);
    assert_eq!(voters.current_in_turn(&["c.lab", "d.lab"]), [Some(2), None]);
}

#[test]
fn older_version_with_too_few_holders_to_vote_does_not_keep_its_name_for_ever() {
    let mut voters = Voters::with_versions(&[(1, &[]), (3, &["a.lab"]), (2, &["c.lab", "d.lab"])]);
    voters.vote(&NODES);
    assert_eq!(voters.current_in_turn(&NODES), [Some(3), None]);
}

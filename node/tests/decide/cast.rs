//! Nodes, users and messages for the cases to use.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use hydra_ndn::time::UnixTime;
use hydra_node::decide::membership::Heard;
use hydra_node::decide::{Action, Core, LocalInfo};
use hydra_protocol::Names;
use hydra_protocol::chunk::Chunk;
use hydra_protocol::command::Deletion;
use hydra_protocol::features::Support;
use hydra_protocol::group::{GroupMessage, Holder, Insertion, Record};
use hydra_protocol::heartbeat::{FavorInputs, Heartbeat};
use hydra_protocol::identity::Identity;
use hydra_protocol::index::IndexEntry;
use hydra_protocol::manifest::{FileDigest, Manifest, Role, Times, VersionKey};
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;

const EPOCH: UnixTime = UnixTime(1_800_000_000_000);
pub const HEARTBEAT: Duration = Duration::from_secs(30);

pub static NAMES: LazyLock<Names> = LazyLock::new(|| "/hydra".parse().unwrap());
static ANCHOR: LazyLock<Identity> = LazyLock::new(|| Identity::new_anchor(&NAMES, EPOCH));

pub fn user(name: &str) -> Identity {
    ANCHOR.issue(&NAMES.user(&format!("{name}@example.edu").parse().unwrap()), EPOCH, HEARTBEAT)
}

pub fn policy() -> Policy {
    Policy::new(ANCHOR.certificate().clone())
}

pub fn holder(name: &str) -> Holder {
    Holder { node: name.parse().unwrap(), incarnation: 1 }
}

pub fn favor() -> FavorInputs {
    FavorInputs { free: 1 << 40, weight_percent: 100, ..FavorInputs::default() }
}

pub fn manifest(name: &str, generation: u32, version: u64, publisher: &Identity) -> Signed<Manifest> {
    let root = IndexEntry { chunk: Chunk::new(Default::default()).reference(), span: 1 };
    let manifest = Manifest {
        version,
        generation,
        ..Manifest::new(name.parse().unwrap(), EPOCH, root, FileDigest([0; 32]))
    };
    manifest.sign(&NAMES, publisher)
}

/// The manifest of a spread version or of an extent, with this many bytes.
pub fn manifest_as(role: Role, name: &str, size: u64, publisher: &Identity) -> Signed<Manifest> {
    let times = Times::all(EPOCH);
    Manifest { size, ..manifest(name, 1, 1, publisher).body().clone() }
        .sign_as(role, times, &NAMES, publisher)
}

pub fn insert(manifest: &Signed<Manifest>, placed: &[&str]) -> Record {
    Record::Insert(Insertion {
        manifest: manifest.clone(),
        placed: placed.iter().copied().map(holder).collect(),
    })
}

pub fn delete(key: &VersionKey, by: &Identity, as_admin: bool) -> Record {
    Record::Delete(
        Deletion { name: key.name.clone(), versions: vec![key.id], created: EPOCH, as_admin }
            .sign(&NAMES, by),
    )
}

pub fn message(author: &str, sequence: u64, records: Vec<Record>) -> GroupMessage {
    GroupMessage { author: holder(author), sequence, policy_version: 1, records }
}

/// One node's decisions on a virtual clock, with peers that answer heartbeats until they are stopped
/// and have read all that it has.
pub struct Stage {
    pub core: Core,
    pub now: Instant,
    pub answering: Vec<Holder>,
    /// What the peers say that they understand.
    pub support: Support,
}

impl Stage {
    /// A node that has been running long enough to have settled.
    pub fn new(me: &str, nodes: &[&str], repair_grace: Duration) -> Self {
        let policy = Policy { repair_grace, ..policy() };
        let now = Instant::now();
        let mut core = Core::new(now, NAMES.clone(), holder(me), &policy, 1);
        core.handle_local_info(now, LocalInfo { favor: favor(), ..LocalInfo::default() });
        let answering: Vec<_> = nodes.iter().filter(|node| **node != me).map(|node| holder(node)).collect();
        answering
            .iter()
            .for_each(|peer| _ = core.handle_heartbeat_request(now, &peer.node, &Heartbeat::default()));
        let mut stage = Self { core, now, answering, support: Support::default() };
        assert_eq!(stage.run(HEARTBEAT * 4 + repair_grace), None);
        stage
    }

    pub fn stop(&mut self, name: &str) {
        self.answering.retain(|peer| peer.node.as_str() != name);
    }

    pub fn hear(&mut self, author: &str, records: Vec<Record>) {
        let sequence = self.core.logs().applied(&holder(author)) + 1;
        self.core.handle_message(self.now, &message(author, sequence, records));
    }

    pub fn is_alive(&self, name: &str) -> bool {
        self.core.membership().get(&name.parse().unwrap()).unwrap().alive
    }

    /// Runs until the node starts a copy or a trim, and says which and when; or for all of `span`.
    pub fn run(&mut self, span: Duration) -> Option<(VersionKey, Duration)> {
        let start = self.now;
        loop {
            while let Some(action) = self.core.poll_action(self.now) {
                match action {
                    Action::Copy(key) | Action::Trim(key, _) => return Some((key, self.now - start)),
                    Action::Probe(node) => match self.answering.iter().find(|peer| peer.node == node) {
                        None => self.core.handle_heartbeat_silence(self.now, &node),
                        Some(peer) => {
                            let heartbeat = Heartbeat {
                                incarnation: peer.incarnation,
                                favor: favor(),
                                ..Heartbeat::default()
                            };
                            let certificate = ANCHOR.certificate().clone();
                            self.core.handle_heartbeat_answer_with(
                                &node,
                                Heard { at: self.now, heartbeat, certificate },
                                self.support.clone(),
                            );
                        }
                    },
                    Action::AskProgress(node) => {
                        let progress = self.core.progress();
                        self.core.handle_progress(self.now, &node, progress.as_ref());
                    }
                    Action::Checkpoint => self.core.handle_checkpoint_finished(self.now, true),
                    _ => {}
                }
            }
            if self.now == start + span {
                return None;
            }
            let deadline = self.core.next_deadline(self.now);
            assert!(deadline > self.now, "the node would spin");
            self.now = deadline.min(start + span);
        }
    }
}

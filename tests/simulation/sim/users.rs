//! Users, and what their commands set going at a node. Nothing here is really signed, so that one
//! seed always gives the same version ids.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::Duration;

use hydra_ndn::packet::Validity;
use hydra_ndn::security::{Certificate, DigestSigner, PublicKey, SigningKey};
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::{Field, Writer, types};
use hydra_ndn::{Data, Name};
use hydra_node::decide::commit::{Commit, Step};
use hydra_node::decide::placement;
use hydra_protocol::chunk::Chunk;
use hydra_protocol::command::Deletion;
use hydra_protocol::group::{Insertion, Record};
use hydra_protocol::index::IndexEntry;
use hydra_protocol::manifest::{FileDigest, Manifest, VersionKey};
use hydra_protocol::peer::Position;
use hydra_protocol::signed::{Signed, Statement};
use hydra_protocol::{FileName, Names, NodeName, Status};

use super::world::{EPOCH, Respond, Sabotage, World};

const PATIENCE: Duration = Duration::from_secs(2);

pub static NAMES: LazyLock<Names> = LazyLock::new(|| "/hydra".parse().unwrap());

fn certificate_of(identity: &Name) -> Certificate {
    thread_local!(static MADE: RefCell<BTreeMap<Name, Certificate>> = RefCell::default());
    let make = || {
        let mut der = SigningKey::generate().public_key().to_spki().to_vec();
        der.iter_mut().rev().take(64).for_each(|byte| *byte = 1);
        let key = PublicKey::from_spki(&der).unwrap();
        let validity = Validity { not_before: EPOCH, not_after: EPOCH };
        Certificate::issue(&key.name_under(identity), &key, "sim", EPOCH, validity, &DigestSigner).unwrap()
    };
    MADE.with_borrow_mut(|made| made.entry(identity.clone()).or_insert_with(make).clone())
}

pub fn certificate(user: &str) -> Certificate {
    certificate_of(&NAMES.prefix().child(user))
}

pub fn node_certificate(node: &NodeName) -> Certificate {
    certificate_of(&NAMES.node(node))
}

fn unsigned<T: Statement>(name: Name, body: &T) -> Signed<T> {
    let mut content = Writer::new();
    certificate("user").put(types::DATA, &mut content);
    body.put(T::TYPE, &mut content);
    Signed::from_data(Data::builder(name).content(content.finish()).sign(&DigestSigner)).unwrap()
}

/// An upload at its coordinator, from its commit until the last holder has answered.
struct Upload {
    at: usize,
    manifest: Signed<Manifest>,
    commit: Commit,
    asking: usize,
    is_answered: bool,
}

impl World {
    /// Inserts the next version of a name, as the node `at` sees it.
    pub fn insert(&mut self, at: usize, name: &str) {
        let (name, now, wall): (FileName, _, _) = (name.parse().unwrap(), self.now, self.wall(at));
        let (copies, required, version) = (self.policy.copies, self.policy.min_copies, self.rng.u64(..));
        let core = self.core(at);
        let generation =
            core.view().versions(&name).first().map_or(1, |current| current.facts.generation + 1);
        let roll = core.member_list(now);
        let ranked = placement::rank(&name, 1, &roll.seats, &[]);
        let placed = ranked.iter().take(copies.into()).map(|seat| seat.holder.clone()).collect();
        let manifest = manifest(name, version, generation, wall, copies);
        self.truth.handle_published(manifest.key(), self.elapsed());
        self.core(at).handle_upload_ending(manifest.key());
        let (commit, step) = self.core(at).begin_commit(&manifest.body().name, placed, required.into());
        let upload = Upload { at, manifest, commit, asking: 0, is_answered: false };
        self.step(Rc::new(RefCell::new(upload)), step);
    }

    fn step(&mut self, upload: Rc<RefCell<Upload>>, step: Step) {
        let (at, manifest) = (upload.borrow().at, upload.borrow().manifest.clone());
        let (key, silence) = (manifest.key(), || Status::NodeDisconnect.because("silence"));
        match step {
            // The seal only makes conflicts rare, and they are wanted here.
            Step::Seal(node) => {
                let serve = |world: &mut World, respond: Respond<()>| respond(world, (), 0);
                return self.call((at, self.place_of(&node)), 0, PATIENCE, serve, move |world, answer| {
                    let step = upload.borrow_mut().commit.handle_locked(answer.ok_or_else(silence));
                    world.step(upload, step);
                });
            }
            Step::Store(placed) => {
                upload.borrow_mut().asking = placed.len();
                for holder in placed.clone() {
                    let (to, upload) = (self.place_of(&holder.node), upload.clone());
                    let insertion = Insertion { manifest: manifest.clone(), placed: placed.clone() };
                    let serve =
                        move |world: &mut World, respond| world.serve_store(to, insertion.clone(), respond);
                    self.call((at, to), 0, PATIENCE, serve, move |world, stored| {
                        let answer = stored.filter(|stored| *stored).map(drop).ok_or_else(silence);
                        upload.borrow_mut().asking -= 1;
                        let step = upload.borrow_mut().commit.handle_stored(holder.node, answer);
                        world.step(upload, step);
                    });
                }
            }
            Step::Answer(Ok(holders)) if !upload.borrow().is_answered => {
                upload.borrow_mut().is_answered = true;
                self.note("insert acknowledged", at, &key);
                self.check_acknowledged(&key, &holders);
            }
            Step::Answer(_) | Step::Wait => {}
        }
        if upload.borrow().asking == 0 {
            self.core(at).handle_upload_ended(&key);
        }
    }

    fn serve_store(&mut self, at: usize, insertion: Insertion, respond: Respond<bool>) {
        let key = insertion.manifest.key();
        self.core(at).handle_upload_ending(key.clone());
        let mut respond = Some(respond);
        if self.sabotage == Some(Sabotage::AnswerBeforeSync) {
            respond.take().unwrap()(self, true, 0);
        }
        // Walking a large file's index takes a while.
        let walk =
            if self.network.loss > 0.0 && self.rng.u8(..8) == 0 { PATIENCE * 8 } else { PATIENCE / 100 };
        let walk = self.up_to(walk);
        self.later(at, walk, move |world| {
            world.store(at, key.clone(), Some(insertion), move |world, stored| {
                world.core(at).handle_upload_ended(&key);
                if stored {
                    world.truth.handle_stored(&key, world.machines[at].holder.clone());
                }
                respond.into_iter().for_each(|respond| respond(world, stored, 0));
            });
        });
    }

    /// Deletes the versions of a name that the node `at` sees.
    pub fn delete(&mut self, at: usize, name: &str) {
        let name: FileName = name.parse().unwrap();
        let versions: Vec<_> =
            self.core(at).view().versions(&name).iter().map(|version| version.id).collect();
        let peers: Vec<_> = self.core(at).membership().alive().map(|(name, _)| name.clone()).collect();
        if versions.is_empty() || peers.is_empty() {
            return;
        }
        let keys: Vec<_> = versions.iter().map(|id| VersionKey { name: name.clone(), id: *id }).collect();
        self.truth.may_be_deleted.extend(keys.iter().cloned());
        let deletion = Deletion { name, versions, created: self.wall(at), as_admin: self.rng.bool() };
        let record = Record::Delete(unsigned(NAMES.deletion(&deletion.name), &deletion));
        self.publish(at, vec![record], move |world, logged| {
            let author = world.machines[at].holder.clone();
            let position = Position { sequence: world.core(at).logs().applied(&author), author };
            for peer in peers.iter().filter(|_| logged) {
                let (to, position, keys) = (world.place_of(peer), position.clone(), keys.clone());
                let serve = move |world: &mut World, respond: Respond<()>| {
                    let position = position.clone();
                    world.core(to).handle_position(&position);
                    world.later(to, world.network.max_delay * 3, move |world| {
                        if world.core(to).logs().applied(&position.author) >= position.sequence {
                            world.sync(to, |world| respond(world, (), 0));
                        }
                    });
                };
                world.call((at, to), 0, PATIENCE, serve, move |world, recorded| {
                    if recorded.is_some() && world.truth.handle_delete_acknowledged(keys.clone()) {
                        world.note("delete acknowledged", at, &keys);
                    }
                });
            }
        });
    }

    pub fn read(&mut self, at: usize, name: &str) {
        let (name, wall): (FileName, _) = (name.parse().unwrap(), self.wall(at));
        let core = self.core(at);
        let current = core
            .view()
            .versions(&name)
            .first()
            .map(|version| VersionKey { name: name.clone(), id: version.id });
        if let Some(record) = current.and_then(|key| core.record_of_read(wall, &key)) {
            self.publish(at, vec![record], |_, _| {});
        }
    }

    /// Inserts and deletes this many files, twenty at a time.
    pub fn insert_and_delete(&mut self, pairs: usize) {
        for first in (0..pairs).step_by(20) {
            let names: Vec<_> =
                (first..pairs.min(first + 20)).map(|number| format!("/brief/{number}")).collect();
            for command in [Self::insert, Self::delete] {
                names.iter().for_each(|name| command(self, 0, name));
                self.run_for(Duration::from_millis(500)).unwrap();
            }
        }
        self.converge().unwrap();
        self.run_for(self.policy.heartbeat * 10).unwrap();
    }

    /// The bytes that a new node receives until it has the others' view.
    pub fn cost_of_joining(&mut self) -> usize {
        let joiner = self.join();
        self.converge().unwrap();
        self.machines[joiner].received_bytes
    }

    pub fn messages_applied(&self) -> Vec<u64> {
        self.running().map(|(_, core)| core.logs().summary().0).collect()
    }
}

fn manifest(
    name: FileName,
    version: u64,
    generation: u32,
    created: UnixTime,
    copies: u8,
) -> Signed<Manifest> {
    let root = IndexEntry { chunk: Chunk::new(Default::default()).reference(), span: 1 };
    let manifest =
        Manifest { version, generation, copies, ..Manifest::new(name, created, root, FileDigest([0; 32])) };
    unsigned(NAMES.manifest(&manifest.name, version), &manifest)
}

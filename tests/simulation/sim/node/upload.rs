//! An upload at its coordinator and at its holders. There are no chunks to offer, so the commit follows at once.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use hydra_node::decide::commit::{Commit, Step};
use hydra_node::decide::name_locks::RENEWAL_PERIOD;
use hydra_node::decide::trash::User;
use hydra_node::decide::upload::{HolderSearch, required_copies};
use hydra_protocol::command::Insert;
use hydra_protocol::copy::Source;
use hydra_protocol::group::{Holder, Insertion};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::peer::Position;
use hydra_protocol::signed::Signed;
use hydra_protocol::{NodeName, Refusal, Status};

use super::super::network::{Request, Respond};
use super::super::world::World;
use super::journal::Logged;
use super::waiting::MAX_WAIT;

const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a holder may take to walk the index of a small file, and of a large one. The second outlasts a lock.
const SHORT_WALK: Duration = Duration::from_millis(20);
const LONG_WALK: Duration = Duration::from_secs(16);

/// A holder's work on a request to store, with the result once there is one. A repeated request joins it.
pub type StoreJob = Rc<RefCell<Option<Logged>>>;

/// An upload at its coordinator, from its commit until the last holder has answered.
struct Upload {
    at: usize,
    manifest: Signed<Manifest>,
    commit: Commit,
    /// How many holders have yet to answer.
    storing: usize,
    /// Where the first of them announced its copy.
    announced: Option<Position>,
    is_renewing: bool,
    is_answered: bool,
}

type SharedUpload = Rc<RefCell<Upload>>;

impl World {
    /// Takes a user's insert at a node that is ready. Half of them come as small inserts, whose checks differ.
    pub fn handle_insert(&mut self, at: usize, insert: &Insert, manifest: Signed<Manifest>) {
        let (is_small, core) = (self.rng.bool(), self.core(at));
        let admit_small = || {
            let required = required_copies(&self.machines[at].policy, insert)?;
            core.check_may_insert(&manifest.key(), insert.generation, manifest.body().size).map(|()| required)
        };
        match if is_small { admit_small() } else { core.admit_insert(insert) } {
            Ok(required) => {
                let search = HolderSearch::new(&self.core(at).member_list(self.now), insert, required);
                self.find_holders(at, search, manifest, required);
            }
            Err(refusal) => self.note("insert refused", at, refusal),
        }
    }

    /// Takes a user's copy of a stored version at a node that is ready.
    pub fn handle_copy(&mut self, at: usize, insert: &Insert, source: Source, manifest: Signed<Manifest>) {
        let user = User { identity: manifest.certificate().identity(), is_admin: false };
        match self.core(at).admit_copy(self.now, self.wall(at), insert, &Default::default(), source, &user) {
            Ok(copy) => {
                let search = HolderSearch::new(&self.core(at).member_list(self.now), insert, copy.required);
                self.sources.insert(manifest.key(), copy.source);
                self.find_holders(at, search.starting_with(copy.holders), manifest, copy.required);
            }
            Err(refusal) => self.note("copy refused", at, refusal),
        }
    }

    fn find_holders(
        &mut self,
        at: usize,
        mut search: HolderSearch,
        manifest: Signed<Manifest>,
        required: usize,
    ) {
        let Some(asked) = search.next_to_ask() else {
            return match search.finish() {
                Ok(placed) => self.begin_commit(at, manifest, placed, required),
                Err(shortage) => self.note("insert refused", at, shortage.refusal),
            };
        };
        let reserve = move |world: &mut World, holder, then| {
            let serve = move |world: &mut World, respond: Respond<()>| {
                let answer =
                    world.core(holder).check_may_hold().and(world.machines[holder].disk.check_takes_writes());
                respond(world, answer, 0);
            };
            world.ask(Request::new(at, holder, TIMEOUT), serve, then);
        };
        let machines = asked.iter().map(|holder| self.index_of(&holder.node)).collect();
        self.ask_all(machines, reserve, move |world, answers| {
            asked.into_iter().zip(answers).for_each(|(holder, answer)| search.handle_answer(holder, answer));
            world.find_holders(at, search, manifest, required);
        });
    }

    fn begin_commit(&mut self, at: usize, manifest: Signed<Manifest>, placed: Vec<Holder>, required: usize) {
        self.note_commit_begun(at, &manifest);
        self.update(at, |core, _| core.handle_upload_ending(manifest.key()));
        let (commit, step) = self.core(at).begin_commit(&manifest.body().name, placed, required);
        let upload = Upload {
            at,
            manifest,
            commit,
            storing: 0,
            announced: None,
            is_renewing: false,
            is_answered: false,
        };
        self.continue_commit(Rc::new(RefCell::new(upload)), step);
    }

    fn continue_commit(&mut self, upload: SharedUpload, step: Step) {
        let (at, manifest) = (upload.borrow().at, upload.borrow().manifest.clone());
        let key = manifest.key();
        let keeper = upload.borrow().commit.keeper().map(|keeper| self.index_of(keeper));
        if let Some(keeper) = keeper.filter(|_| !upload.borrow().is_renewing) {
            upload.borrow_mut().is_renewing = true;
            self.renew_lock(upload.clone(), keeper);
        }
        match step {
            Step::Seal(node) => {
                let request = Request::new(at, self.index_of(&node), TIMEOUT);
                return self.ask_for_lock(request, manifest, move |world, answer| {
                    world.truth.handle_commit_request(&key, answer.is_ok());
                    let step = upload.borrow_mut().commit.handle_locked(answer);
                    world.continue_commit(upload, step);
                });
            }
            Step::Store(placed) => {
                upload.borrow_mut().storing = placed.len();
                let insertion = Insertion { manifest, placed: placed.clone() };
                placed
                    .into_iter()
                    .for_each(|holder| self.store_at(upload.clone(), holder.node, insertion.clone()));
            }
            Step::Answer(answer) if !upload.borrow().is_answered => {
                self.answer_user(&mut upload.borrow_mut(), answer)
            }
            Step::Answer(_) | Step::Wait => {}
        }
        if upload.borrow().storing == 0 {
            self.update(at, |core, _| core.handle_upload_ended(&key));
        }
    }

    fn renew_lock(&mut self, upload: SharedUpload, keeper: usize) {
        let (at, manifest) = (upload.borrow().at, upload.borrow().manifest.clone());
        self.later(at, RENEWAL_PERIOD, move |world| {
            if upload.borrow().is_answered {
                return;
            }
            let key = manifest.key();
            world.ask_for_lock(Request::new(at, keeper, TIMEOUT), manifest, move |world, answer| {
                let is_silence = answer.is_err_and(|refusal| refusal.status == Status::NodeDisconnect);
                world.truth.handle_commit_request(&key, !is_silence);
                world.renew_lock(upload, keeper);
            });
        });
    }

    fn store_at(&mut self, upload: SharedUpload, node: NodeName, insertion: Insertion) {
        let (at, holder, key) = (upload.borrow().at, self.index_of(&node), insertion.manifest.key());
        let serve = move |world: &mut World, respond| world.serve_store(holder, insertion.clone(), respond);
        self.ask(Request::new(at, holder, TIMEOUT), serve, move |world, stored: Logged| {
            world.truth.handle_commit_request(&key, stored.is_ok());
            let step = {
                let mut upload = upload.borrow_mut();
                upload.storing -= 1;
                let answer = stored.map(|position| _ = upload.announced.get_or_insert(position));
                upload.commit.handle_stored(node, answer)
            };
            world.continue_commit(upload, step);
        });
    }

    fn answer_user(&mut self, upload: &mut Upload, answer: Result<Vec<NodeName>, Refusal>) {
        let (at, key) = (upload.at, upload.manifest.key());
        upload.is_answered = true;
        let holders = match answer {
            Ok(holders) => holders,
            Err(refusal) => return self.note("commit refused", at, (key, refusal)),
        };
        self.note("insert acknowledged", at, &key);
        self.check_insert_acknowledged(&key, &holders);
        if let Some(source) = self.sources.get(&key).map(|source| source.key.clone()) {
            self.later(at, Duration::ZERO, move |world| world.purge_undeleted(at, source));
        }
        if let Some((keeper, position)) = upload.commit.keeper_to_tell().zip(upload.announced.clone()) {
            let request = Request::new(at, self.index_of(keeper), TIMEOUT);
            self.ask_to_catch_up(request, position, move |world, answer| {
                world.truth.handle_commit_request(&key, answer.is_ok());
            });
        }
    }

    fn serve_store(&mut self, at: usize, insertion: Insertion, respond: Respond<Position>) {
        if let Err(refusal) = self.core(at).check_may_hold() {
            return respond(self, Err(refusal), 0);
        }
        let key = insertion.manifest.key();
        let running = self.machines[at].tasks.store_jobs.get(&key).cloned();
        let job = running.unwrap_or_else(|| self.start_store_job(at, insertion));
        let awaited = job.clone();
        self.wait_until(
            at,
            MAX_WAIT,
            move |_| awaited.borrow().is_some(),
            move |world, is_finished| {
                if is_finished {
                    world.machines[at].tasks.store_jobs.remove(&key);
                }
                let result = job.borrow().clone();
                respond(world, result.unwrap_or_else(|| Err(Status::Fetching.because("under way"))), 0);
            },
        );
    }

    fn start_store_job(&mut self, at: usize, insertion: Insertion) -> StoreJob {
        let (key, job) = (insertion.manifest.key(), StoreJob::default());
        self.machines[at].tasks.store_jobs.insert(key.clone(), job.clone());
        self.update(at, |core, _| core.handle_upload_ending(key.clone()));
        let is_slow = self.has_faults && self.rng.u8(..8) == 0;
        let (walk, result) = (self.up_to(if is_slow { LONG_WALK } else { SHORT_WALK }), job.clone());
        self.later(at, walk, move |world| {
            // Nobody sends the chunks of a copy, so some running node must still have them.
            let has_chunks = |source: &Source| {
                let mut disks = world.running().map(|(at, _)| &world.machines[at].disk.written.chunks);
                disks.any(|chunks| chunks.contains(&source.key) || chunks.contains(&key))
            };
            if !world.sources.get(&key).is_none_or(has_chunks) {
                world.update(at, |core, _| core.handle_upload_ended(&key));
                result.replace(Some(Err(Status::NotFound.because("the chunks are not there"))));
                return;
            }
            world.store(at, key.clone(), Some(insertion), move |world, stored| {
                world.update(at, |core, _| core.handle_upload_ended(&key));
                if stored.is_ok() {
                    let node = world.name_of(at);
                    world.truth.handle_stored(&key, node);
                }
                result.replace(Some(stored));
            });
        });
        job
    }
}

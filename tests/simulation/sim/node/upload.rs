//! An upload at its coordinator and at its holders. There are no chunks to offer, so the commit follows at once.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use hydra_node::decide::commit::{Commit, Step};
use hydra_node::decide::name_locks::RENEWAL_PERIOD;
use hydra_node::decide::room::Rooms;
use hydra_node::decide::spread::{ExtentCheck, check_role};
use hydra_node::decide::trash::User;
use hydra_node::decide::upload::{HolderSearch, required_copies};
use hydra_protocol::command::Insert;
use hydra_protocol::copy::{InsertAdditions, Source};
use hydra_protocol::group::{Holder, Insertion};
use hydra_protocol::manifest::{Manifest, Role};
use hydra_protocol::peer::Position;
use hydra_protocol::signed::Signed;
use hydra_protocol::{NodeName, Refusal, Status};

use super::super::network::{Request, Respond};
use super::super::world::{Then, World};
use super::journal::Logged;
use super::waiting::MAX_WAIT;

const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a holder may take to walk the index of a small file, and of a large one. The second outlasts a lock.
const SHORT_WALK: Duration = Duration::from_millis(20);
const LONG_WALK: Duration = Duration::from_secs(16);

/// A holder's work on a request to store, with the result once there is one. A repeated request joins it.
pub type StoreJob = Rc<RefCell<Option<Logged>>>;

/// What a user sends: the command that opens an upload, and the manifest that ends it.
#[derive(Clone)]
pub struct Upload {
    pub insert: Insert,
    pub added: InsertAdditions,
    pub manifest: Signed<Manifest>,
}

/// An upload that its coordinator has admitted.
struct Admitted {
    at: usize,
    manifest: Signed<Manifest>,
    /// How many holders must sync it.
    required: usize,
    /// Tells the user whether the answer is OK.
    answer: Then<bool>,
}

/// An upload at its coordinator, from its commit until the last holder has answered.
struct Ending {
    at: usize,
    manifest: Signed<Manifest>,
    commit: Commit,
    /// How many holders have yet to answer.
    storing: usize,
    /// Where the first of them announced its copy.
    announced: Option<Position>,
    is_renewing: bool,
    /// It is `None` once the commit has given its answer.
    unanswered: Option<Admitted>,
}

type SharedUpload = Rc<RefCell<Ending>>;

impl World {
    /// Takes a user's upload at a node that is ready. `answer` is told whether the user hears OK.
    pub fn handle_upload(&mut self, at: usize, upload: Upload, answer: Then<bool>) {
        let admitted =
            check_role(&upload.added, upload.manifest.role()).and_then(|()| match &upload.added.copy_of {
                Some(source) => self.admit_copy(at, &upload, source.clone()),
                None => Ok((self.admit_insert(at, &upload)?, Vec::new())),
            });
        let (required, have_content) = match admitted {
            Ok(admitted) => admitted,
            Err(refusal) => {
                self.note("insert refused", at, refusal);
                return answer(self, false);
            }
        };
        let (Upload { insert, added, manifest }, members) = (upload, self.core(at).member_list(self.now));
        let search = HolderSearch::for_content(&members, &insert, &added, &Rooms::new(), required);
        self.find_holders(search.starting_with(have_content), Admitted { at, manifest, required, answer });
    }

    /// Half of the whole versions come as small inserts, whose checks differ.
    fn admit_insert(
        &mut self,
        at: usize,
        Upload { insert, added, manifest }: &Upload,
    ) -> Result<usize, Refusal> {
        if manifest.role() != Role::Whole || !self.rng.bool() {
            return self.core(at).admit_upload(insert, added);
        }
        let required = required_copies(&self.machines[at].policy, insert)?;
        self.core(at).check_may_insert(&manifest.key(), insert.generation, manifest.body().size)?;
        Ok(required)
    }

    /// Returns the required copies, and the nodes that have the content.
    fn admit_copy(
        &mut self,
        at: usize,
        upload: &Upload,
        source: Source,
    ) -> Result<(usize, Vec<Holder>), Refusal> {
        let Upload { insert, added, manifest } = upload;
        let user = User { identity: manifest.certificate().identity(), is_admin: false };
        let copy = self.core(at).admit_copy(self.now, self.wall(at), insert, added, source, &user)?;
        copy.check(manifest.body())?;
        self.sources.insert(manifest.key(), copy.source);
        Ok((copy.required, copy.holders))
    }

    fn find_holders(&mut self, mut search: HolderSearch, admitted: Admitted) {
        let at = admitted.at;
        let Some(asked) = search.next_to_ask() else {
            return match search.finish() {
                Ok(placed) => self.check_extents_and_commit(admitted, placed),
                Err(shortage) => self.refuse("insert refused", admitted, shortage.refusal),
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
            world.find_holders(search, admitted);
        });
    }

    fn check_extents_and_commit(&mut self, admitted: Admitted, placed: Vec<Holder>) {
        let Some(extents) = ExtentCheck::new(&admitted.manifest) else {
            return self.begin_commit(admitted, placed);
        };
        self.hold_before_publishing(admitted.at, extents, move |world, held| match held {
            Ok(()) => world.begin_commit(admitted, placed),
            Err(refusal) => world.refuse("refused for want of extents", admitted, refusal),
        });
    }

    fn begin_commit(&mut self, admitted: Admitted, placed: Vec<Holder>) {
        let (at, manifest) = (admitted.at, admitted.manifest.clone());
        self.note_commit_begun(at, &manifest);
        self.update(at, |core, _| core.handle_upload_ending(manifest.key()));
        let (commit, step) = match manifest.role() {
            Role::Extent { .. } => Commit::of_extent(placed, admitted.required),
            _ => self.core(at).begin_commit(&manifest.body().name, placed, admitted.required),
        };
        let unanswered = Some(admitted);
        let upload =
            Ending { at, manifest, commit, storing: 0, announced: None, is_renewing: false, unanswered };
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
                self.check_extents_were_stored(&key);
                upload.borrow_mut().storing = placed.len();
                let insertion = Insertion { manifest, placed: placed.clone() };
                placed
                    .into_iter()
                    .for_each(|holder| self.store_at(upload.clone(), holder.node, insertion.clone()));
            }
            Step::Answer(answer) => self.end_commit(&mut upload.borrow_mut(), answer),
            Step::Wait => {}
        }
        if upload.borrow().storing == 0 {
            self.update(at, |core, _| core.handle_upload_ended(&key));
        }
    }

    fn renew_lock(&mut self, upload: SharedUpload, keeper: usize) {
        let (at, manifest) = (upload.borrow().at, upload.borrow().manifest.clone());
        self.later(at, RENEWAL_PERIOD, move |world| {
            if upload.borrow().unanswered.is_none() {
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

    fn end_commit(&mut self, upload: &mut Ending, answer: Result<Vec<NodeName>, Refusal>) {
        let Some(admitted) = upload.unanswered.take() else { return };
        let (at, key) = (upload.at, upload.manifest.key());
        let holders = match answer {
            Ok(holders) => holders,
            Err(refusal) => return self.refuse("commit refused", admitted, refusal),
        };
        if let Some((keeper, position)) = upload.commit.keeper_to_tell().zip(upload.announced.clone()) {
            let request = Request::new(at, self.index_of(keeper), TIMEOUT);
            self.ask_to_catch_up(request, position, move |world, answer| {
                world.truth.handle_commit_request(&key, answer.is_ok());
            });
        }
        let Some(extents) = ExtentCheck::new(&upload.manifest) else {
            return self.acknowledge(admitted, &holders);
        };
        let (announced, required) = (upload.announced.clone(), admitted.required);
        self.hold_after_publishing(at, extents, announced, required, move |world, held| match held {
            Ok(()) => world.acknowledge(admitted, &holders),
            Err(refusal) => world.refuse("published but not held", admitted, refusal),
        });
    }

    fn acknowledge(&mut self, Admitted { at, manifest, answer, .. }: Admitted, holders: &[NodeName]) {
        let key = manifest.key();
        let what = match manifest.role() {
            Role::Whole => "insert acknowledged",
            Role::Spread(_) => "spread version acknowledged",
            Role::Extent { .. } => "extent stored",
        };
        self.note(what, at, &key);
        if !key.name.is_of_extent() {
            self.check_insert_acknowledged(&key, holders);
        }
        answer(self, true);
    }

    fn refuse(&mut self, what: &'static str, admitted: Admitted, refusal: Refusal) {
        self.note(what, admitted.at, (admitted.manifest.key(), refusal));
        (admitted.answer)(self, false);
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
                disks.any(|chunks| {
                    chunks.contains(world.truth.copied_part(&source.key, &key)) || chunks.contains(&key)
                })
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

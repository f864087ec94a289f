//! Sharing the node's [`Core`] between tasks.
//!
//! The core is behind one lock. What readers need of it is copied to a [`Summary`] after every change, and
//! they read the global view from the [`Catalogue`]. So a lookup does not wait for the lock.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_protocol::NodeName;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::Position;
use hydra_protocol::trust::Trust;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use crate::catalogue::{Catalogue, Table};
use crate::decide::members::MemberList;
use crate::decide::readiness::ViewProblem;
use crate::decide::{Action, Core};

pub(crate) struct Decisions {
    me: Holder,
    core: Mutex<Core<Table>>,
    catalogue: Catalogue,
    summary: watch::Sender<Arc<Summary>>,
}

pub(crate) type Changes = watch::Receiver<Arc<Summary>>;

/// The state of the core after its latest change.
#[derive(Default)]
pub(crate) struct Summary {
    pub members: MemberList,
    /// The other live nodes of this site that grant read leases.
    pub lease_peers: Vec<NodeName>,
    pub view_problem: Option<ViewProblem>,
    pub has_started: bool,
}

/// See [`Decisions::begin_upload_end`].
pub(crate) struct UploadEnding {
    decisions: Arc<Decisions>,
    key: VersionKey,
}

impl Drop for UploadEnding {
    fn drop(&mut self) {
        self.decisions.lock().handle_upload_ended(&self.key);
    }
}

/// The decisions of a node that knows only the policy, and whatever `table` holds.
pub(crate) fn new_core(trust: &Trust, me: &Holder, table: Table) -> Core<Table> {
    let (names, seed) = (trust.names().clone(), fastrand::u64(..));
    let mut core = Core::with_view(Instant::now(), names, me.clone(), trust.policy(), seed, table);
    core.handle_features(trust.features(), trust.unenforceable());
    core.handle_trash_period(trust.trash_for());
    core
}

impl Decisions {
    pub fn new(me: Holder, core: Core<Table>) -> Self {
        let decisions = Self {
            me,
            catalogue: Catalogue::new(core.view().clone()),
            core: Mutex::new(core),
            summary: watch::Sender::default(),
        };
        decisions.update(|_, _| {});
        decisions
    }

    /// This node, with the incarnation of its folder.
    pub fn me(&self) -> &Holder {
        &self.me
    }

    /// The global view. Reading it does not lock the core, and shows every message that the core has applied.
    pub fn catalogue(&self) -> &Catalogue {
        &self.catalogue
    }

    /// Writes the catalogue's latest changes to the disk. It blocks, but does not hold the lock while it writes.
    pub fn save_catalogue(&self) -> io::Result<()> {
        let table = {
            let core = self.lock();
            core.view().begin_flush(core.resume_point());
            core.view().clone()
        };
        table.finish_flush()
    }

    /// Replaces a catalogue that has failed by the one that `rebuilt` has made from the packs.
    pub fn replace_catalogue(&self, rebuilt: Core<Table>) {
        let table = rebuilt.view().clone();
        // In this order, so that readers learn of any doubt about the new table before they can read it.
        self.update(|core, _| core.replace_view(rebuilt));
        self.catalogue.switch_to(table);
    }

    /// Locks the core without waking its waiters. Use [`Self::update`] for a change that they must see.
    /// Never hold the lock across an await.
    pub fn lock(&self) -> MutexGuard<'_, Core<Table>> {
        self.core.lock()
    }

    /// Gives the core an event, and wakes every task that waits for a change.
    pub fn update<T>(&self, event: impl FnOnce(&mut Core<Table>, Instant) -> T) -> T {
        let (mut core, now) = (self.lock(), Instant::now());
        let result = event(&mut core, now);
        self.summary.send_replace(summarize(&core, now));
        result
    }

    /// Takes the actions that are due, and says when the next one will be if nothing else happens.
    pub fn poll_actions(&self) -> (Vec<Action>, Instant) {
        let (mut core, now) = (self.lock(), Instant::now());
        let due = std::iter::from_fn(|| core.poll_action(now)).collect();
        // Waiters are woken only if the node has now started, or time has changed a member, as when it is found dead.
        let new = summarize(&core, now);
        self.summary.send_if_modified(|summary| {
            let old = std::mem::replace(summary, new);
            old.has_started != summary.has_started || old.members.seats != summary.members.seats
        });
        (due, core.next_deadline(now))
    }

    pub fn summary(&self) -> Arc<Summary> {
        self.summary.borrow().clone()
    }

    /// A receiver that is told of every later [`Self::update`].
    pub fn changes(&self) -> Changes {
        self.summary.subscribe()
    }

    /// Waits until `condition` holds for the core, and says whether it did within `limit`.
    pub async fn wait_until(&self, limit: Duration, condition: impl Fn(&Core<Table>) -> bool) -> bool {
        self.wait_for(limit, || condition(&self.lock())).await
    }

    /// Has the logs fetched up to `positions` without waiting for a Sync Interest, and then waits like
    /// [`Self::wait_until`].
    pub async fn wait_for_positions(
        &self,
        positions: &[Position],
        limit: Duration,
        condition: impl Fn(&Core<Table>) -> bool,
    ) -> bool {
        let is_unknown =
            |core: &Core<Table>, position: &Position| core.logs().known(&position.author) < position.sequence;
        let has_news = {
            let core = self.lock();
            positions.iter().any(|position| is_unknown(&core, position))
        };
        if has_news {
            self.update(|core, _| positions.iter().for_each(|position| core.handle_position(position)));
        }
        self.wait_until(limit, condition).await
    }

    /// Like [`Self::wait_until`], for a condition that does not need the lock.
    pub async fn wait_for(&self, limit: Duration, condition: impl Fn() -> bool) -> bool {
        let mut changes = self.changes();
        let wait = async { while changes.changed().await.is_ok() && !condition() {} };
        condition() || tokio::time::timeout(limit, wait).await.is_ok()
    }

    /// Tells the core that an upload of `key` is ending on this node, until the result is dropped.
    pub fn begin_upload_end(self: &Arc<Self>, key: VersionKey) -> UploadEnding {
        self.lock().handle_upload_ending(key.clone());
        UploadEnding { decisions: self.clone(), key }
    }

    /// See [`Core::has_started`].
    pub fn has_started(&self) -> bool {
        self.summary.borrow().has_started
    }
}

fn summarize(core: &Core<Table>, now: Instant) -> Arc<Summary> {
    Arc::new(Summary {
        members: core.member_list(now),
        lease_peers: core.lease_peers(),
        view_problem: core.view_problem(now),
        has_started: core.has_started(),
    })
}

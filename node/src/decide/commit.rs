//! The end of an upload at its coordinator: lock the name, have each holder store, and count.

use hydra_protocol::group::Holder;
use hydra_protocol::{NodeName, Refusal, Status};

/// What the coordinator does next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Ask this node for the right to the name, and report to [`Commit::handle_locked`].
    /// "Seal" is the protocol's name for the request, and has nothing to do with encryption.
    Seal(NodeName),
    /// Ask all of these to store, and report each to [`Commit::handle_stored`].
    Store(Vec<Holder>),
    /// Wait for another answer.
    Wait,
    /// Answer the user: with the nodes that have synced the version, or with why too few have.
    Answer(Result<Vec<NodeName>, Refusal>),
}

/// Whom to ask for the lock on the name.
#[derive(Debug)]
pub(super) struct LockPlan {
    /// The first of these that answers keeps the lock.
    pub keepers: Vec<NodeName>,
    /// Whether to ask the first holder as well, as the first release's coordinators do. It is asked last, so
    /// that no two coordinators each wait for a lock that the other has.
    pub needs_first_holder: bool,
}

/// Decides when the user hears OK.
#[derive(Debug)]
pub struct Commit {
    plan: LockPlan,
    keeper: Option<NodeName>,
    is_keeper_a_holder: bool,
    required: usize,
    /// The holders, best first. Once they have been asked to store, only those that have yet to answer are left.
    placed: Vec<Holder>,
    stored: Vec<NodeName>,
    refusals: Vec<Refusal>,
}

impl Commit {
    /// Begins with the holders that took the whole upload, of which `required` must sync it. Only the first
    /// holder is asked for the name; `Core::begin_commit` asks a node that every coordinator agrees on.
    pub fn start(placed: Vec<Holder>, required: usize) -> (Self, Step) {
        Self::with_plan(LockPlan { keepers: Vec::new(), needs_first_holder: true }, placed, required)
    }

    /// Begins the end of an extent's upload. An extent takes no name, so it needs no lock.
    pub fn of_extent(placed: Vec<Holder>, required: usize) -> (Self, Step) {
        match Self::start(placed.clone(), required) {
            (commit, Step::Seal(_)) => (commit, Step::Store(placed)),
            refused => refused,
        }
    }

    pub(super) fn with_plan(plan: LockPlan, placed: Vec<Holder>, required: usize) -> (Self, Step) {
        let commit = Self {
            plan,
            keeper: None,
            is_keeper_a_holder: false,
            required,
            placed,
            stored: Vec::new(),
            refusals: Vec::new(),
        };
        let step = commit.ask_for_lock();
        (commit, step)
    }

    /// The node that keeps the name for this upload, once one has agreed to. While the holders store, it must
    /// be asked again well within the lock's lease.
    pub fn keeper(&self) -> Option<&NodeName> {
        self.keeper.as_ref()
    }

    /// The keeper, if it is no holder. Once the user has heard OK, ask it to read a holder's announcement. The lock
    /// runs out soon, and the keeper must have the version by then, even if it misses the Sync Interest.
    pub fn keeper_to_tell(&self) -> Option<&NodeName> {
        self.keeper().filter(|_| !self.is_keeper_a_holder)
    }

    /// Takes the answer to [`Step::Seal`]. A silent node is passed over, and a refusal is final.
    pub fn handle_locked(&mut self, answer: Result<(), Refusal>) -> Step {
        let asked = (!self.plan.keepers.is_empty()).then(|| self.plan.keepers.remove(0));
        match answer {
            Ok(()) if asked.is_some() => {
                let is_first_holder = self.placed.first().map(|first| &first.node) == asked.as_ref();
                self.is_keeper_a_holder =
                    self.placed.iter().any(|holder| Some(&holder.node) == asked.as_ref());
                (self.keeper, self.plan.keepers) = (asked, Vec::new());
                match self.plan.needs_first_holder && !is_first_holder {
                    true => self.ask_for_lock(),
                    false => Step::Store(self.placed.clone()),
                }
            }
            Ok(()) => Step::Store(self.placed.clone()),
            Err(silence) if silence.status == Status::NodeDisconnect && asked.is_some() => {
                self.ask_for_lock()
            }
            Err(silence) if silence.status == Status::NodeDisconnect => {
                self.placed.remove(0);
                self.refusals.push(silence);
                self.ask_for_lock()
            }
            Err(refusal) => Step::Answer(Err(refusal)),
        }
    }

    /// Takes one holder's answer to [`Step::Store`], which it gives only after its sync.
    pub fn handle_stored(&mut self, node: NodeName, answer: Result<(), Refusal>) -> Step {
        self.placed.retain(|holder| holder.node != node);
        match answer {
            Ok(()) => self.stored.push(node),
            Err(refusal) => self.refusals.push(refusal),
        }
        self.stored.sort();
        match self.stored.len() {
            #[cfg(test)]
            1 if super::sabotage::Sabotage::AnswerBeforeEnoughSynced.is_on() => {
                Step::Answer(Ok(self.stored.clone()))
            }
            stored if stored >= self.required => Step::Answer(Ok(self.stored.clone())),
            stored if self.placed.is_empty() => {
                Step::Answer(Err(too_few(stored, self.required, &self.refusals)))
            }
            _ => Step::Wait,
        }
    }

    fn ask_for_lock(&self) -> Step {
        match self.placed.first().filter(|_| self.placed.len() >= self.required) {
            Some(first) => Step::Seal(self.plan.keepers.first().unwrap_or(&first.node).clone()),
            None => Step::Answer(Err(too_few(self.placed.len(), self.required, &self.refusals))),
        }
    }
}

/// The refusal for an upload with too few copies. It lists each holder's reason. Its status is that of a failure
/// which a retry will not cure, if there is one.
pub fn too_few(have: usize, required: usize, refusals: &[Refusal]) -> Refusal {
    let passing = [Status::NodeDisconnect, Status::NoCommand, Status::TrafficOverload];
    let status = refusals.iter().map(|refusal| refusal.status).find(|status| !passing.contains(status));
    let reasons: String = refusals.iter().map(|refusal| format!("; {}", refusal.reason)).collect();
    let advice = if status == Some(Status::NotFound) { "; run the insert again" } else { "" };
    status
        .unwrap_or(Status::NodeDisconnect)
        .because(format_args!("{have} of the {required} required copies can be made{reasons}{advice}"))
}

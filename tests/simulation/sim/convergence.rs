//! What must come true once the faults have stopped.

use hydra_node::decide::Core;
use hydra_node::decide::history::Activity;
use hydra_node::decide::members::MemberInfo;
use hydra_node::decide::view::CopyState;
use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::group::Standing;

use super::statements::EPOCH;
use super::world::World;

/// Long enough for the longest back-off, twice over.
const MAX_CALM_HEARTBEATS: u32 = 2000;
const MAX_OVERDUE_HEARTBEATS: u32 = 5;

impl World {
    /// Runs until nothing is left to do. If that never happens, the error says what is left.
    pub fn converge(&mut self) -> Result<(), String> {
        let mut verdict = Ok(());
        for _ in 0..MAX_CALM_HEARTBEATS {
            self.run_for(self.policy.heartbeat)?;
            verdict = self.running().try_for_each(|(at, _)| {
                self.check_at_rest(at).map_err(|why| format!("{}: {why}", self.machines[at].holder))
            });
            if verdict.is_ok() {
                break;
            }
        }
        verdict.and_then(|()| self.running().try_for_each(|(at, _)| self.check_totals(at)))
    }

    /// How many messages each running node has applied.
    pub fn messages_applied(&self) -> Vec<u64> {
        self.running().map(|(_, core)| core.logs().summary().0).collect()
    }

    fn check_at_rest(&self, at: usize) -> Result<(), String> {
        let (machine, core) = (&self.machines[at], self.core(at));
        let members = core.member_list(self.now);
        let alive = members.seats.iter().filter(|member| member.alive).map(|member| &member.holder);
        let running = self.running().map(|(at, _)| &self.machines[at].holder);
        require(alive.eq(running), || "it is wrong about which nodes are alive".into())?;
        self.check_extents_at_rest(core)?;
        self.check_same_view(core)?;

        require(matches!(core.activity(), Activity::Idle(_)), || {
            format!("invariant 7: {:?}", core.activity())
        })?;
        let problem = core.view_problem(self.now);
        require(problem.is_none(), || format!("it is not ready: {problem:?}"))?;
        require(machine.disk.has_whole_view, || "its folder is labelled as partial".into())?;
        require(core.rebalance().is_none(), || "its rebalance never ends".into())?;

        let staying = members.seats.iter().filter(|member| member.alive && stays(member)).count();
        self.check_files(core, staying)?;
        let standing = core.view().standing(&machine.holder);
        let is_right = match machine.is_asked_to_leave {
            true if standing == Standing::Leaving => staying < self.policy.copies.into(),
            true => standing == Standing::Left,
            false => standing == Standing::Active,
        };
        require(is_right, || format!("it is {standing:?}"))
    }

    fn check_same_view(&self, core: &Core) -> Result<(), String> {
        let (_, first) = self.running().next().unwrap();
        require(core.logs().all_applied() == first.logs().all_applied(), || "its logs differ".into())?;
        let versions = |core: &Core| -> Vec<VersionEntry> {
            core.view().entries(None).filter(|entry| core.view().version(&entry.key).is_some()).collect()
        };
        let (ours, theirs) = (versions(core), versions(first));
        require(ours == theirs, || {
            let odd =
                ours.iter().chain(&theirs).find(|entry| !ours.contains(entry) || !theirs.contains(entry));
            let both = odd.map(|odd| [core, first].map(|core| core.view().entry(&odd.key)));
            format!("invariant 6: views differ in {both:?}")
        })?;
        let (ours, theirs) = (core.view(), first.view());
        let is_same = (ours.total(), ours.trash()) == (theirs.total(), theirs.trash());
        require(is_same && ours.groups().eq(theirs.groups()), || "invariant 6: totals differ".into())
    }

    /// `staying` is the number of live nodes that are not leaving.
    fn check_files(&self, core: &Core, staying: usize) -> Result<(), String> {
        let (view, members, truth) = (core.view(), core.member_list(self.now), &self.truth);
        for key in &truth.deleted {
            require(view.version(key).is_none(), || format!("invariant 5: {key:?} is listed"))?;
        }
        for key in &truth.trashed {
            let is_hidden = view.version(key).is_none_or(|version| version.is_in_trash());
            require(is_hidden, || format!("invariant 5: {key:?} has left the trash by itself"))?;
        }
        let long_ago = EPOCH + self.elapsed() - self.policy.heartbeat * MAX_OVERDUE_HEARTBEATS;
        for entry in view.entries(None).filter(|entry| view.version(&entry.key).is_some()) {
            let is_overdue = entry
                .deleters
                .iter()
                .filter_map(|deleter| deleter.trash_until())
                .any(|until| until < long_ago);
            require(!is_overdue, || format!("{:?} stays in the trash", entry.key))?;
        }
        for key in truth.must_be_kept().flat_map(|key| truth.parts_of(key)) {
            require(view.version(key).is_some(), || format!("{key:?} is not listed"))?;
        }
        for (key, version) in view.scan(None).filter_map(|(key, version)| Some((key, version?))) {
            let live: Vec<_> = members.live(&version, CopyState::Stored).collect();
            let counted = live.iter().filter(|member| stays(member)).count();
            let is_right = counted == staying.min(version.facts.copies.into())
                || (live.is_empty() && truth.may_be_lost(&key));
            require(is_right, || format!("{key:?} has {counted} copies"))?;
        }
        Ok(())
    }
}

fn stays(member: &MemberInfo) -> bool {
    member.standing == Standing::Active
}

pub fn require(holds: bool, why: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(why()) }
}

//! The answer to `hydra status`: the counts, what needs an admin, and what each worker is doing.

use std::time::Instant;

use hydra_protocol::features::Support;
use hydra_protocol::health::{Health, HealthReport, JobInfo, ViewState};
use hydra_protocol::policy::Policy;
use hydra_protocol::{Extended, NodeName};

use crate::catalogue::Table;
use crate::decide::Core;
use crate::decide::view::{Group, View};
use crate::services::decisions::Decisions;

/// What the node's other parts add to the core's knowledge.
pub(super) struct LocalState<'a> {
    pub workers: Vec<JobInfo>,
    pub damaged_copies: u64,
    pub disk_failure: Option<&'a str>,
}

pub(super) fn report(policy: &Policy, decisions: &Decisions, local: LocalState) -> HealthReport {
    let (min_copies, now, core) = (policy.min_copies, Instant::now(), decisions.lock());
    let (members, totals) = (core.member_list(now), core.view().summary());
    let below = |limit: &dyn Fn(&Group) -> u8| {
        totals.sum_of(|group| members.live_among(group).count() < limit(group).into())
    };
    let short = below(&|group| group.copies);
    let mut view = ViewState::default();
    (view.trash_files, view.trash_bytes) = (Some(totals.trash.versions), Some(totals.trash.bytes()));
    (view.extents, view.extents_short) = (Some(totals.extents.versions), Some(short.extents));
    if let Some(problem) = core.view_problem(now) {
        (view.view_problem, view.catching_up) = (Some(problem.text), problem.is_passing);
    }
    let mut problems = problems(&decisions.me().node, &core, now, local.disk_failure);
    problems.extend(view.view_problem.clone().filter(|text| !problems.contains(text)));
    let health = Health {
        node: decisions.me().node.clone(),
        files: totals.total.versions,
        bytes: totals.total.bytes(),
        files_short: totals.versions_in(short),
        files_at_risk: totals.versions_in(below(&|group| group.copies.min(min_copies))),
        files_unavailable: totals.versions_in(below(&|_| 1)),
        files_damaged: local.damaged_copies,
        problems,
        jobs: local.workers,
    };
    Extended { base: Extended { base: health, added: view }, added: Support::own() }
}

fn problems(me: &NodeName, core: &Core<Table>, now: Instant, disk_failure: Option<&str>) -> Vec<String> {
    let clones = core.membership().clones(now).map(|(name, reach)| {
        let at =
            reach.internal.forwarder.as_ref().map_or(String::new(), |face| format!(", the second at {face}"));
        format!("two processes are running as {name}{at}; stop the one whose folder is a copy")
    });
    let failure = disk_failure.map(|cause| format!("the disk of {me} failed a sync: {cause}"));
    let restored = core.outrun_by().map(|_| {
        format!("the folder of {me} is older than its log; stop it and run \"hydra fsck --restored\"")
    });
    let gap = core.next_sequence().err().map(|_| {
        format!("the log of {me} is damaged; if the others do not mend it, stop it and run \"hydra fsck --restored\"")
    });
    let stalled = core.stalled_logs().map(|log| format!("{me} {log}"));
    clones.chain(failure).chain(restored).chain(gap).chain(stalled).collect()
}

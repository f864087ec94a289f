//! The answer to `hydra status`: the counts, what needs an admin, and what each job is doing.

use std::sync::atomic::Ordering;
use std::time::Instant;

use hydra_protocol::Extended;
use hydra_protocol::features::Support;
use hydra_protocol::health::{Health, HealthReport, JobInfo, ViewState};

use crate::decide::Core;
use crate::decide::assignment::Task;
use crate::decide::history::Activity;
use crate::decide::view::Group;
use crate::node::Node;

pub(crate) fn of(node: &Node) -> HealthReport {
    let (min_copies, now, core) = (node.trust().policy().min_copies, Instant::now(), node.core());
    let roll = core.member_list(now);
    let below = |limit: &dyn Fn(&Group) -> u8| {
        let groups =
            core.view().groups().filter(|(group, _)| roll.live_among(group).count() < limit(group).into());
        groups.map(|(_, sum)| sum.versions).sum()
    };
    let mut jobs = vec![copying(&core), trimming(&core), syncing(&core)];
    jobs.extend(node.board.jobs());
    let mut view = ViewState::default();
    if let Some(problem) = node.view_problem(&core) {
        (view.view_problem, view.catching_up) = (Some(problem.text), problem.is_passing);
    }
    let mut problems = problems(node, &core, now);
    problems.extend(view.view_problem.clone().filter(|text| !problems.contains(text)));
    let health = Health {
        node: node.me().node.clone(),
        files: core.view().total().versions,
        bytes: core.view().total().bytes(),
        files_short: below(&|group| group.copies),
        files_at_risk: below(&|group| group.copies.min(min_copies)),
        files_unavailable: below(&|_| 1),
        files_damaged: node.damaged.load(Ordering::Relaxed),
        problems,
        jobs,
    };
    Extended { base: Extended { base: health, added: view }, added: Support::own() }
}

fn problems(node: &Node, core: &Core, now: Instant) -> Vec<String> {
    let me = &node.me().node;
    let clones = core.membership().clones(now).map(|(name, reach)| {
        let at =
            reach.internal.forwarder.as_ref().map_or(String::new(), |face| format!(", the second at {face}"));
        format!("two processes are running as {name}{at}; stop the one whose folder is a copy")
    });
    let failure = node.store.failure().map(|cause| format!("the disk of {me} failed a sync: {cause}"));
    let restored = core.outrun_by().map(|_| {
        format!("the folder of {me} is older than its log; stop it and run \"hydra fsck --restored\"")
    });
    let gap = core.next_sequence().err().map(|_| {
        format!("the log of {me} is damaged; if the others do not mend it, stop it and run \"hydra fsck --restored\"")
    });
    let stalled = core.stalled_logs().map(|log| format!("{me} {log}"));
    clones.chain(failure).chain(restored).chain(gap).chain(stalled).collect()
}

fn job(name: &str, busy: bool, doing: String) -> JobInfo {
    JobInfo { name: name.into(), busy, doing }
}

fn copying(core: &Core) -> JobInfo {
    let planned = core.planner().tasks().filter(|task| *task != Task::Trim).count();
    let running: Vec<_> = core.planner().running().iter().filter(|(_, task)| **task != Task::Trim).collect();
    let doing = match running.first() {
        Some((key, _)) => format!("copying {} and {} more; {planned} to do", key.name, running.len() - 1),
        None if planned > 0 => format!("{planned} waiting for their turn or for a retry"),
        None => "nothing to copy".into(),
    };
    let is_rebalancing = core.rebalance().is_some();
    job(if is_rebalancing { "rebalance" } else { "repair" }, planned > 0 || is_rebalancing, doing)
}

fn trimming(core: &Core) -> JobInfo {
    match core.planner().tasks().filter(|task| *task == Task::Trim).count() {
        0 => job("trim", false, "no extra copies".into()),
        extra => job("trim", true, format!("{extra} extra copies to drop")),
    }
}

fn syncing(core: &Core) -> JobInfo {
    let (busy, doing) = match core.activity() {
        Activity::Loading => {
            (true, format!("loading a snapshot; {} versions so far", core.view().total().versions))
        }
        _ if core.not_understood().is_some() => {
            (false, "stopped at what this release does not understand".into())
        }
        _ if core.lag() > 1 || core.doubt().is_some() => {
            (true, format!("at least {} messages behind", core.lag()))
        }
        Activity::Checkpointing => (true, "writing a checkpoint".into()),
        Activity::Awaiting(nodes) => {
            let nodes: Vec<_> = nodes.iter().map(ToString::to_string).collect();
            (true, format!("compacting the logs; waiting for {}", nodes.join(", ")))
        }
        Activity::Idle(records) => {
            (false, format!("up to date; {records} records since the last compaction"))
        }
    };
    job("sync", busy, doing)
}

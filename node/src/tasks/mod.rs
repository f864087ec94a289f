//! The node's own work: carrying out its decisions, and its periodic duties.

mod adopt;
mod board;
mod copy;
mod departures;
mod heartbeats;
mod history;
mod journal;
mod logs;
mod nearby;
mod pace;
mod policy;
mod readiness;
mod reclaim;
mod reserve;
mod routes;
mod scrub;
mod snapshot;
mod support;
mod trim;
mod upkeep;
mod uplinks;

use std::sync::Arc;
use std::time::Instant;

pub(crate) use board::Board;
pub(crate) use copy::{Purpose, store_version};
pub(crate) use heartbeats::answer_heartbeat;
pub(crate) use history::serve_progress;
use hydra_protocol::group::Record;
pub(crate) use journal::Journal;
pub(crate) use logs::{read_log, serve_log};
pub(crate) use nearby::Nearby;
pub(crate) use pace::Pace;
pub(crate) use policy::adopt_policy;
pub(crate) use routes::bootstrap_plan;
pub(crate) use snapshot::{NextPage, serve_snapshot};
use tokio::task::JoinSet;
pub(crate) use trim::confirm;

use crate::decide::Action;
use crate::node::Node;

/// Starts the tasks that run for as long as the node does. `is_partial` is what its folder says of its view.
pub(crate) async fn spawn_all(node: &Arc<Node>, is_partial: bool, running: &mut JoinSet<()>) {
    // Before anything is announced, so that the first heartbeat is already true.
    let live = upkeep::Upkeep::start(node).await;
    uplinks::read_identity(node).await;
    running.spawn(live.run(node.clone()));
    running.spawn(upkeep::sync_in_background(node.clone()));
    running.spawn(readiness::warm_up(node.clone()));
    running.spawn(readiness::keep_label(node.clone(), is_partial));
    running.spawn(journal::write(node.clone()));
    running.spawn(nearby::discover(node.clone()));
    running.spawn(heartbeats::greet_seeds(node.clone()));
    running.spawn(policy::follow_noc(node.clone()));
    running.spawn(support::report(node.clone()));
    running.spawn(uplinks::announce(node.clone()));
    running.spawn(departures::report(node.clone()));
    running.spawn(upkeep::expire_unused(node.clone()));
    running.spawn(adopt::adopt(node.clone()));
    running.spawn(reclaim::run(node.clone()));
    running.spawn(scrub::scrub(node.clone()));
    running.spawn(scrub::mend(node.clone()));
    running.spawn(act(node.clone()));
}

/// Does what the decisions say, for ever.
async fn act(node: Arc<Node>) {
    let mut actions = JoinSet::new();
    let (mut planned_for, mut was_alive) = (None, Vec::new());
    loop {
        let changed = node.core_changed();
        let (due, deadline, members, alive) = {
            let (mut core, now) = (node.core(), Instant::now());
            let due: Vec<_> = std::iter::from_fn(|| core.poll_action(now)).collect();
            let alive: Vec<_> = core.membership().alive().map(|(name, _)| name.clone()).collect();
            (due, core.next_deadline(now), routes::forwarders(&node, &core), alive)
        };
        let to_route =
            (members, [node.announced(), node.uplinks.key_names()].concat(), node.nearby.lock().clone());
        if planned_for.as_ref() != Some(&to_route) {
            node.link.set_plan(routes::plan(&node.config, &to_route.0, &to_route.1, &to_route.2));
            planned_for = Some(to_route);
        }
        alive
            .iter()
            .filter(|name| !was_alive.contains(*name))
            .for_each(|peer| tracing::info!(%peer, "a node is alive"));
        was_alive
            .iter()
            .filter(|name| !alive.contains(name))
            .for_each(|peer| tracing::warn!(%peer, "a node is dead"));
        was_alive = alive;

        due.into_iter().for_each(|action| _ = actions.spawn(carry_out(node.clone(), action)));
        tokio::select! {
            () = changed => {}
            () = tokio::time::sleep_until(deadline.into()) => {}
            Some(Err(failed)) = actions.join_next() => std::panic::resume_unwind(failed.into_panic()),
        }
        while let Some(done) = actions.try_join_next() {
            done.unwrap_or_else(|failed| std::panic::resume_unwind(failed.into_panic()));
        }
    }
}

async fn carry_out(node: Arc<Node>, action: Action) {
    match action {
        Action::Probe(peer) => heartbeats::probe(node, peer).await,
        Action::Announce(vector) => routes::announce_vector(&node, &vector),
        Action::FetchLog(from, peer) => logs::fetch(node, from, peer).await,
        Action::AskProgress(member) => history::ask_progress(node, member).await,
        Action::FetchSnapshot(request, peer) => snapshot::fetch_snapshot(node, request, peer).await,
        Action::Checkpoint => history::checkpoint(node).await,
        Action::Copy(key) => copy::repair(node, key).await,
        Action::Trim(key, witnesses) => trim::trim(node, key, witnesses).await,
        Action::EndRebalance(asked) => drop(node.journal.publish(vec![Record::Rebalanced(asked)]).await),
    }
}

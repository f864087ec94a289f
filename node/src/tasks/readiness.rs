//! Becoming ready after a start, and remembering across starts whether the view is whole.

use std::sync::Arc;
use std::time::Duration;

use hydra_protocol::Refusal;
use tokio::time::sleep;

use crate::decide::Core;
use crate::decide::doubt::Doubt;
use crate::node::Node;

const PERIOD: Duration = Duration::from_secs(1);
/// How long a node that has just registered waits to hear from its peers.
const MEETING_TIME: Duration = Duration::from_secs(2);

/// Marks the node warm once it has registered, met its peers and read what it can of their logs.
pub(super) async fn warm_up(node: Arc<Node>) {
    let _never_closed = node.link.wiring().wait_for(|wiring| !wiring.own.is_empty()).await.map(drop);
    if !node.config.peers.is_empty() || !node.config.uplinks.is_empty() || node.config.discovers() {
        let has_met_all = |core: &Core| {
            core.membership().alive().next().is_some()
                && core.membership().members().all(|(_, member)| member.alive)
        };
        node.wait_until(MEETING_TIME, has_met_all).await;
    }
    while !node.wait_until(PERIOD, |core| core.readable_lag() == 0).await {}
    node.mark_warm();
    log_changes(&node).await
}

/// Logs each time that the node starts or stops answering.
async fn log_changes(node: &Node) {
    let lasting_problem = |core: &Core| {
        node.view_problem(core).filter(|problem| !problem.is_passing).map(|problem| problem.text)
    };
    let (mut logged, mut has_said_ready) = (None, false);
    loop {
        node.wait_until(PERIOD, |core| !has_said_ready && node.view_problem(core).is_none()).await;
        let (problem, is_fit) = {
            let core = node.core();
            (lasting_problem(&core), node.view_problem(&core).is_none())
        };
        match problem {
            Some(problem) if logged.as_ref() != Some(&problem) => {
                tracing::error!(problem, "not answering questions about files");
                (logged, has_said_ready) = (Some(problem), false);
            }
            None if is_fit && !has_said_ready => {
                tracing::info!("ready");
                (logged, has_said_ready) = (None, true);
            }
            _ => {}
        }
    }
}

/// Keeps the folder's label true: it says `partialView` until the view is whole, and again once the node has
/// met something that it does not understand. A node that starts from such a folder needs a peer's word.
pub(super) async fn keep_label(node: Arc<Node>, mut is_partial: bool) {
    loop {
        let has_changed = |core: &Core| match is_partial {
            true => core.doubt().is_none(),
            false => matches!(core.doubt(), Some(Doubt::NotUnderstood(_))),
        };
        if node.wait_until(PERIOD, has_changed).await {
            match write_label(&node, !is_partial).await {
                Ok(()) => is_partial = !is_partial,
                Err(_logged) => sleep(PERIOD).await,
            }
        }
    }
}

async fn write_label(node: &Node, is_partial: bool) -> Result<(), Refusal> {
    // A whole view must not look like a folder that has lost its packs, so an empty one gets an empty message.
    if !is_partial && node.core().logs().summary().0 == 0 {
        node.journal.publish(Vec::new()).await?;
    }
    node.on_disk(move |store| store.mark_view_partial(is_partial)).await
}

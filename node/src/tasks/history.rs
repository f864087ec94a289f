//! Progress reports and checkpoints.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::tlv::Value;
use hydra_protocol::names::Verb;
use hydra_protocol::peer::{Progress, ProgressCaveats};
use hydra_protocol::{Extended, NodeName, Refusal, Status};

use crate::node::Node;
use crate::store::Store;

pub(super) async fn ask_progress(node: Arc<Node>, member: NodeName) {
    let progress = match member == node.me().node {
        true => serve_progress(&node).await,
        false => node.ask(&member, Verb::Progress, ().to_value(), Duration::ZERO).await,
    };
    node.update(|core, now| match &progress {
        Ok(Extended { base, added }) => core.handle_progress_with(now, &member, Some(base), added),
        Err(_) => core.handle_progress(now, &member, None),
    });
}

pub(crate) async fn serve_progress(node: &Node) -> Result<Extended<Progress, ProgressCaveats>, Refusal> {
    let progress = {
        let core = node.core();
        Extended { base: core.progress().ok_or_else(|| busy(node))?, added: core.progress_caveats() }
    };
    node.on_disk(Store::sync).await.map(|()| progress)
}

fn busy(node: &Node) -> Refusal {
    Status::TrafficOverload.because(format_args!("the view of {} is about to change", node.me().node))
}

pub(super) async fn checkpoint(node: Arc<Node>) {
    let (shared, writer) = (node.clone(), node.store.writer());
    let written = node.on_disk(move |store| {
        loop {
            let next = shared.core().next_checkpoint_page(usize::MAX);
            let (key, page) = next.ok_or_else(|| io::Error::other("no checkpoint is under way"))?;
            writer.put_page(key, &page).inspect_err(|_| _ = store.drop_checkpoint(key.series))?;
            if page.last {
                return store.sync();
            }
        }
    });
    let synced = written.await.inspect(|()| tracing::info!("compacted the logs")).is_ok();
    node.update(|core, now| core.handle_checkpoint_finished(now, synced));
}

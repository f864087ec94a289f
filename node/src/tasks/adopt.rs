//! Announcing the copies that a folder had before it became a new incarnation.

use std::sync::Arc;

use futures_util::future::try_join_all;
use hydra_protocol::Refusal;
use hydra_protocol::group::Record;
use hydra_protocol::manifest::VersionKey;

use crate::decide::view::CopyState;
use crate::node::Node;
use crate::store::Store;

const BATCH: usize = 256;

/// Until this has succeeded, no space is reclaimed. It waits for the view to be current, so that
/// what has been deleted since the backup is not announced.
pub(super) async fn adopt(node: Arc<Node>) {
    while node.store.has_unannounced_copies() {
        if node.check_fit_to_answer().is_ok() && announce_all(&node).await.is_ok() {
            tracing::info!("announced the copies that were in the folder");
        }
        tokio::time::sleep(node.trust().policy().heartbeat / 4).await;
    }
    std::future::pending().await
}

async fn announce_all(node: &Node) -> Result<(), Refusal> {
    let mut after = None;
    loop {
        let mut keys: Vec<VersionKey> = {
            let core = node.core();
            core.view().scan(after.as_ref()).take(BATCH).map(|(key, _)| key).collect()
        };
        let Some(last) = keys.last().cloned() else { return node.on_disk(Store::mark_announced).await };
        keys.retain(|key| {
            let core = node.core();
            core.view().version(key).is_some() && core.own_state(key) != Some(CopyState::Stored)
        });
        let announce =
            async |key: VersionKey| match node.on_disk(move |store| store.has_version(key.id)).await? {
                true => node.journal.publish(vec![Record::Store(key)]).await.map(drop),
                false => Ok(()),
            };
        try_join_all(keys.into_iter().map(announce)).await?;
        after = Some(last);
    }
}

//! Dropping a copy that is one too many, and vouching for a copy so that another node may.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use hydra_ndn::tlv::Value;
use hydra_protocol::group::{Holder, Record};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::names::Verb;
use hydra_protocol::{Refusal, Status};

use crate::jobs::JobKey;
use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn trim(node: Arc<Node>, key: VersionKey, witnesses: Vec<Holder>) {
    let asked =
        witnesses.iter().map(|other| node.ask::<()>(&other.node, Verb::Confirm, key.to_value(), PATIENCE));
    let confirmed = join_all(asked).await.iter().flatten().count();
    let record = node.core().record_of_trim(&key, confirmed);
    let mut is_dropped = false;
    if let Some(record) = record {
        is_dropped = node.journal.publish(vec![record]).await.is_ok();
        // A write that failed may still be found after a restart, so it must be overruled before
        // this copy is vouched for again. By then the confirmations are too old to act on.
        while !is_dropped && node.journal.publish(vec![Record::Store(key.clone())]).await.is_err() {
            tokio::time::sleep(node.trust().policy().heartbeat).await;
        }
    }
    if is_dropped {
        tracing::info!(file = %key.name, "dropped an extra copy");
    }
    node.update(|core, now| core.handle_task_finished(now, key, is_dropped));
}

pub(crate) async fn confirm(node: &Arc<Node>, key: VersionKey) -> Result<Bytes, Refusal> {
    let unsure = || Status::NotFound.because(format_args!("{} cannot vouch for its copy", node.me().node));
    let (id, shared, refusal) = (key.id, node.clone(), unsure());
    let check = || async move {
        shared.on_disk(move |store| store.has_version(id)).await?.then(Bytes::new).ok_or(refusal)
    };
    let is_kept = || node.core().may_confirm(&key) && node.store.failure().is_none();
    if is_kept() {
        node.services.jobs.start(JobKey::Confirm(id), check)?.status().await?;
    }
    is_kept().then(Bytes::new).ok_or_else(unsure)
}

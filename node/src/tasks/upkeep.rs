//! Periodic duties: free space, the followed file, leaving, expiry of abandoned uploads, and syncing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hydra_ndn::time::UnixTime;
use hydra_protocol::group::Record;
use hydra_protocol::heartbeat::{FavorInputs, Reach};
use tokio::time::{sleep, timeout};

use crate::config::LiveConfig;
use crate::decide::Own;
use crate::node::Node;
use crate::store::Store;

const PERIOD: Duration = Duration::from_secs(1);
const DEFAULT_RESERVE_BYTES: u64 = 1 << 30;

#[derive(Default)]
pub(super) struct Upkeep {
    live: LiveConfig,
    last_complaint: Option<String>,
}

impl Upkeep {
    pub async fn start(node: &Arc<Node>) -> Self {
        let mut upkeep = Self::default();
        upkeep.look_around(node).await;
        upkeep
    }

    pub async fn run(mut self, node: Arc<Node>) {
        loop {
            sleep(PERIOD).await;
            self.look_around(&node).await;
            node.services.expire(&node);
            let asked_to_leave = self.live.drain || node.trust().policy().draining.contains(&node.me().node);
            if node.is_warm() {
                change_standing(&node, asked_to_leave).await;
            }
        }
    }

    async fn look_around(&mut self, node: &Arc<Node>) {
        let (follow, dir, used) =
            (node.config.follow.clone(), node.config.dir.clone(), node.store.used_bytes());
        let read = move || (follow.map(|path| LiveConfig::load(&path)), rustix::fs::statvfs(&dir));
        let Ok((live, space)) = tokio::task::spawn_blocking(read).await else { return };
        match live.unwrap_or(Ok(LiveConfig::default())) {
            Ok(live) => (self.live, self.last_complaint) = (live, None),
            Err(cause) if self.last_complaint.replace(cause.to_string()) == Some(cause.to_string()) => {}
            Err(cause) => tracing::error!(%cause, "keeping the settings that were last read"),
        }
        let upkeep = self.live.upkeep.unwrap_or(node.config.upkeep);
        node.core().set_compact_after(upkeep.compact_logs_after);
        *node.upkeep.lock() = upkeep;
        let free = space.ok().filter(|_| node.store.failure().is_none()).map_or(0, |space| {
            let default_reserve = DEFAULT_RESERVE_BYTES.min(space.f_blocks * space.f_frsize / 20);
            let reserve = node.config.favor.reserve.map_or(default_reserve, |reserve| reserve.0);
            node.store.fit_packs_to(reserve.max(default_reserve));
            let capacity =
                self.live.capacity.or(node.config.favor.capacity).map_or(u64::MAX, |capacity| capacity.0);
            let is_writable = !space.f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY);
            (space.f_bavail * space.f_frsize * u64::from(is_writable))
                .saturating_sub(reserve)
                .min(capacity.saturating_sub(used))
        });
        node.services.space.set_free(free, used);
        let reach = Reach {
            internal: node.served(node.advertised()),
            external: node.served(self.live.external.clone()),
        };
        let own = Own { favor: FavorInputs { free, ..node.config.favor_inputs() }, reach };
        node.update(|core, now| core.handle_own(now, own));
    }
}

async fn change_standing(node: &Node, asked_to_leave: bool) {
    let records = node.core().records_of_standing(Instant::now(), asked_to_leave);
    for record in records {
        match (node.journal.publish(vec![record.clone()]).await, record) {
            (Err(_logged), _) => return,
            (Ok(_), Record::Leave(standing)) => tracing::info!(?standing, "changed standing"),
            (Ok(_), _) => {}
        }
    }
}

pub(super) async fn expire_unused(node: Arc<Node>) {
    loop {
        let is_warm = node.is_warm();
        let votes = is_warm.then(|| node.core().poll_unused(UnixTime::now())).flatten();
        match votes {
            Some(votes) => {
                drop(join_all(votes.into_iter().map(|vote| node.journal.publish(vec![vote]))).await)
            }
            None => sleep(PERIOD).await,
        }
        tokio::task::yield_now().await;
    }
}

pub(super) async fn sync_in_background(node: Arc<Node>) {
    loop {
        let _or_periodically = timeout(PERIOD, node.store.sync_wanted()).await;
        if node.store.failure().is_none() {
            let _logged = node.on_disk(Store::sync).await;
        }
    }
}

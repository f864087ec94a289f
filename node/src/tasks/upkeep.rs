//! Periodic duties: free space, the followed file, leaving, expiry of abandoned uploads, and syncing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hydra_ndn::time::UnixTime;
use hydra_protocol::group::Record;
use hydra_protocol::heartbeat::{FavorInputs, Reach};
use rustix::fs::{StatVfs, StatVfsMountFlags};
use tokio::time::{sleep, timeout};

use super::reserve::Disk;
use crate::config::LiveConfig;
use crate::decide::LocalInfo;
use crate::node::Node;
use crate::store::Store;

const PERIOD: Duration = Duration::from_secs(1);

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
        let is_writable = |space: &StatVfs| !space.f_flag.contains(StatVfsMountFlags::RDONLY);
        let disk =
            space.ok().filter(|space| is_writable(space) && node.store.failure().is_none()).map(|space| {
                Disk {
                    size_bytes: space.f_blocks * space.f_frsize,
                    available_bytes: space.f_bavail * space.f_frsize,
                    used_bytes: used,
                    capacity_bytes: self
                        .live
                        .capacity
                        .or(node.config.favor.capacity)
                        .map(|capacity| capacity.0),
                    reserve_bytes: node.config.favor.reserve.map(|reserve| reserve.0),
                    shared_reserve_percent: node.options.shared_disk_reserve_percent,
                }
            });
        disk.inspect(|disk| node.store.fit_packs_to(disk.working_bytes()));
        report_space(node, disk.and_then(|disk| disk.problem()));
        let free = disk.map_or(0, |disk| disk.free_bytes());
        node.services.space.set_free(free, used);
        let reach = Reach {
            internal: node.served(node.advertised()),
            external: node.served(self.live.external.clone()),
        };
        let own = LocalInfo { favor: FavorInputs { free, ..node.config.favor_inputs() }, reach };
        node.update(|core, now| core.handle_local_info(now, own));
    }
}

/// The figures in a problem change all the time, so only its beginning and its end are logged.
fn report_space(node: &Node, problem: Option<String>) {
    let before = std::mem::replace(&mut *node.space_problem.lock(), problem.clone());
    match (before, problem) {
        (None, Some(problem)) => tracing::warn!("{problem}"),
        (Some(_), None) => tracing::info!("the reserve of the shared file system no longer keeps files out"),
        _ => {}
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

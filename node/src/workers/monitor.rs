//! Once a second: reading the followed file, measuring the free space, and leaving when the node is asked to.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_client::config::ByteSize;
use hydra_protocol::group::Record;
use hydra_protocol::heartbeat::{FavorInputs, Reach};
use rustix::fs::{StatVfs, StatVfsMountFlags};
use tokio::sync::watch;

use super::reserve::DiskSpace;
use super::worker::{StatusCell, Worker, WorkerStatus};
use crate::config::LiveConfig;
use crate::decide::LocalInfo;
use crate::services::Services;
use crate::services::decisions::Decisions;
use crate::services::journal::Journal;
use crate::services::nearby::Nearby;
use crate::services::settings::Settings;
use crate::services::space::Space;
use crate::store::Store;

const PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Monitor {
    settings: Arc<Settings>,
    decisions: Arc<Decisions>,
    store: Arc<Store>,
    space: Arc<Space>,
    journal: Journal,
    nearby: watch::Receiver<Nearby>,
    /// The followed file, as it was when it could last be read.
    live: LiveConfig,
    last_complaint: Option<String>,
    status: StatusCell,
}

impl Worker for Monitor {
    const NAME: &'static str = "monitor";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        self.status.reader()
    }

    async fn work(&mut self) {
        self.measure().await;
        self.change_standing().await;
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(PERIOD).await;
    }
}

impl Monitor {
    pub fn new(services: &Services) -> Self {
        Self {
            settings: services.settings.clone(),
            decisions: services.decisions.clone(),
            store: services.disk.store().clone(),
            space: services.space.clone(),
            journal: services.journal.clone(),
            nearby: services.nearby.subscribe(),
            live: LiveConfig::default(),
            last_complaint: None,
            status: StatusCell::new("starting"),
        }
    }

    /// Reads the followed file and the free space, and gives the core what the node's heartbeat should say.
    pub async fn measure(&mut self) {
        let (config, used_bytes) = (&self.settings.config, self.store.used_bytes());
        let (follow, dir) = (config.follow.clone(), config.dir.clone());
        let read = move || (follow.map(|path| LiveConfig::load(&path)), rustix::fs::statvfs(&dir));
        let Ok((live, file_system)) = tokio::task::spawn_blocking(read).await else { return };
        match live.unwrap_or(Ok(LiveConfig::default())) {
            Ok(live) => (self.live, self.last_complaint) = (live, None),
            Err(cause) if self.last_complaint.replace(cause.to_string()) == Some(cause.to_string()) => {}
            Err(cause) => tracing::error!(%cause, "keeping the settings that were last read"),
        }
        let upkeep = self.live.upkeep.unwrap_or(config.upkeep);
        self.decisions.lock().set_compact_after(upkeep.compact_logs_after);
        self.settings.set_upkeep(upkeep);

        let disk = file_system.ok().and_then(|file_system| self.writable_space(&file_system, used_bytes));
        disk.inspect(|disk| self.store.fit_packs_to(disk.working_bytes()));
        self.space.set_problem(disk.and_then(|disk| disk.problem()));
        let free = disk.map_or(0, |disk| disk.free_bytes());
        self.space.set_free(free, used_bytes);
        self.status.set(WorkerStatus::idle(format!(
            "{} used, {} free",
            ByteSize(used_bytes),
            ByteSize(free)
        )));

        let reach = Reach {
            internal: self.settings.served(self.nearby.borrow().advertised(config)),
            external: self.settings.served(self.live.external.clone()),
        };
        let local = LocalInfo { favor: FavorInputs { free, ..config.favor_inputs() }, reach };
        self.decisions.update(|core, now| {
            core.handle_capacity(&self.decisions.me().node, free.saturating_add(used_bytes));
            core.handle_local_info(now, local);
        });
    }

    /// Returns `None` if nothing can be written to the file system.
    fn writable_space(&self, file_system: &StatVfs, used_bytes: u64) -> Option<DiskSpace> {
        let favor = &self.settings.config.favor;
        let is_writable =
            !file_system.f_flag.contains(StatVfsMountFlags::RDONLY) && self.store.failure().is_none();
        is_writable.then(|| DiskSpace {
            size_bytes: file_system.f_blocks * file_system.f_frsize,
            available_bytes: file_system.f_bavail * file_system.f_frsize,
            used_bytes,
            capacity_bytes: self.live.capacity.or(favor.capacity).map(|capacity| capacity.0),
            reserve_bytes: favor.reserve.map(|reserve| reserve.0),
            shared_reserve_percent: self.settings.options.shared_disk_reserve_percent,
        })
    }

    async fn change_standing(&self) {
        let records = self.decisions.lock().due_standing_records(Instant::now(), self.live.drain);
        for record in records {
            match (self.journal.publish(vec![record.clone()]).await, record) {
                (Err(_logged), _) => return,
                (Ok(_), Record::Leave(standing)) => tracing::info!(?standing, "changed standing"),
                (Ok(_), _) => {}
            }
        }
    }
}

//! Reading the whole of each copy that failed `hydra verify`, because a sample shows only a part of the damage. The
//! `mend` worker fetches what this finds to be lacking.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_protocol::Refusal;
use hydra_protocol::manifest::VersionKey;

use super::worker::{Worker, WorkerStatus};
use crate::decide::view::{EntryState, View};
use crate::services::Services;
use crate::services::decisions::Decisions;
use crate::services::disk::Disk;
use crate::services::integrity::Integrity;
use crate::services::proofs::Proofs;
use crate::services::rate_limit::RateLimit;
use crate::services::settings::Settings;

const POLL: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(60);
/// A lost index page hides the chunks below it, so a copy is read again after it was mended. This is enough for every
/// level of an index, and stops a disk that keeps failing from being read for ever.
const MAX_READS: u32 = 6;

pub(super) struct RecheckCopies {
    settings: Arc<Settings>,
    decisions: Arc<Decisions>,
    disk: Disk,
    integrity: Arc<Integrity>,
    proofs: Arc<Proofs>,
    rate: Arc<RateLimit>,
    waiting: HashMap<VersionKey, Waiting>,
}

/// A copy that is waiting to be read or to be mended.
#[derive(Clone, Copy)]
struct Waiting {
    reads: u32,
    next_look: Instant,
    pause: Duration,
}

impl Worker for RecheckCopies {
    const NAME: &'static str = "recheck";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let proofs = self.proofs.clone();
        move || match proofs.failed_copies().len() {
            0 => WorkerStatus::idle("no copy has failed to verify"),
            count => WorkerStatus::busy(format!("{count} copies failed to verify, and are not yet whole")),
        }
    }

    async fn work(&mut self) {
        for key in self.proofs.failed_copies() {
            let first = Waiting { reads: 0, next_look: Instant::now(), pause: POLL };
            let mut waiting = self.waiting.remove(&key).unwrap_or(first);
            if Instant::now() >= waiting.next_look {
                if self.look_at(&key, &mut waiting.reads).await == Ok(true) {
                    self.proofs.remove_failed_copy(&key);
                    continue;
                }
                waiting.next_look = Instant::now() + waiting.pause;
                waiting.pause = (waiting.pause * 2).min(MAX_PAUSE);
            }
            self.waiting.insert(key, waiting);
        }
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(POLL).await;
    }
}

impl RecheckCopies {
    pub fn new(services: &Services) -> Self {
        Self {
            settings: services.settings.clone(),
            decisions: services.decisions.clone(),
            disk: services.disk.clone(),
            integrity: services.integrity.clone(),
            proofs: services.proofs.clone(),
            rate: Arc::default(),
            waiting: HashMap::new(),
        }
    }

    /// Reads the copy, unless what the last read found is still unmended. Returns whether nothing is left to do.
    async fn look_at(&self, key: &VersionKey, reads: &mut u32) -> Result<bool, Refusal> {
        let entry = self.decisions.catalogue().entry(key)?;
        let Some(entry) = entry.filter(|entry| entry.is_kept_by(self.decisions.me())) else {
            return Ok(true);
        };
        let id = key.id;
        if *reads > 0 && !self.disk.run(move |store| store.has_version(id)).await? {
            return Ok(false);
        }
        if *reads == MAX_READS {
            return Ok(true);
        }
        *reads += 1;
        let (integrity, settings, rate) = (self.integrity.clone(), self.settings.clone(), self.rate.clone());
        let spend = move |bytes| rate.spend(bytes, Some(settings.upkeep().scrub_rate));
        let read = self.disk.run(move |store| {
            let damage = store.damage_count();
            store.close_packs();
            integrity.read_all(&entry, spend)?;
            Ok(store.damage_count() == damage && store.has_version(id)?)
        });
        let is_whole = read.await?;
        if is_whole {
            tracing::info!(file = %key.file(), "a copy that failed to verify is whole again");
        }
        Ok(is_whole)
    }
}

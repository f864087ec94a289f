//! Reading every copy, slowly, to find damage before a reader does. The `mend` worker then repairs it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_client::config::Span;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::manifest::VersionKey;

use super::worker::{StatusCell, Worker, WorkerStatus};
use crate::decide::view::View;
use crate::services::Services;
use crate::services::compaction::Compaction;
use crate::services::decisions::Decisions;
use crate::services::disk::Disk;
use crate::services::integrity::Integrity;
use crate::services::rate_limit::RateLimit;
use crate::services::settings::Settings;
use crate::store::Note;

const POLL: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(10);

hydra_ndn::tlv_struct! {
    /// How far the scrub has come. It is saved, so that a pass goes on after a restart.
    #[derive(Clone)]
    struct Bookmark {
        /// When the pass that is under way, or the last one, began.
        128 => began: UnixTime,
        129 => is_over: bool,
        130 => after: Option<VersionKey>,
        131 => checked: u64,
    }
}

pub(super) struct Scrub {
    settings: Arc<Settings>,
    decisions: Arc<Decisions>,
    disk: Disk,
    integrity: Arc<Integrity>,
    compaction: Arc<Compaction>,
    rate: Arc<RateLimit>,
    bookmark: Bookmark,
    saved_at: Instant,
    status: StatusCell,
}

impl Worker for Scrub {
    const NAME: &'static str = "scrub";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        self.status.reader()
    }

    async fn work(&mut self) {
        if self.bookmark.is_over {
            let (now, due) = (UnixTime::now(), self.bookmark.began + self.settings.upkeep().scrub_every.0);
            if now < due {
                let wait = Span(Duration::from_secs(due.distance(now).as_secs() / 60 * 60 + 60));
                return self.status.set(WorkerStatus::idle(format!("next pass within {wait}")));
            }
            self.bookmark = Bookmark { began: now, is_over: false, after: None, checked: 0 };
            self.compaction.check_checkpoint().await;
        }
        while !self.bookmark.is_over {
            self.read_next_version().await;
        }
    }

    async fn wait_for_work(&mut self) {
        tokio::time::sleep(POLL).await;
    }
}

impl Scrub {
    pub async fn new(services: &Services) -> Self {
        let saved = services.disk.run(|store| store.note(Note::Scrub)).await.ok().flatten();
        // The first pass is timed from the making of the folder.
        let began = UnixTime(services.decisions.me().incarnation * 1000);
        let first = Bookmark { began, is_over: true, after: None, checked: 0 };
        Self {
            settings: services.settings.clone(),
            decisions: services.decisions.clone(),
            disk: services.disk.clone(),
            integrity: services.integrity.clone(),
            compaction: services.compaction.clone(),
            rate: Arc::default(),
            bookmark: saved.and_then(|value| Bookmark::decode_value(value).ok()).unwrap_or(first),
            saved_at: Instant::now(),
            status: StatusCell::new("starting"),
        }
    }

    async fn read_next_version(&mut self) {
        let bookmark = &mut self.bookmark;
        let total = self.decisions.catalogue().summary().stored_versions();
        self.status
            .set(WorkerStatus::busy(format!("read {} of {total} versions", bookmark.checked.min(total))));
        let Ok(next) = self.integrity.next_entry(bookmark.after.as_ref()) else {
            // The pass goes on once the catalogue has been rebuilt.
            return tokio::time::sleep(POLL).await;
        };
        bookmark.after = next.as_ref().map(|entry| entry.key.clone());
        (bookmark.is_over, bookmark.checked) = (next.is_none(), bookmark.checked + 1);
        if let Some(entry) = next {
            let (integrity, settings, rate) =
                (self.integrity.clone(), self.settings.clone(), self.rate.clone());
            let spend = move |bytes| rate.spend(bytes, Some(settings.upkeep().scrub_rate));
            let _logged = self.disk.run(move |_| integrity.read_all(&entry, spend)).await;
        }
        if bookmark.is_over || self.saved_at.elapsed() > SAVE_EVERY {
            let value = bookmark.to_value();
            let _logged = self.disk.run(move |store| store.set_note(Note::Scrub, Some(&value))).await;
            self.saved_at = Instant::now();
        }
    }
}

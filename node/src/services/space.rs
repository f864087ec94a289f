//! A holder's disk space: what is free, what is promised to uploads, and what failed transfers still take.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use hydra_client::config::ByteSize;
use hydra_ndn::Name;
use hydra_protocol::chunk::Chunk;
use hydra_protocol::command::{Insert, Offer, UploadId};
use hydra_protocol::copy::Source;
use hydra_protocol::group::Standing;
use hydra_protocol::manifest::{VersionId, VersionKey};
use hydra_protocol::{FileName, Namespace, NodeName, Refusal, Status};
use parking_lot::Mutex;

use super::decisions::Decisions;
use super::journal::ExpectedRecords;
use super::settings::Settings;
use crate::decide::demand::Demand;
use crate::decide::view::{EntryState, View};
use crate::store::{Store, Writer};

/// An upload that nothing is heard of for this long is forgotten. Its client can open it again.
pub(super) const UPLOAD_IDLE_LIMIT: Duration = Duration::from_secs(120);
const MAX_RESERVATIONS: usize = 4096;
const MAX_ABANDONED: usize = 256;
/// Room counts as wanted for this long after a refusal. It outlasts the time in which an upload is found to be idle.
const WANTED_FOR: Duration = Duration::from_secs(60);

pub(crate) struct Space {
    settings: Arc<Settings>,
    decisions: Arc<Decisions>,
    store: Arc<Store>,
    reservations: Mutex<HashMap<UploadId, Reservation>>,
    /// Room set aside for what is being fetched now: repairs, and offers being staged.
    arriving_bytes: AtomicU64,
    /// The size that the packs may grow to, as last measured.
    limit_bytes: AtomicU64,
    /// Whether a transfer has been refused for lack of space since garbage was last collected.
    was_refused: AtomicBool,
    refused_at: Mutex<Option<Instant>>,
    /// Set while the node takes no files because of the reserve on a shared disk.
    problem: Mutex<Option<String>>,
    /// Transfers that failed, oldest first. Their chunks are kept for a while, so that they can resume.
    abandoned: Mutex<VecDeque<Abandoned>>,
    abandonments: AtomicU64,
}

struct Reservation {
    coordinator: NodeName,
    user: Name,
    file: FileName,
    demand: Demand,
    bytes_left: u64,
    /// The most bytes that the client can still offer, with the index pages.
    unoffered_bytes: u64,
    touched: Instant,
    writer: Arc<Writer>,
    content: Content,
}

/// Where an upload's chunks come from.
pub(crate) enum Content {
    /// The client offers them.
    Offered,
    /// They came with the request.
    Staged(StagedVersion),
    /// They are those of `part`, which is the stored version `source` or one of its extents.
    CopyOf { source: Source, part: VersionKey },
}

impl Content {
    fn source(&self) -> Option<&Source> {
        if let Self::CopyOf { source, .. } = self { Some(source) } else { None }
    }

    fn copied_part(&self) -> Option<&VersionKey> {
        if let Self::CopyOf { part, .. } = self { Some(part) } else { None }
    }
}

/// All chunks of a small version. They wait in memory until the version is stored.
pub(crate) struct StagedVersion {
    pub id: VersionId,
    pub chunks: Vec<Chunk>,
    pub _expected: ExpectedRecords,
}

struct Abandoned {
    since: Instant,
    file: FileName,
    /// It keeps the chunks from being swept.
    writer: Arc<Writer>,
}

/// Room for one transfer, given back when this is dropped.
pub(crate) struct Room<'a>(&'a AtomicU64, u64);

impl Drop for Room<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Ordering::Relaxed);
    }
}

impl Space {
    pub fn new(settings: Arc<Settings>, decisions: Arc<Decisions>, store: Arc<Store>) -> Self {
        Self {
            settings,
            decisions,
            store,
            reservations: Mutex::default(),
            arriving_bytes: AtomicU64::new(0),
            limit_bytes: AtomicU64::new(0),
            was_refused: AtomicBool::new(false),
            refused_at: Mutex::default(),
            problem: Mutex::default(),
            abandoned: Mutex::default(),
            abandonments: AtomicU64::new(0),
        }
    }

    /// Why the node takes no files although it has capacity left, if that is so.
    pub fn problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    /// The figures in a problem change all the time, so only its beginning and its end are logged.
    pub fn set_problem(&self, problem: Option<String>) {
        let before = std::mem::replace(&mut *self.problem.lock(), problem.clone());
        match (before, problem) {
            (None, Some(problem)) => tracing::warn!("{problem}"),
            (Some(_), None) => {
                tracing::info!("the reserve of the shared file system no longer keeps files out")
            }
            _ => {}
        }
    }

    /// Takes a measurement of the free space, made when the packs had the size `used`.
    pub fn set_free(&self, free: u64, used: u64) {
        self.limit_bytes.store(free.saturating_add(used), Ordering::Relaxed);
    }

    /// Whether garbage is worth collecting at once: little is free, or a transfer has been turned away.
    pub fn is_short(&self) -> bool {
        let used = self.store.used_bytes();
        self.was_refused.load(Ordering::Relaxed) || self.limit_bytes.load(Ordering::Relaxed) < used + used / 8
    }

    /// Like [`Self::is_short`], but a refusal counts for a while, even if garbage has been collected since.
    pub fn is_wanted(&self, now: Instant) -> bool {
        self.is_short() || self.refused_at.lock().is_some_and(|at| now < at + WANTED_FOR)
    }

    /// Has garbage collected at once, because a transfer does not fit.
    pub fn want_room(&self) {
        self.was_refused.store(true, Ordering::Relaxed);
        *self.refused_at.lock() = Some(Instant::now());
    }

    /// The size that the packs may grow to.
    pub fn limit_bytes(&self) -> u64 {
        self.limit_bytes.load(Ordering::Relaxed)
    }

    /// The bytes that are neither used nor promised.
    pub fn free_bytes(&self) -> u64 {
        self.free_beside(&self.reservations.lock())
    }

    /// Sets room aside for an upload, if this node takes the name, has the room, and the quota allows it.
    pub fn reserve(
        &self,
        coordinator: &NodeName,
        user: Name,
        insert: Insert,
        content: Content,
        demand: Demand,
    ) -> Result<(), Refusal> {
        let me = self.decisions.me();
        let is_refused =
            self.settings.config.favor.refuse.iter().any(|namespace| namespace.contains(&insert.name));
        let is_active =
            self.decisions.summary().members.holder(me).is_some_and(|own| own.standing == Standing::Active);
        if is_refused || !is_active {
            return Err(Status::ResourceLimit.because(format_args!("{} does not take this file", me.node)));
        }
        let source = content.copied_part().map(|part| self.decisions.catalogue().entry(part)).transpose()?;
        let has_content = source.flatten().is_some_and(|entry| entry.is_kept_by(me));
        let mut reservations = self.reservations.lock();
        if reservations.len() >= MAX_RESERVATIONS {
            return Err(Status::TrafficOverload.because("too many uploads are open; try again shortly"));
        }
        if reservations.get(&insert.upload).is_some_and(|held| held.user != user) {
            return Err(Status::BadRequest.because("another user's upload has that id"));
        }
        // An insert that is run again must not be kept out by what its first run set aside.
        let is_earlier_run = |held: &Reservation| {
            held.user == user && held.file == insert.name && !held.demand.is_beside(&demand)
        };
        for held in reservations.values_mut().filter(|held| is_earlier_run(held)) {
            (held.demand.quota_bytes, held.bytes_left) = (0, 0);
        }
        let promised = |namespace: &Namespace| {
            let under = reservations.values().filter(|held| namespace.contains(&held.file));
            under.fold(0u64, |sum, held| sum.saturating_add(held.demand.promised_quota_bytes()))
        };
        self.decisions.lock().check_quotas_of_upload(
            &insert.name,
            content.source(),
            demand.quota_bytes,
            promised,
        )?;
        // The index pages are offered too, and an upload that was let in must not fail at the last of them.
        let index_bytes = demand.offered_bytes / 512 + 4096;
        let bytes_left = if has_content { 0 } else { demand.new_bytes.saturating_add(index_bytes) };
        self.check_room(&reservations, bytes_left)?;
        let writer = reservations.get(&insert.upload).map(|held| held.writer.clone());
        let writer = writer.unwrap_or_else(|| Arc::new(self.store.writer()));
        let reservation = Reservation {
            coordinator: coordinator.clone(),
            user,
            file: insert.name,
            demand,
            bytes_left,
            unoffered_bytes: demand.offered_bytes.saturating_add(index_bytes),
            touched: Instant::now(),
            writer,
            content,
        };
        reservations.insert(insert.upload, reservation);
        Ok(())
    }

    /// The chunks that came with the reservation for `upload`, if they are those of `version`.
    pub fn staged_chunks(&self, upload: UploadId, version: VersionId) -> Option<Vec<Chunk>> {
        let reservations = self.reservations.lock();
        let Content::Staged(staged) = &reservations.get(&upload)?.content else { return None };
        (staged.id == version).then(|| staged.chunks.clone())
    }

    /// The version or extent whose content `upload` has, if it is a copy.
    pub fn source_of(&self, upload: UploadId) -> Option<VersionKey> {
        self.reservations.lock().get(&upload)?.content.copied_part().cloned()
    }

    /// Returns the writer of `user`'s upload, and restarts the upload's idle time.
    pub fn touch(&self, upload: UploadId, user: &Name) -> Option<Arc<Writer>> {
        let mut reservations = self.reservations.lock();
        let held = reservations.get_mut(&upload).filter(|held| held.user == *user)?;
        held.touched = Instant::now();
        Some(held.writer.clone())
    }

    /// Refuses a file that is larger than the disk. Its chunks may repeat and so fit here, but a repair sets room
    /// aside for the whole size, and could never copy it.
    pub fn check_fits_at_all(&self, size: u64) -> Result<(), Refusal> {
        match self.limit_bytes.load(Ordering::Relaxed) {
            limit if size <= limit => Ok(()),
            limit => Err(Status::ResourceLimit.because(format_args!(
                "{} holds at most {}",
                self.decisions.me().node,
                ByteSize(limit)
            ))),
        }
    }

    /// Sets room aside for a repair.
    pub fn set_aside(&self, bytes: u64) -> Result<Room<'_>, Refusal> {
        let reservations = self.reservations.lock();
        self.check_room(&reservations, bytes)?;
        Ok(self.take_room(bytes))
    }

    /// Sets room aside for what an offer lacks, out of its upload's reservation as far as that goes.
    pub fn set_aside_for(&self, offer: &Offer, bytes: u64) -> Result<Room<'_>, Refusal> {
        let mut reservations = self.reservations.lock();
        let reserved = reservations.get(&offer.upload).map_or(0, |held| held.bytes_left);
        self.check_room(&reservations, bytes.saturating_sub(reserved))?;
        reservations.entry(offer.upload).and_modify(|held| {
            held.unoffered_bytes = held.unoffered_bytes.saturating_sub(offer.bytes() as u64);
            held.bytes_left = reserved.saturating_sub(bytes).min(held.unoffered_bytes);
        });
        Ok(self.take_room(bytes))
    }

    /// Ends the upload that has stored `key`. If that is a version, what earlier tries at the same file left is not
    /// needed any more.
    pub fn complete(&self, upload: UploadId, key: &VersionKey) {
        self.reservations.lock().remove(&upload);
        self.release_abandoned(|transfer| transfer.file == key.name);
    }

    /// Ends an upload that failed. `by` is the node that asks, which must be its coordinator, or `None` for this node.
    pub fn cancel(&self, upload: UploadId, by: Option<&NodeName>) {
        self.abandon_where(|id, held| *id == upload && by.is_none_or(|by| held.coordinator == *by));
    }

    /// Keeps what a failed transfer of `file` has written, for a while.
    pub fn abandon(&self, file: FileName, writer: Arc<Writer>) {
        let mut abandoned = self.abandoned.lock();
        abandoned.push_back(Abandoned { since: Instant::now(), file, writer });
        if abandoned.len() > MAX_ABANDONED {
            abandoned.pop_front();
            self.abandonments.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Lets go of every failed transfer's chunks, because room is short.
    pub fn drop_abandoned(&self) {
        self.was_refused.store(false, Ordering::Relaxed);
        self.release_abandoned(|_| true);
    }

    /// How many failed transfers still have their chunks kept.
    pub fn abandoned_count(&self) -> usize {
        self.abandoned.lock().len()
    }

    /// How many bytes those transfers wrote.
    pub fn abandoned_bytes(&self) -> u64 {
        self.abandoned.lock().iter().map(|transfer| transfer.writer.chunk_bytes()).sum()
    }

    /// Rises whenever a failed transfer's chunks become garbage.
    pub fn abandonments(&self) -> u64 {
        self.abandonments.load(Ordering::Relaxed)
    }

    /// Ends the uploads that have been idle too long, and lets go of failed transfers that were not resumed.
    pub fn expire(&self, now: Instant) {
        self.abandon_where(|_, held| now >= held.touched + UPLOAD_IDLE_LIMIT);
        let keep = self.settings.upkeep().keep_abandoned.0;
        self.release_abandoned(|transfer| now.saturating_duration_since(transfer.since) >= keep);
    }

    fn abandon_where(&self, is_over: impl Fn(&UploadId, &Reservation) -> bool) {
        let over: Vec<_> = self.reservations.lock().extract_if(|id, held| is_over(id, held)).collect();
        // A small version has nothing on the disk yet, so there is nothing to resume.
        for (_, held) in over.into_iter().filter(|(_, held)| !matches!(held.content, Content::Staged(_))) {
            self.abandon(held.file, held.writer);
        }
    }

    fn release_abandoned(&self, is_over: impl Fn(&Abandoned) -> bool) {
        let mut abandoned = self.abandoned.lock();
        let before = abandoned.len();
        abandoned.retain(|transfer| !is_over(transfer));
        self.abandonments.fetch_add((before - abandoned.len()) as u64, Ordering::Relaxed);
    }

    fn take_room(&self, bytes: u64) -> Room<'_> {
        self.arriving_bytes.fetch_add(bytes, Ordering::Relaxed);
        Room(&self.arriving_bytes, bytes)
    }

    fn free_beside(&self, reservations: &HashMap<UploadId, Reservation>) -> u64 {
        let promised = reservations.values().map(|reservation| reservation.bytes_left).sum::<u64>();
        let taken = self.store.used_bytes() + promised + self.arriving_bytes.load(Ordering::Relaxed);
        self.limit_bytes().saturating_sub(taken)
    }

    fn check_room(&self, reservations: &HashMap<UploadId, Reservation>, bytes: u64) -> Result<(), Refusal> {
        let free = self.free_beside(reservations);
        if free >= bytes {
            return Ok(());
        }
        self.want_room();
        Err(Status::ResourceLimit.because(format_args!(
            "{} has only {} free",
            self.decisions.me().node,
            ByteSize(free)
        )))
    }
}

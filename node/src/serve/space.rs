//! A holder's room: what is free, what is promised to uploads, and what abandoned ones still pin.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Instant;

use hydra_client::config::ByteSize;
use hydra_ndn::Name;
use hydra_protocol::command::{Insert, Offer, UploadId};
use hydra_protocol::{FileName, Namespace, NodeName, Refusal, Status};
use parking_lot::Mutex;

use super::upload::IDLE_LIMIT;
use crate::node::Node;
use crate::store::Writer;

const MAX_RESERVATIONS: usize = 4096;
const MAX_ABANDONED: usize = 256;

#[derive(Default)]
pub(crate) struct Space {
    reservations: Mutex<HashMap<UploadId, Reservation>>,
    /// Room set aside for what is being fetched now: repairs, and offers being staged.
    arriving_bytes: AtomicU64,
    /// The size that the packs may grow to, as last measured.
    limit_bytes: AtomicU64,
    was_refused: AtomicBool,
    /// Transfers that failed, oldest first. Their chunks are kept for a while, so that they can resume.
    abandoned: Mutex<VecDeque<(Instant, FileName, Arc<Writer>)>>,
    abandonments: AtomicU64,
}

struct Reservation {
    coordinator: NodeName,
    user: Name,
    file: FileName,
    size: u64,
    bytes_left: u64,
    touched: Instant,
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
    /// Takes a measurement of the free space, made when the packs had the size `used`.
    pub fn set_free(&self, free: u64, used: u64) {
        self.limit_bytes.store(free.saturating_add(used), Ordering::Relaxed);
    }

    /// Whether garbage is worth collecting at once: little is free, or a transfer has been turned away.
    pub fn is_short(&self, node: &Node) -> bool {
        let used = node.store.used_bytes();
        self.was_refused.load(Ordering::Relaxed) || self.limit_bytes.load(Ordering::Relaxed) < used + used / 8
    }

    /// Sets room aside for an upload, if there is room and its namespace's quota allows.
    pub fn reserve(
        &self,
        node: &Node,
        coordinator: &NodeName,
        user: Name,
        insert: Insert,
    ) -> Result<(), Refusal> {
        let mut reservations = self.reservations.lock();
        if reservations.len() >= MAX_RESERVATIONS {
            return Err(Status::TrafficOverload.because("too many uploads are open; try again shortly"));
        }
        // An insert that is run again must not be kept out by what its first run set aside.
        for held in reservations.values_mut().filter(|held| held.user == user && held.file == insert.name) {
            (held.size, held.bytes_left) = (0, 0);
        }
        let size = insert.size.unwrap_or(0);
        let promised = |namespace: &Namespace| {
            let under = reservations.values().filter(|held| namespace.contains(&held.file));
            under.fold(0u64, |sum, held| sum.saturating_add(held.size))
        };
        node.core().check_quotas(&insert.name, size, promised)?;
        // The index pages are offered too, and an upload that was let in must not fail at the last of them.
        let bytes_left = size.saturating_add(size / 512 + 4096);
        self.check_room(node, &reservations, bytes_left)?;
        let writer = reservations.get(&insert.upload).map(|held| held.writer.clone());
        let reservation = Reservation {
            coordinator: coordinator.clone(),
            user,
            file: insert.name,
            size,
            bytes_left,
            touched: Instant::now(),
            writer: writer.unwrap_or_else(|| Arc::new(node.store.writer())),
        };
        reservations.insert(insert.upload, reservation);
        Ok(())
    }

    /// The writer of `user`'s upload, which is thereby kept from expiring.
    pub fn touch(&self, upload: UploadId, user: &Name) -> Option<Arc<Writer>> {
        let mut reservations = self.reservations.lock();
        let held = reservations.get_mut(&upload).filter(|held| held.user == *user)?;
        held.touched = Instant::now();
        Some(held.writer.clone())
    }

    /// A file may be larger than its chunks, but one that is larger than the disk could never be copied.
    pub fn check_fits_at_all(&self, node: &Node, size: u64) -> Result<(), Refusal> {
        match self.limit_bytes.load(Ordering::Relaxed) {
            limit if size <= limit => Ok(()),
            limit => Err(Status::ResourceLimit.because(format_args!(
                "{} holds at most {}",
                node.me().node,
                ByteSize(limit)
            ))),
        }
    }

    /// Sets room aside for a repair.
    pub fn set_aside(&self, node: &Node, bytes: u64) -> Result<Room<'_>, Refusal> {
        let reservations = self.reservations.lock();
        self.check_room(node, &reservations, bytes)?;
        Ok(self.take_room(bytes))
    }

    /// Sets room aside for what an offer lacks, out of its upload's reservation as far as that goes.
    pub fn set_aside_for(&self, node: &Node, offer: &Offer, bytes: u64) -> Result<Room<'_>, Refusal> {
        let mut reservations = self.reservations.lock();
        let reserved = reservations.get(&offer.upload).map_or(0, |held| held.bytes_left);
        self.check_room(node, &reservations, bytes.saturating_sub(reserved))?;
        reservations
            .entry(offer.upload)
            .and_modify(|held| held.bytes_left = reserved.saturating_sub(offer.bytes() as u64));
        Ok(self.take_room(bytes))
    }

    /// Ends an upload whose version is stored. Earlier tries at the same file need no keeping now.
    pub fn complete(&self, upload: UploadId, file: &FileName) {
        self.reservations.lock().remove(&upload);
        self.release_abandoned(|(_, name, _)| name == file);
    }

    /// Ends an upload that failed, at its coordinator's word or, with `None`, at this node's.
    pub fn cancel(&self, upload: UploadId, by: Option<&NodeName>) {
        self.abandon_where(|id, held| *id == upload && by.is_none_or(|by| held.coordinator == *by));
    }

    /// Keeps what a failed transfer of `file` has written, for a while.
    pub fn abandon(&self, file: FileName, writer: Arc<Writer>) {
        let mut abandoned = self.abandoned.lock();
        abandoned.push_back((Instant::now(), file, writer));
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

    /// Rises whenever a failed transfer's chunks become garbage.
    pub fn abandonments(&self) -> u64 {
        self.abandonments.load(Ordering::Relaxed)
    }

    pub fn expire(&self, node: &Node, now: Instant) {
        self.abandon_where(|_, held| now >= held.touched + IDLE_LIMIT);
        let keep = node.upkeep().keep_abandoned.0;
        self.release_abandoned(|(since, ..)| now.saturating_duration_since(*since) >= keep);
    }

    fn abandon_where(&self, is_over: impl Fn(&UploadId, &Reservation) -> bool) {
        let over: Vec<_> = self.reservations.lock().extract_if(|id, held| is_over(id, held)).collect();
        over.into_iter().for_each(|(_, held)| self.abandon(held.file, held.writer));
    }

    fn release_abandoned(&self, is_over: impl Fn(&(Instant, FileName, Arc<Writer>)) -> bool) {
        let mut abandoned = self.abandoned.lock();
        let before = abandoned.len();
        abandoned.retain(|transfer| !is_over(transfer));
        self.abandonments.fetch_add((before - abandoned.len()) as u64, Ordering::Relaxed);
    }

    fn take_room(&self, bytes: u64) -> Room<'_> {
        self.arriving_bytes.fetch_add(bytes, Ordering::Relaxed);
        Room(&self.arriving_bytes, bytes)
    }

    fn check_room(
        &self,
        node: &Node,
        reservations: &HashMap<UploadId, Reservation>,
        bytes: u64,
    ) -> Result<(), Refusal> {
        let promised = reservations.values().map(|reservation| reservation.bytes_left).sum::<u64>();
        let taken = node.store.used_bytes() + promised + self.arriving_bytes.load(Ordering::Relaxed);
        let free = self.limit_bytes.load(Ordering::Relaxed).saturating_sub(taken);
        if free >= bytes {
            return Ok(());
        }
        self.was_refused.store(true, Ordering::Relaxed);
        Err(Status::ResourceLimit.because(format_args!(
            "{} has only {} free",
            node.me().node,
            ByteSize(free)
        )))
    }
}

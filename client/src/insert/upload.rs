//! The client's side of an upload, which moves to another coordinator if the first is lost.
//!
//! Holders keep the chunks that they have acknowledged, so a new upload of the same name needs only the
//! offers that were still open. Even an upload from a stream, which cannot be read again, therefore survives
//! the move.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use hydra_ndn::mgmt::{Controller, Route};
use hydra_ndn::security::random;
use hydra_ndn::tlv::Value;
use hydra_protocol::chunk::Chunk;
use hydra_protocol::command::{Accepted, Commit, Committed, Insert, Offer, UploadId};
use hydra_protocol::copy::InsertAdditions;
use hydra_protocol::manifest::{Manifest, Role};
use hydra_protocol::names::Verb;
use hydra_protocol::signed::Signed;
use hydra_protocol::{Extended, Status};
use hydra_transport::Peer;
use tokio::time::{Instant, sleep};

use crate::client::{REQUEST_TIMEOUT, TRANSFER_TIMEOUT};
use crate::{Client, Error};

/// How long to wait for a silent coordinator before the upload moves to another.
const COORDINATOR_TIMEOUT: Duration = Duration::from_secs(4);
const REOPEN_PAUSE: Duration = Duration::from_millis(300);
/// Under a rate limit, offers are made small enough to send about this many a second.
const OFFERS_PER_SECOND: u64 = 10;
/// Holders forget an upload of which they hear nothing for two minutes.
const REMINDER_PERIOD: Duration = Duration::from_secs(20);

/// Whether any upload of a version has had an offer acknowledged. Until then no work can be lost, so a failure is
/// reported at once.
#[derive(Clone, Default)]
pub(super) struct UnderWay(Arc<AtomicBool>);

#[derive(Clone)]
struct Session {
    id: UploadId,
    coordinator: Arc<Peer>,
    /// Whether the holders have set aside less than the whole size, because they had some of the sample.
    relies_on_sample: bool,
}

pub(super) struct Upload<'a> {
    client: &'a Client,
    pub insert: Insert,
    added: InsertAdditions,
    session: tokio::sync::Mutex<Session>,
    /// A session whose holders ran out of room, and when they were last reminded of it. They have the first chunks,
    /// which the new holders fetch only at the commit.
    outgrown: parking_lot::Mutex<Option<(Session, Instant)>>,
    under_way: UnderWay,
    /// How many offers have been made, which is the number of the next.
    offers: AtomicU64,
    sent_bytes: AtomicU64,
}

impl<'a> Upload<'a> {
    /// Opens an upload. The id in `insert` is replaced.
    pub async fn open(client: &'a Client, insert: Insert) -> Result<Self, Error> {
        Self::open_with(client, insert, InsertAdditions::default()).await
    }

    pub async fn open_with(
        client: &'a Client,
        insert: Insert,
        added: InsertAdditions,
    ) -> Result<Self, Error> {
        Self::open_as_part(client, insert, added, UnderWay::default()).await
    }

    /// Opens one of the uploads of a version, which all share `under_way`.
    pub async fn open_as_part(
        client: &'a Client,
        insert: Insert,
        added: InsertAdditions,
        under_way: UnderWay,
    ) -> Result<Self, Error> {
        let session =
            Session::open_patiently(client, &insert, &added, &under_way, Instant::now()).await?.into();
        let (offers, sent_bytes) = (AtomicU64::new(0), AtomicU64::new(0));
        Ok(Self { client, insert, added, session, outgrown: None.into(), under_way, offers, sent_bytes })
    }

    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes.load(Ordering::Relaxed)
    }

    /// Counts bytes that other uploads have sent for the same version.
    pub fn add_sent_bytes(&self, bytes: u64) {
        self.sent_bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    /// The role of the version that the upload ends with.
    pub fn role_of_version(&self) -> Role {
        self.added.spread.map_or(Role::Whole, Role::Spread)
    }

    /// Offers `chunks`, and serves them until the holders have fetched those that they lacked. Under a rate limit they
    /// are offered in small parts, because the holders fetch all of an offer at once.
    pub async fn offer(&self, chunks: Arc<[Chunk]>) -> Result<(), Error> {
        let pacer = self.client.network().pacer();
        let Some(rate) = pacer.rate() else { return self.send_offer(chunks).await.map(drop) };
        let bytes_of = |chunks: &[Chunk]| chunks.iter().map(|chunk| chunk.bytes().len() as u64).sum::<u64>();
        let parts = bytes_of(&chunks).saturating_mul(OFFERS_PER_SECOND).div_ceil(rate.get()).max(1);
        for part in chunks.chunks(chunks.len().div_ceil(parts as usize).max(1)) {
            pacer.admit(bytes_of(part)).await;
            let sent_bytes = self.send_offer(part.into()).await?;
            pacer.give_back(bytes_of(part).saturating_sub(sent_bytes));
        }
        Ok(())
    }

    /// Returns how many bytes the holders fetched.
    async fn send_offer(&self, chunks: Arc<[Chunk]>) -> Result<u64, Error> {
        let (number, sent_bytes) = (self.offers.fetch_add(1, Ordering::Relaxed), Arc::<AtomicU64>::default());
        let prepare = |upload| {
            let serving =
                self.client.offer_server().serve(upload, number, chunks.clone(), sent_bytes.clone());
            (Offer { upload, number, chunks: chunks.iter().map(Chunk::reference).collect() }, serving)
        };
        self.step::<_, _, ()>(Verb::Offer, prepare).await?;
        self.under_way.0.store(true, Ordering::Relaxed);
        self.remind_outgrown_holders().await;
        let sent_bytes = sent_bytes.load(Ordering::Relaxed);
        self.add_sent_bytes(sent_bytes);
        Ok(sent_bytes)
    }

    /// Keeps the outgrown session open with an empty offer, if one is due.
    async fn remind_outgrown_holders(&self) {
        let due = self.outgrown.lock().take_if(|(_, reminded)| reminded.elapsed() >= REMINDER_PERIOD);
        let Some((session, _)) = due else { return };
        let number = self.offers.fetch_add(1, Ordering::Relaxed);
        let offer = Offer { upload: session.id, number, chunks: Vec::new() };
        // It is refused, since the session has too few holders left, but those that are full still hear of it.
        let _ =
            self.client.command::<()>(Some(&session.coordinator), Verb::Offer, &offer, Duration::ZERO).await;
        *self.outgrown.lock() = Some((session, Instant::now()));
    }

    /// Waits until enough holders have synced the version.
    pub async fn commit(&self, manifest: &Signed<Manifest>) -> Result<Committed, Error> {
        self.step(Verb::Commit, |upload| (Commit { upload, manifest: manifest.clone() }, ())).await
    }

    /// Cancels the upload and returns `failure`.
    pub async fn cancel<T>(&self, failure: Error) -> Result<T, Error> {
        self.abandon().await;
        Err(failure)
    }

    /// Frees the upload's reservations at once, without waiting for them to expire.
    pub async fn abandon(&self) {
        let Session { id, coordinator, .. } = self.session.lock().await.clone();
        let _ = self.client.command::<()>(Some(&coordinator), Verb::Cancel, &id, Duration::ZERO).await;
    }

    /// Sends one command, and opens a new upload if the coordinator is lost. `prepare` returns the arguments
    /// for an upload id, and a guard that is kept until the command is answered.
    async fn step<A: Value + Sync, G, T: Value>(
        &self,
        verb: Verb,
        prepare: impl Fn(UploadId) -> (A, G),
    ) -> Result<T, Error> {
        let mut first_failure = None;
        loop {
            let Session { id, coordinator, relies_on_sample } = self.session.lock().await.clone();
            let (arguments, _kept) = prepare(id);
            let failure =
                match self.client.command(Some(&coordinator), verb, &arguments, COORDINATOR_TIMEOUT).await {
                    Ok(answer) => return Ok(answer.body),
                    Err(failure) => failure,
                };
            let started = *first_failure.get_or_insert_with(Instant::now);
            // The holders had less of the content than the sample suggested, so others with more room take over.
            let needs_full_room = relies_on_sample && failure.status() == Some(Status::ResourceLimit);
            if !(is_transient(&failure) || needs_full_room) || started.elapsed() > TRANSFER_TIMEOUT {
                return Err(failure);
            }
            self.reopen(id, started, needs_full_room || !relies_on_sample).await?;
        }
    }

    async fn reopen(&self, failed: UploadId, since: Instant, needs_full_room: bool) -> Result<(), Error> {
        let (mut session, mut added) = (self.session.lock().await, self.added.clone());
        added.needs_full_room = needs_full_room && added.sample.is_some();
        if session.id == failed {
            sleep(REOPEN_PAUSE).await;
            let new =
                Session::open_patiently(self.client, &self.insert, &added, &self.under_way, since).await?;
            let old = std::mem::replace(&mut *session, new);
            if old.relies_on_sample && !session.relies_on_sample {
                *self.outgrown.lock() = Some((old, Instant::now()));
            }
        }
        Ok(())
    }
}

fn is_transient(failure: &Error) -> bool {
    matches!(failure, Error::Unreachable(_) | Error::NoForwarder(_))
        || matches!(
            failure.status(),
            Some(Status::NoCommand | Status::NodeDisconnect | Status::TrafficOverload)
        )
}

impl Session {
    /// Tries again after failures that may pass, if giving up would lose work. The time limit counts from `since`.
    async fn open_patiently(
        client: &Client,
        insert: &Insert,
        added: &InsertAdditions,
        under_way: &UnderWay,
        since: Instant,
    ) -> Result<Self, Error> {
        loop {
            let is_worth_waiting =
                || under_way.0.load(Ordering::Relaxed) && since.elapsed() < TRANSFER_TIMEOUT;
            match Self::open(client, insert, added).await {
                Err(failure) if is_transient(&failure) && is_worth_waiting() => sleep(REOPEN_PAUSE).await,
                opened => return opened,
            }
        }
    }

    async fn open(client: &Client, insert: &Insert, added: &InsertAdditions) -> Result<Self, Error> {
        if let Some(prefix) = insert.source.clone() {
            let face = client.network().forwarder().face().await.map_err(Error::NoForwarder)?;
            Controller::new(face).register(&Route { prefix, face_id: None, cost: 0 }).await?;
        }
        let insert = Insert { upload: UploadId(random()), ..insert.clone() };
        let arguments = Extended { base: insert, added: added.clone() };
        let accepted: Accepted = client.command(None, Verb::Insert, &arguments, REQUEST_TIMEOUT).await?.body;
        Ok(Self {
            id: arguments.base.upload,
            coordinator: client.network().peer(&accepted.coordinator),
            relies_on_sample: added.sample.is_some() && !added.needs_full_room,
        })
    }
}

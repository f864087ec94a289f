//! The trash: listing it, giving out a manifest for an undelete, and deleting for good what is due.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::catalogue::{DeletionId, VersionEntry};
use hydra_protocol::command::Deletion;
use hydra_protocol::group::Record;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::names::AddedVerb;
use hydra_protocol::signed::Signed;
use hydra_protocol::trash::{TrashPage, TrashedVersion};
use hydra_protocol::trust::{Command, When};
use hydra_protocol::{FileName, Namespace, Refusal, Status};

use super::credentials::Credentials;
use super::decisions::Decisions;
use super::disk::Disk;
use super::journal::Journal;
use super::peers::Peers;
use crate::decide::trash::{DueDeletion, check_may_undelete, kept_until};
use crate::decide::view::{EntryState, Selection, Start, View, ViewError};

/// With the longest names, a page of this many is still smaller than the largest reply.
const PAGE_VERSIONS: usize = 128;
const WITNESS_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Trash {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    journal: Journal,
    peers: Arc<Peers>,
}

impl Trash {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        disk: Disk,
        journal: Journal,
        peers: Arc<Peers>,
    ) -> Self {
        Self { credentials, decisions, disk, journal, peers }
    }

    /// One page of the trash under `prefix`.
    pub async fn list(&self, prefix: &Namespace, after: Option<&VersionKey>) -> Result<TrashPage, Refusal> {
        self.page(self.entries(prefix, after, |_| true)?).await
    }

    /// One page of the trash of exactly `name`.
    pub async fn list_name(&self, name: &FileName, after: Option<&VersionKey>) -> Result<TrashPage, Refusal> {
        self.page(self.entries(&name.into(), after, |other| other == name)?).await
    }

    /// Answers a user who asks for the manifest of a version in the trash. With it, anyone could read the content.
    pub async fn manifest(&self, command: &Command) -> Result<Bytes, Refusal> {
        let key = VersionKey::decode_value(command.arguments.clone())?;
        let entry = self.decisions.catalogue().entry(&key)?;
        let entry = entry.unwrap_or_else(|| Arc::new(VersionEntry::new(key.clone())));
        let user = self.credentials.user_of(command, &key.name);
        check_may_undelete(self.credentials.names(), &entry, &user, UnixTime::now())?;
        Ok(self.disk.manifest(key.id).await?.to_value())
    }

    /// Logs as final the deletions whose time is over.
    pub async fn empty_what_is_due(&self) {
        let poll = || self.decisions.lock().poll_due_trash(Instant::now(), UnixTime::now());
        while let Some(mut due) = poll() {
            if !due.is_empty() {
                let agreed = self.agreed_time().await;
                due.retain(|deletion| Some(deletion.until) <= agreed);
            }
            for cause in join_all(due.into_iter().map(|due| self.make_final(due)))
                .await
                .into_iter()
                .filter_map(Result::err)
            {
                tracing::warn!(%cause, "cannot remove a version from the trash");
            }
            tokio::task::yield_now().await;
        }
    }

    async fn agreed_time(&self) -> Option<UnixTime> {
        let witnesses = self.decisions.lock().clock_witnesses();
        let ask = |node| self.peers.ask::<UnixTime>(node, AddedVerb::Time, Bytes::new(), WITNESS_TIMEOUT);
        let witnessed: Vec<_> = join_all(witnesses.iter().map(ask)).await.into_iter().flatten().collect();
        self.decisions.lock().agreed_time(UnixTime::now(), &witnessed)
    }

    async fn make_final(&self, due: DueDeletion) -> Result<(), Refusal> {
        // The other nodes would stop reading this node's log at a deletion that they cannot verify.
        let deletion = self.credentials.trust().deletion(self.deletion(due.id).await?, When::Ever)?;
        self.journal.publish(vec![Record::Delete(deletion.signed().clone())]).await?;
        tracing::info!(file = %deletion.name, "removed from the trash");
        Ok(())
    }

    fn entries(
        &self,
        prefix: &Namespace,
        after: Option<&VersionKey>,
        is_wanted: impl Fn(&FileName) -> bool,
    ) -> Result<Vec<Arc<VersionEntry>>, ViewError> {
        let start = match after.filter(|after| prefix.contains(&after.name)) {
            Some(after) => Start::after(Some(after)),
            None => Start::of_listing(prefix, None),
        };
        let entries = self.decisions.catalogue().scan_under(Selection::Trash, prefix, start);
        entries
            .take_while(|entry| entry.as_ref().map_or(true, |entry| is_wanted(&entry.key.name)))
            .take(PAGE_VERSIONS)
            .collect()
    }

    async fn page(&self, entries: Vec<Arc<VersionEntry>>) -> Result<TrashPage, Refusal> {
        let (mut page, now) = (TrashPage::default(), UnixTime::now());
        page.as_of = now;
        page.next = entries.get(PAGE_VERSIONS - 1).map(|last| last.key.clone());
        for of_one_name in entries.chunk_by(|a, b| a.key.name == b.key.name) {
            let published = self.decisions.catalogue().versions(&of_one_name[0].key.name)?;
            for entry in of_one_name {
                let (Some(facts), Some(deleter), Some(kept_until)) =
                    (&entry.facts, entry.trashed_by(), kept_until(entry, now))
                else {
                    continue;
                };
                let deletion = self.deletion(deleter.id).await?;
                page.versions.push(TrashedVersion {
                    name: entry.key.name.clone(),
                    id: entry.key.id,
                    version: facts.version,
                    size: facts.size,
                    deleted_by: deletion.certificate().identity(),
                    deleted_at: deletion.body().created,
                    kept_until,
                    publisher: facts.signer(),
                    left_name: deletion.additions().leaves_name,
                    is_back: published.iter().any(|other| {
                        (other.facts().version, other.facts().sha256) == (facts.version, facts.sha256)
                    }),
                });
            }
        }
        Ok(page)
    }

    async fn deletion(&self, id: DeletionId) -> Result<Signed<Deletion>, Refusal> {
        let signed = self.disk.run(move |store| store.deletion(id)).await?;
        // The status makes a client try another node.
        signed.ok_or_else(|| Status::NodeDisconnect.because("this node's copy of a deletion is damaged"))
    }
}

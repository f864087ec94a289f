//! Verifying one version: finding its holders, checking each part, and telling a holder that failed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{TryStreamExt, stream};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::names::Service;
use hydra_protocol::proof::Recheck;
use hydra_protocol::query::{Contact, Report};
use hydra_protocol::trust::Verified;
use hydra_protocol::{FileName, NodeName, Status};
use parking_lot::Mutex;

use super::challenger::Challenger;
use super::extents::{Extent, ExtentCursor, holders_in};
use super::part::{HolderResult, Part, PartResult};
use super::report::{HolderProof, Verdict, Verification};
use crate::client::{FullQuery, REQUEST_TIMEOUT};
use crate::query::FullReport;
use crate::{Client, Error};

const EXTENTS_AT_ONCE: usize = 8;
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// A version, and the answer that says where it is.
pub(super) struct Located {
    pub report: FullReport,
    pub manifest: Verified<Manifest>,
    /// The query that gave the answer.
    pub service: Service,
}

impl Located {
    /// A lookup would keep an unused file from expiring, so it is used only if the policy turns the query off.
    pub async fn find(client: &Client, name: &FileName, version: Option<u64>) -> Result<Self, Error> {
        let (mut service, deadline) = (Service::File(name.clone()), Instant::now() + REQUEST_TIMEOUT);
        loop {
            let cause = match client.report(service.clone(), name, version).await {
                Ok((report, manifest)) => return Ok(Self { report, manifest, service }),
                Err(cause) => cause,
            };
            match cause.status() {
                Some(Status::Unauthorized) if matches!(service, Service::File(_)) => {
                    service = Service::Lookup(name.clone());
                }
                // The node that answers may have just found its manifest damaged, and then fetches it again.
                Some(Status::UnknownError) if Instant::now() < deadline => {
                    tokio::time::sleep(RETRY_PAUSE).await
                }
                _ => return Err(cause),
            }
        }
    }

    /// The live holders of the version itself. Those of a spread version have only the top of its index.
    fn own_holders(&self) -> &[Contact] {
        match self.manifest.signed().extents() {
            Some(_) => &self.report.added.index_holders,
            None => &self.report.base.holders,
        }
    }

    /// The holders of any part that do not answer heartbeats.
    fn silent_holders(&self) -> impl Iterator<Item = &NodeName> {
        let shares = self.report.added.spread.iter().flat_map(|spread| &spread.nodes);
        shares.filter(|share| !share.alive).map(|share| &share.name).chain(&self.report.base.silent_holders)
    }
}

struct VersionCheck<'a> {
    client: &'a Client,
    challenger: &'a Challenger,
    manifest: &'a Manifest,
    found: Mutex<Verification>,
}

/// Has each holder of a version supply `sample` chunks of it, or its share of that many.
pub(super) async fn verify(
    client: &Client,
    challenger: &Challenger,
    located: &Located,
    sample: u64,
) -> Result<Verification, Error> {
    let manifest: &Manifest = &located.manifest;
    let check = VersionCheck { client, challenger, manifest, found: Mutex::new(Verification::new(manifest)) };
    let own = check.part(0, located.own_holders());
    if located.manifest.signed().extents().is_some() {
        let extents =
            stream::try_unfold(ExtentCursor::new(client, manifest, &own), |mut cursor| async move {
                Ok(cursor.next().await?.map(|extent| (extent, cursor)))
            });
        extents.try_for_each_concurrent(EXTENTS_AT_ONCE, |extent| check.extent(extent, sample)).await?;
    } else {
        own.check(manifest.root_entry(), sample).await?;
    }
    check.add(own.finish(), None).await?;

    let (mut found, trust) = (check.found.into_inner(), client.trust());
    // A node that an admin has removed is nobody's holder, although its copies may still be in the view.
    let is_member = |node: &&NodeName| !trust.policy().revocations.contains(&trust.names().node(node));
    for node in located.silent_holders().filter(is_member) {
        let mut silent = HolderProof::new(node.clone());
        silent.worsen(Verdict::Down, "it does not answer heartbeats");
        found.add_holder(silent);
    }
    Ok(found.finish())
}

impl VersionCheck<'_> {
    fn part(&self, start: u64, holders: &[Contact]) -> Part<'_> {
        let peers: Vec<Arc<_>> = holders.iter().map(|holder| self.client.network().peer(holder)).collect();
        Part::new(self.challenger, start, peers)
    }

    async fn extent(&self, Extent { start, root, holders }: Extent, sample: u64) -> Result<(), Error> {
        let share = (u128::from(sample) * u128::from(root.span)).div_ceil(self.manifest.size.into());
        let part = self.part(start, &holders);
        part.check(root, share as u64).await?;
        self.found.lock().extents += 1;
        self.add(part.finish(), Some(start)).await
    }

    /// Adds the result of the extent that begins at `extent_start`, or else that of the version's own holders.
    async fn add(&self, result: PartResult, extent_start: Option<u64>) -> Result<(), Error> {
        let mut proofs = Vec::new();
        for HolderResult { mut proof, failed_at } in result.holders {
            if let Some(offset) = failed_at {
                match self.ask_to_recheck(&proof.node, offset).await {
                    Ok(Recheck { is_mending: true, .. }) => proof.mending = true,
                    Err(cause) if !cause.is_not_found() => tracing::debug!(%cause, "a holder took no report"),
                    _ if self.has_given_up(&proof.node, extent_start).await? => continue,
                    _ => {}
                }
            }
            proofs.push(proof);
        }
        self.found.lock().add_part(proofs, result.unavailable_bytes);
        Ok(())
    }

    async fn ask_to_recheck(&self, holder: &NodeName, offset: u64) -> Result<Recheck, Error> {
        let mut query = FullQuery::default();
        query.base.version = Some(self.manifest.version);
        (query.added.report, query.added.from_offset) = (Some(Report::Recheck), Some(offset));
        let service = Service::Lookup(self.manifest.name.clone());
        self.client.send_query(Some(holder.clone()), service, query, REQUEST_TIMEOUT).await
    }

    /// Whether a node has ceased to be a holder since the check began, as it does when a copy moves.
    async fn has_given_up(&self, node: &NodeName, extent_start: Option<u64>) -> Result<bool, Error> {
        let Manifest { name, version, .. } = self.manifest;
        let holders = match extent_start {
            Some(start) => holders_in(&self.client.extents_from(name, *version, start).await?, start),
            None => Located::find(self.client, name, Some(*version)).await?.own_holders().to_vec(),
        };
        Ok(holders.iter().all(|holder| holder.name != *node))
    }
}

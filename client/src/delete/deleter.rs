//! Signing deletions, and making sure that enough nodes have them.

use std::time::Duration;

use futures_util::future::join_all;
use hydra_ndn::Name;
use hydra_ndn::time::UnixTime;
use hydra_protocol::command::{Deletion, DeletionAdditions, DeletionReceipt};
use hydra_protocol::manifest::VersionId;
use hydra_protocol::names::Verb;
use hydra_protocol::query::Contact;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::When;
use hydra_protocol::{FileName, Status};

use crate::client::REQUEST_TIMEOUT;
use crate::{Client, Error};

/// A node of release 0.1.0 syncs the messages that it has read once a second, and cannot be asked to sync
/// sooner. This is twice that period.
const BACKGROUND_SYNC_TIME: Duration = Duration::from_secs(2);
const HOLDER_TIMEOUT: Duration = Duration::from_secs(3);

/// Sends the deletions of one command. They all have the same time, by which an undelete tells that they belong together.
#[derive(Clone, Copy)]
pub(crate) struct Deleter<'a> {
    client: &'a Client,
    began: UnixTime,
    added: DeletionAdditions,
}

impl<'a> Deleter<'a> {
    /// With `is_purge`, the versions skip the trash.
    pub fn new(client: &'a Client, is_purge: bool) -> Self {
        let mut added = DeletionAdditions::default();
        added.is_purge = is_purge;
        Self { client, began: UnixTime::now(), added }
    }

    /// Marks the deletions as ones after which the name has other versions. An undelete of a prefix passes those over.
    pub fn leaving_name(mut self) -> Self {
        self.added.leaves_name = true;
        self
    }

    /// Deletes some versions of `name` with one signed deletion. Returns until when they are in the trash, if they are.
    pub async fn send(
        &self,
        name: &FileName,
        versions: impl IntoIterator<Item = VersionId>,
        holders: &[Contact],
    ) -> Result<Option<UnixTime>, Error> {
        let (client, identity) = (self.client, self.client.identity()?);
        let deletion = Deletion {
            name: name.clone(),
            versions: versions.into_iter().collect(),
            // The certificate may have been renewed since the command began.
            created: self.began.max(identity.certificate().validity().not_before),
            as_admin: client.may_delete_any(name),
        };
        let deletion = deletion.sign_with(self.added, client.names(), &identity);
        match client.command::<DeletionReceipt>(None, Verb::Delete, &deletion, REQUEST_TIMEOUT).await {
            Err(gone) if gone.is_not_found() => {
                client.confirm_deleted(&deletion, holders.to_vec()).await.map(|()| None)
            }
            result => Ok(result?.body.trash_until),
        }
    }
}

impl Client {
    /// Whether this user may delete versions of `name` that others published.
    fn may_delete_any(&self, name: &FileName) -> bool {
        let (trust, now) = (self.trust(), When::Now(UnixTime::now()));
        let me = self.identity().ok().and_then(|identity| trust.principal(identity.certificate(), now).ok());
        me.is_some_and(|me| trust.may_delete_any(&me, name, now))
    }

    /// Checks that this user may publish and delete under `name`.
    pub(crate) fn check_may_publish(&self, name: &FileName) -> Result<(), Error> {
        let (trust, now) = (self.trust(), When::Now(UnixTime::now()));
        let me = trust.principal(self.identity()?.certificate(), now).map_err(Error::Refused)?;
        trust.may_publish(&me, name, now).map_err(Error::Refused)
    }

    /// Checks, as a node will, that this user may delete a version of `name` that `publisher` published.
    pub(crate) fn check_may_delete(&self, name: &FileName, publisher: &Name) -> Result<(), Error> {
        self.check_may_publish(name)?;
        if self.may_delete_any(name) || *publisher == self.identity()?.certificate().identity() {
            return Ok(());
        }
        let who = self.names().label(publisher);
        Err(Error::Refused(
            Status::Unauthorized
                .because(format_args!("{who} published it, and only they or an admin may delete it")),
        ))
    }

    /// Checks that a delete is safely stored after a node answered NOT_FOUND to it.
    ///
    /// A node of release 0.1.0 gives that answer to a delete that it already has, for example when its first
    /// reply was lost. It may be the only node that has the delete.
    ///
    /// So this sends the deletion to the holders, which did know the file. One OK from a holder is enough.
    /// Otherwise enough holders must answer NOT_FOUND twice, with time to sync in between.
    async fn confirm_deleted(
        &self,
        deletion: &Signed<Deletion>,
        mut holders: Vec<Contact>,
    ) -> Result<(), Error> {
        let required = usize::from(self.trust().policy().min_copies);
        for pause in [Duration::ZERO, BACKGROUND_SYNC_TIME] {
            tokio::time::sleep(pause).await;
            let peers: Vec<_> = holders.iter().map(|holder| self.network().peer(holder)).collect();
            let asked = peers
                .iter()
                .map(|peer| self.command::<()>(Some(peer), Verb::Delete, deletion, HOLDER_TIMEOUT));
            let answers = join_all(asked).await;
            if answers.iter().any(Result::is_ok) {
                return Ok(());
            }
            let mut answers = answers.iter();
            holders.retain(|_| {
                answers.next().is_some_and(|answer| answer.as_ref().is_err_and(Error::is_not_found))
            });
            if holders.len() < required {
                return Err(Error::Refused(Status::NodeDisconnect.because(format_args!(
                    "only {} of the {required} nodes that are required confirm the delete; \
                     see \"hydra query nodes\", and check with \"hydra log\" once they are back",
                    holders.len()
                ))));
            }
        }
        Ok(())
    }
}

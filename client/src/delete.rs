//! Deleting a file.

use hydra_ndn::time::UnixTime;
use hydra_protocol::command::{Deletion, MAX_DELETED_VERSIONS};
use hydra_protocol::names::Verb;
use hydra_protocol::trust::When;
use hydra_protocol::{FileName, Status};
use serde::Serialize;

use crate::client::PATIENCE;
use crate::{Client, Error};

/// What a delete removed.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Deleted {
    /// The file.
    pub name: FileName,
    /// The labels of its versions.
    pub versions: Vec<u64>,
}

impl Client {
    /// Deletes the versions of a file that exist now. One that is inserted meanwhile stays.
    /// Only a version's publisher or an admin may delete it.
    pub async fn delete(&self, name: &FileName) -> Result<Deleted, Error> {
        let identity = self.identity()?;
        let (report, _) = self.look_up(name, None).await?;
        let (trust, now) = (self.trust(), When::Now(UnixTime::now()));
        let as_admin =
            trust.principal(identity.certificate(), now).is_ok_and(|me| trust.may_delete_any(&me, name, now));
        // Oldest first, so that an interrupted delete never makes an old version the current one.
        for batch in report.versions.rchunks(MAX_DELETED_VERSIONS) {
            let versions = batch.iter().map(|version| version.id).collect();
            let deletion = Deletion { name: name.clone(), versions, created: UnixTime::now(), as_admin };
            match self
                .command::<()>(None, Verb::Delete, &deletion.sign(self.names(), &identity), PATIENCE)
                .await
            {
                // They were there a moment ago: an earlier try, whose answer was lost, removed them.
                Err(gone) if gone.status() == Some(Status::NotFound) => {}
                result => drop(result?),
            }
        }
        Ok(Deleted {
            name: name.clone(),
            versions: report.versions.iter().map(|version| version.version).collect(),
        })
    }
}

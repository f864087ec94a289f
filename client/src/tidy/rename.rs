//! Moving a name with all of its versions, or every name under a prefix.

use futures_util::Stream;
use hydra_protocol::command::MAX_DELETED_VERSIONS;
use hydra_protocol::{FileName, Namespace, Status};

use super::copy::new_name;
use super::options::{Copied, CopyOptions};
use crate::attempt::Attempt;
use crate::delete::Deleter;
use crate::{Client, Error};

impl Client {
    /// Gives all versions of `from` the name `to`. They get new labels, and belong to this user.
    ///
    /// The old name is deleted only once the new one is safely stored. So an interruption leaves the old name, the new
    /// one or both, and calling this again finishes the move. The old name does not go to the trash, since nothing is lost.
    pub async fn rename(
        &self,
        from: &FileName,
        to: &FileName,
        options: &CopyOptions,
    ) -> Result<Copied, Error> {
        if from == to {
            return Err(Error::BadOption("the old name and the new one are the same".into()));
        }
        if options.version.is_some() {
            return Err(Error::BadOption("a move takes every version; copy one, and then delete it".into()));
        }
        let (report, _) = self.look_up(from, None).await?;
        let versions = self.all_versions(&report).await?;
        versions
            .iter()
            .try_for_each(|version| self.check_may_delete(from, &version.certificate().identity()))?;
        let moved = self.publish_stack(&versions, to, true, options).await?;
        if options.dry_run {
            return Ok(moved);
        }
        let deleter = Deleter::new(self, true);
        for batch in versions.rchunks(MAX_DELETED_VERSIONS) {
            let ids: Vec<_> = batch.iter().map(|version| version.key().id).collect();
            deleter.send(from, ids, &report.holders).await?;
        }
        match self.current(from).await? {
            None => Ok(moved),
            Some(_) => Err(Error::Refused(Status::BadName.because(format_args!(
                "it was moved to {to}, but the old name got a new version meanwhile, which stays there"
            )))),
        }
    }

    /// [Moves](Self::rename) every name below `from` to the same place below `to`, several at a time, as the stream is
    /// read. One name's failure does not stop the others.
    pub fn rename_under<'a>(
        &'a self,
        from: &'a Namespace,
        to: &'a Namespace,
        options: &'a CopyOptions,
    ) -> impl Stream<Item = Result<Attempt<Copied>, Error>> {
        self.for_each_below(from, move |name| async move {
            self.rename(&name, &new_name(&name, from, to)?, options).await
        })
    }
}

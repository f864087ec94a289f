//! Publishing content that the federation already has.

use hydra_ndn::time::UnixTime;
use hydra_protocol::command::Insert;
use hydra_protocol::copy::Source;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::query::FileReport;
use hydra_protocol::signed::Signed;
use hydra_protocol::{FileName, Status};

use super::options::{InsertOptions, Inserted};
use super::upload::Upload;
use crate::place::{Place, check_stays_encrypted};
use crate::{Client, Error};

impl Client {
    /// Publishes an earlier version's content as a new current version. No data is sent, and no secret is
    /// needed. Only the options `wait_all`, `keep`, `subject` and `in_the_clear` are used.
    pub async fn roll_back(
        &self,
        name: &FileName,
        version: u64,
        options: InsertOptions,
    ) -> Result<Inserted, Error> {
        let (earlier, previous) = self.check_roll_back(name, version, &options).await?;
        let options = self.options_to_repeat(&earlier, options);
        let insert = self.insert_command(name, Some(&previous), Some(earlier.body().size), &options);
        let upload = self.open_roll_back(insert, &earlier).await?;
        let subject = options.subject.clone().or(earlier.body().subject.clone());
        self.commit(&upload, Manifest { subject, ..earlier.body().clone() }, Some(&previous), None, &options)
            .await
    }

    /// Makes the checks of [`Self::roll_back`], and returns the labels of the versions that it would prune. It changes
    /// nothing.
    pub async fn preview_roll_back(
        &self,
        name: &FileName,
        version: u64,
        options: &InsertOptions,
    ) -> Result<Vec<u64>, Error> {
        self.check_may_publish(name)?;
        let (earlier, previous) = self.check_roll_back(name, version, options).await?;
        self.versions_to_prune(earlier.body(), Some(&previous), options.keep).await
    }

    /// Publishes the content of `source` as the version of `name` after `previous`, and prunes as an insert does.
    pub(crate) async fn publish_copy(
        &self,
        source: &Signed<Manifest>,
        name: &FileName,
        previous: Option<&FileReport>,
        options: InsertOptions,
    ) -> Result<Inserted, Error> {
        let options = self.options_to_repeat(source, options);
        let insert = self.insert_command(name, previous, Some(source.body().size), &options);
        let upload = self.open_copy(insert, source, plain_source(source)).await?;
        self.commit(
            &upload,
            Manifest { name: name.clone(), ..source.body().clone() },
            previous,
            None,
            &options,
        )
        .await
    }

    /// Publishes the content and the description of `source` at exactly `place`. It prunes nothing.
    pub(crate) async fn publish_copy_at(
        &self,
        source: &Signed<Manifest>,
        place: Place<'_>,
        is_move: bool,
        wait_all: bool,
    ) -> Result<(), Error> {
        let Place { name, label, generation, is_older, replaces } = place;
        let options = self.options_to_repeat(source, InsertOptions { wait_all, ..InsertOptions::default() });
        let insert =
            Insert { generation, ..self.insert_command(name, None, Some(source.body().size), &options) };
        let (copies, created) = (insert.copies, UnixTime::now());
        let upload = self.open_copy(insert, source, Source { key: source.key(), is_move, is_older }).await?;
        // Two histories are joined, and the next insert must not prune either by the other's lower number.
        let keeps = replaces.into_iter().chain([source]).map(|version| version.body().keep);
        let keep =
            keeps.max_by_key(|keep| self.earlier_versions_kept(name, *keep).unwrap_or(usize::MAX)).flatten();
        let manifest = Manifest {
            name: name.clone(),
            version: label,
            generation,
            created,
            copies,
            keep,
            ..source.body().clone()
        };
        let times = self.times_for(&manifest, replaces, None, &options, created).await;
        let signed = manifest.sign_as(upload.role_of_version(), times, self.names(), &self.identity()?);
        let failure = match upload.commit(&signed).await {
            Ok(_) => return Ok(()),
            Err(failure) => failure,
        };
        // This same upload may have taken the place, through a coordinator that was then lost.
        if failure.status() == Some(Status::BadName)
            && let Ok((report, _)) = self.look_up(name, Some(label)).await
            && report.manifest.key() == signed.key()
        {
            return self.await_safe(report, wait_all).await;
        }
        upload.cancel(failure).await
    }

    /// Waits until a version that is already published has as many live copies as a new one would need.
    pub(crate) async fn await_safe(&self, report: FileReport, wait_all: bool) -> Result<(), Error> {
        self.await_copies(report, &InsertOptions { wait_all, ..InsertOptions::default() }).await.map(drop)
    }

    /// A roll-back is a copy if the nodes allow that, since a copy needs no room. Otherwise it is an upload without
    /// offers, whose holders fetch what they lack from the others.
    async fn open_roll_back(&self, insert: Insert, earlier: &Signed<Manifest>) -> Result<Upload<'_>, Error> {
        let is_spread = earlier.extents().is_some();
        if is_spread || self.may_spread() {
            match self.open_copy(insert.clone(), earlier, plain_source(earlier)).await {
                Err(Error::Refused(_)) if !is_spread => {}
                opened => return opened,
            }
        }
        Upload::open(self, insert).await
    }

    /// Returns the version to restore, and the report on the current one.
    async fn check_roll_back(
        &self,
        name: &FileName,
        version: u64,
        options: &InsertOptions,
    ) -> Result<(Signed<Manifest>, FileReport), Error> {
        self.identity()?;
        options.check()?;
        let (earlier, _) = self.look_up(name, Some(version)).await?;
        let (previous, _) = self.look_up(name, None).await?;
        check_stays_encrypted(previous.manifest.body(), earlier.manifest.body(), options.in_the_clear)?;
        Ok((earlier.manifest, previous))
    }

    fn options_to_repeat(&self, source: &Signed<Manifest>, options: InsertOptions) -> InsertOptions {
        // The policy's minimum may have risen since the source was published.
        let copies = Some(source.body().copies.max(self.trust().policy().min_copies));
        InsertOptions { copies, new_version: true, copy_of: Some(source.clone()), ..options }
    }
}

/// The source of a copy that leaves the original where it is, and becomes its name's current version.
fn plain_source(original: &Signed<Manifest>) -> Source {
    Source { key: original.key(), is_move: false, is_older: false }
}

//! Publishing content that the federation already has.

use hydra_protocol::FileName;
use hydra_protocol::manifest::Manifest;

use super::options::{InsertOptions, Inserted};
use super::upload::Upload;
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
        self.identity()?;
        options.check()?;
        let (_, earlier) = self.look_up(name, Some(version)).await?;
        let (previous, _) = self.look_up(name, None).await?;
        if previous.manifest.body().is_sealed() && !earlier.is_sealed() && !options.in_the_clear {
            let why =
                "that version is not encrypted and the current one is; add --no-encrypt to make it current";
            return Err(Error::BadOption(why.into()));
        }
        let options = InsertOptions { copies: Some(earlier.copies), new_version: true, ..options };
        let upload =
            Upload::open(self, self.insert_command(name, Some(&previous), Some(earlier.size), &options))
                .await?;
        let subject = options.subject.clone().or(earlier.subject.clone());
        let manifest = Manifest { subject, ..Manifest::clone(&earlier) };
        self.commit(&upload, manifest, Some(&previous), None, &options).await
    }
}

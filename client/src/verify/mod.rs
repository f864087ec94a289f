//! Having each holder prove that it can supply its copy.

mod challenger;
mod extents;
mod part;
mod report;
mod sample;
mod version;

use std::sync::Arc;

use challenger::Challenger;
use futures_util::{Stream, TryStreamExt};
use hydra_protocol::{FileName, Namespace};
pub use report::{HolderProof, Verdict, Verification};
use version::Located;

use crate::attempt::attempt_each;
use crate::history::older_are_unlisted;
use crate::{Attempt, Client, Error, Progress};

/// What to verify, and how thoroughly.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct VerifyOptions {
    /// How many random chunks to check in each copy of a version. The extents of a spread version share that number,
    /// and each gets at least one. `None` means every chunk.
    pub sample: Option<u32>,
    /// The label of the version to verify. `None` means the current version.
    pub version: Option<u64>,
    /// Whether to verify every version of a name, whatever `version` says.
    pub all_versions: bool,
    /// It counts the bytes that the holders supply.
    pub progress: Progress,
}

impl VerifyOptions {
    /// A sample of this size finds a copy that has lost 5% of its bytes 96 times in 100.
    pub const DEFAULT_SAMPLE: u32 = 64;
}

impl Default for VerifyOptions {
    fn default() -> Self {
        Self {
            sample: Some(Self::DEFAULT_SAMPLE),
            version: None,
            all_versions: false,
            progress: Progress::default(),
        }
    }
}

impl Client {
    /// Has each holder of a name supply chunks of its copy, and checks them against the publisher's signed index. It
    /// needs no identity and no secret. The result has one item for each version, and a holder that fails or is down is
    /// reported there and not as an error.
    ///
    /// A holder that fails is told so. It then reads its whole copy, and fetches what it lacks from the others.
    pub async fn verify(&self, name: &FileName, options: &VerifyOptions) -> Result<Vec<Verification>, Error> {
        self.verify_with(&self.challenger(options), name, options).await
    }

    /// Like [`Self::verify`], for every name under `prefix`. A name that is deleted meanwhile has no versions.
    pub fn verify_under<'a>(
        &'a self,
        prefix: &Namespace,
        options: &'a VerifyOptions,
    ) -> impl Stream<Item = Result<Attempt<Vec<Verification>>, Error>> + use<'a> {
        let challenger = Arc::new(self.challenger(options));
        attempt_each(self.files(Some(prefix.clone())).map_ok(|file| file.name), move |name| {
            let challenger = challenger.clone();
            async move {
                match self.verify_with(&challenger, &name, options).await {
                    Err(deleted) if deleted.is_not_found() => Ok(Vec::new()),
                    verified => verified,
                }
            }
        })
    }

    fn challenger(&self, options: &VerifyOptions) -> Challenger {
        Challenger::new(self.network().clone(), options.progress.clone())
    }

    async fn verify_with(
        &self,
        challenger: &Challenger,
        name: &FileName,
        options: &VerifyOptions,
    ) -> Result<Vec<Verification>, Error> {
        let sample = options.sample.map_or(u64::MAX, u64::from);
        let first = Located::find(self, name, options.version.filter(|_| !options.all_versions)).await?;
        if !options.all_versions {
            return Ok(vec![version::verify(self, challenger, &first, sample).await?]);
        }
        let history = self.history_from(first.service, first.report.base.versions).await?;
        if !history.is_whole {
            return Err(older_are_unlisted());
        }
        let mut verified = Vec::new();
        for label in history.versions.into_iter().map(|info| info.version) {
            let one = async {
                version::verify(self, challenger, &Located::find(self, name, Some(label)).await?, sample)
                    .await
            };
            match one.await {
                Err(deleted) if deleted.is_not_found() => {}
                one => verified.push(one?),
            }
        }
        Ok(verified)
    }
}

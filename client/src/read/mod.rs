//! Opening a version, or something inside one, and reading parts of it.

mod cache;
mod diff;
mod disk_cache;
mod entries;
mod links;
mod opened;
mod reader;
mod source;

use std::sync::Arc;
use std::time::Duration;

pub use cache::Cache;
pub use diff::{Change, Changes};
pub use entries::Entries;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::tree::{Capability, Secret};
use hydra_protocol::trust::Verified;
use hydra_protocol::{FileName, LongName};
pub use opened::Opened;
pub(crate) use reader::{Pending, Reader};
pub use source::ChunkSource;
pub(crate) use source::Holders;

use crate::client::TRANSFER_TIMEOUT;
use crate::query::FullReport;
use crate::{Client, Error};

/// How to open.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OpenOptions {
    /// The label of the version to open. `None` means the current version.
    pub version: Option<u64>,
    /// The secret with which the version was encrypted, if it is encrypted.
    pub secret: Option<Secret>,
    /// A capability, which selects its own version and opens only the part that it was made for.
    pub capability: Option<Capability>,
    /// A cache to share with other versions.
    pub cache: Option<Cache>,
    /// The timeout of a read: how long it waits for a holder to come back. `None` means 30 seconds.
    pub patience: Option<Duration>,
}

impl OpenOptions {
    fn capability_for(&self, manifest: &Manifest) -> Option<&Capability> {
        self.capability
            .as_ref()
            .filter(|given| given.name == manifest.name && given.version == manifest.version)
    }
}

type Found = (FullReport, Verified<Manifest>);

impl Client {
    /// Opens a published name. If no such name is published, it looks inside the longest published directory
    /// whose name is a prefix of `name`. If that fails too, the error's status is [`NotFound`](hydra_protocol::Status::NotFound).
    ///
    /// Links inside the directory are followed on the way. A link at the end is opened as itself: see
    /// [`Opened::follow`].
    pub async fn open(&self, name: &LongName, options: &OpenOptions) -> Result<Opened, Error> {
        let readings = name.readings();
        if let Some(capability) = &options.capability {
            let inside =
                readings.iter().find(|(name, _)| *name == capability.name).map(|(_, inside)| *inside);
            let is_its_version = options.version.is_none_or(|version| version == capability.version);
            let inside = inside.filter(|_| is_its_version).ok_or_else(|| {
                let Capability { name, version, .. } = capability;
                Error::BadOption(format!("the capability is for version {version} of {name}"))
            })?;
            let found = self.look_up_fully(&capability.name, Some(capability.version)).await?;
            return self.open_inside(found, inside, options).await;
        }
        // A path inside an encrypted directory must not be sent to any node. So a user who has a secret looks
        // up the shortest prefixes first.
        for (above, inside) in
            readings.iter().filter(|(_, inside)| options.secret.is_some() && !inside.is_empty())
        {
            if let Some(found) = self.directory(above, options).await?.filter(|found| found.1.is_sealed()) {
                match self.open_inside(found, inside, options).await {
                    Err(absent) if absent.is_not_found() || matches!(absent, Error::Tree(_)) => {
                        if !self.may_be_a_prefix(above).await {
                            return Err(absent);
                        }
                        break;
                    }
                    opened => return opened,
                }
            }
        }
        let unknown = match name.whole() {
            Ok(whole) => match self.open_version(&whole, options).await {
                Err(unknown) if unknown.is_not_found() => unknown,
                opened => return opened,
            },
            Err(invalid) => Error::Refused(invalid.into()),
        };
        for (above, inside) in readings.iter().rev().filter(|(_, inside)| !inside.is_empty()) {
            if let Some(found) = self.directory(above, options).await? {
                return self.open_inside(found, inside, options).await;
            }
        }
        Err(unknown)
    }

    /// Opens exactly this published name, without looking inside any directory.
    pub async fn open_version(&self, name: &FileName, options: &OpenOptions) -> Result<Opened, Error> {
        self.open_inside(self.look_up_fully(name, options.version).await?, &[], options).await
    }

    async fn directory(&self, name: &FileName, options: &OpenOptions) -> Result<Option<Found>, Error> {
        match self.look_up_fully(name, options.version).await {
            Err(unknown) if unknown.is_not_found() => {
                let lacks_only_the_version = options.version.is_some()
                    && self.look_up(name, None).await.is_ok_and(|(_, current)| current.is_directory())
                    && !self.may_be_a_prefix(name).await;
                if lacks_only_the_version { Err(unknown) } else { Ok(None) }
            }
            found => Ok(Some(found?).filter(|(_, manifest)| manifest.is_directory())),
        }
    }

    /// Like [`Self::is_prefix`], but assumes true if the query fails, since the policy may turn it off.
    async fn may_be_a_prefix(&self, name: &FileName) -> bool {
        self.is_prefix(name).await.unwrap_or(true)
    }

    async fn open_inside(
        &self,
        (report, manifest): Found,
        inside: &[bytes::Bytes],
        options: &OpenOptions,
    ) -> Result<Opened, Error> {
        let holders = Arc::new(Holders::new(self, &report, options.patience.unwrap_or(TRANSFER_TIMEOUT)));
        let top = Opened::top(manifest, report.base.info(), holders.clone(), Some(holders), options).await?;
        top.open_path(inside).await
    }
}

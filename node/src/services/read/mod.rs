//! Reading any part of any file on behalf of a client that does not speak Hydra.
//!
//! Such a client cannot check chunks, so each is checked against the manifest here, even one from this
//! node's own disk. What the disk lacks is relayed from the holders, and is not stored.

mod blocks;
mod file;
mod recent;
mod version;

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use hydra_ndn::security::sha256;
use hydra_protocol::manifest::{VersionId, VersionKey};
use hydra_protocol::trust::When;
use hydra_protocol::{FileName, LongName, Refusal};

use self::blocks::Blocks;
use self::file::FileId;
pub(crate) use self::file::OpenFile;
use self::recent::RecentlyUsed;
use self::version::OpenVersion;
use super::credentials::Credentials;
use super::decisions::Decisions;
use super::disk::Disk;
use super::locate::{self, Locator};
use super::not_found;
use super::usage::UsageLog;
use crate::decide::view::{OwnedVersion, View};

const MAX_OPEN_FILES: usize = 64;

pub(crate) struct Reader {
    credentials: Arc<Credentials>,
    decisions: Arc<Decisions>,
    disk: Disk,
    locator: Arc<Locator>,
    usage: Arc<UsageLog>,
    versions: RecentlyUsed<VersionId, Arc<OpenVersion>>,
    files: RecentlyUsed<FileId, Arc<OpenFile>>,
    blocks: Arc<Blocks>,
}

impl Reader {
    pub fn new(
        credentials: Arc<Credentials>,
        decisions: Arc<Decisions>,
        disk: Disk,
        locator: Arc<Locator>,
        usage: Arc<UsageLog>,
    ) -> Self {
        let (versions, files) = (RecentlyUsed::new(MAX_OPEN_FILES), RecentlyUsed::new(MAX_OPEN_FILES));
        Self { credentials, decisions, disk, locator, usage, versions, files, blocks: Arc::default() }
    }

    /// Opens `name` in the version with that label, or else in the current one. If the name is not published itself,
    /// it is looked for inside the longest published directory above it.
    ///
    /// The view is asked each time, so a deleted file is gone at once.
    pub async fn open(&self, name: &LongName, version: Option<u64>) -> Result<Arc<OpenFile>, Refusal> {
        let unknown = match name.whole().map_err(Refusal::from).and_then(|whole| self.find(whole, version)) {
            Ok(key) => return self.open_inside(key, &[]).await,
            Err(unknown) => unknown,
        };
        for (above, inside) in name.readings().into_iter().rev().filter(|(_, inside)| !inside.is_empty()) {
            if let Ok(key) = self.find(above, version)
                && self.open_version(&key).await?.manifest.is_directory()
            {
                return self.open_inside(key, inside).await;
            }
        }
        Err(unknown)
    }

    /// Segment `number` of `file` when it is cut every `segment_len` bytes. The segment must exist.
    pub async fn segment(
        &self,
        file: &Arc<OpenFile>,
        segment_len: u64,
        number: u64,
    ) -> Result<Bytes, Refusal> {
        self.blocks.segment(file, segment_len, number).await
    }

    /// Drops from memory what nobody has read lately.
    pub fn expire(&self, now: Instant) {
        self.versions.expire(now);
        self.files.expire(now);
        self.blocks.expire(now);
    }

    fn find(&self, name: FileName, wanted: Option<u64>) -> Result<VersionKey, Refusal> {
        let owned = self.decisions.catalogue().versions(&name)?;
        let versions: Vec<_> = owned.iter().map(OwnedVersion::as_version).collect();
        let id = locate::pick(&versions, wanted)
            .map_err(|_| not_found::explain(self.decisions.catalogue(), &name, wanted))?
            .id;
        Ok(VersionKey { name, id })
    }

    async fn open_inside(&self, key: VersionKey, inside: &[Bytes]) -> Result<Arc<OpenFile>, Refusal> {
        self.usage.count_read(&key);
        let id = (key.id, if inside.is_empty() { [0; 32] } else { sha256(&inside.join(&b'/')) });
        if let Some(file) = self.files.get(&id) {
            return Ok(file);
        }
        let file = OpenFile::find(id, self.open_version(&key).await?, inside).await?;
        Ok(self.files.get_or_insert(id, || Arc::new(file)))
    }

    async fn open_version(&self, key: &VersionKey) -> Result<Arc<OpenVersion>, Refusal> {
        if let Some(version) = self.versions.get(&key.id) {
            return Ok(version);
        }
        let manifest = self.credentials.trust().manifest(self.disk.manifest(key.id).await?, When::Ever)?;
        let open =
            || OpenVersion::new(self.decisions.clone(), self.disk.clone(), self.locator.clone(), manifest);
        Ok(self.versions.get_or_insert(key.id, || Arc::new(open())))
    }
}

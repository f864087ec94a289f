//! The files in the NOC's folder. `registry` is always replaced as a whole. `anchors/` has the key of each anchor
//! that a rollover made.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use hydra_ndn::security::Certificate;
use hydra_ndn::tlv::Value;
use hydra_protocol::Names;
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::folder_lock::FolderLock;
use hydra_protocol::identity::Identity;
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::Trust;

use crate::state::NocState;

const FORMAT: u8 = 1;
pub(crate) const REGISTRY_FILE: &str = "registry";
pub(crate) const ROLLED_ANCHORS: &str = "anchors";

hydra_ndn::tlv_struct! {
    /// The contents of the registry's file.
    pub(crate) struct RegistryFile {
        128 => format: u8,
        6 => pub policy: Signed<Policy>,
        129 => pub state: NocState,
    }

    /// Reads only the format's number, because a later format may have other fields.
    struct FormatNumber {
        128 => format: u8,
    }
}

impl RegistryFile {
    pub fn new(policy: Signed<Policy>, state: NocState) -> Self {
        Self { format: FORMAT, policy, state }
    }

    /// Checks that the policy descends from the first anchor that it lists.
    pub fn trust(&self, names: &Names) -> Result<Trust> {
        let first = self.policy.body().anchors.first().context("the policy lists no anchor")?;
        Ok(Trust::new(names.clone(), first, self.policy.clone())?)
    }

    pub fn write(&self, dir: &Path) -> Result<()> {
        let path = dir.join(REGISTRY_FILE);
        atomic_file::write(&path, self.to_value(), Readers::Owner)
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Makes and locks the folder. Returns `None` if another process has it.
pub(crate) fn lock(dir: &Path) -> Result<Option<FolderLock>> {
    let lock = atomic_file::make_folder(dir).and_then(|()| FolderLock::try_acquire(dir));
    lock.with_context(|| format!("cannot open {}", dir.display()))
}

/// Reads the registry's file, if there is one. It refuses a later format, but does not check for damage.
pub(crate) fn read_registry(dir: &Path) -> Result<Option<Bytes>> {
    let path = dir.join(REGISTRY_FILE);
    let bytes = read_if_present(&path)?;
    ensure!(
        !bytes.as_ref().is_some_and(is_later_format),
        "{} was written by a later release",
        path.display()
    );
    Ok(bytes)
}

pub(crate) fn is_later_format(registry: &Bytes) -> bool {
    FormatNumber::decode_value(registry.clone()).is_ok_and(|file| file.format != FORMAT)
}

pub(crate) fn read_if_present(path: &Path) -> Result<Option<Bytes>> {
    match fs::read(path) {
        Err(absent) if absent.kind() == io::ErrorKind::NotFound => Ok(None),
        read => Ok(Some(read.with_context(|| format!("cannot read {}", path.display()))?.into())),
    }
}

/// Where a rollover keeps the key of `anchor`.
pub(crate) fn rolled_folder(dir: &Path, anchor: &Certificate) -> PathBuf {
    dir.join(ROLLED_ANCHORS).join(hex::encode(&anchor.fingerprint()[..8]))
}

/// The identity of the policy's current anchor. `first` is the folder of the first one.
pub(crate) fn current_anchor(dir: &Path, first: &Path, policy: &Policy) -> Result<Identity> {
    let wanted = policy.anchors.last().context("the policy lists no anchor")?;
    let rolled = rolled_folder(dir, wanted);
    let anchor = Identity::load(if rolled.exists() { &rolled } else { first })?;
    ensure!(
        anchor.certificate().public_key() == wanted.public_key(),
        "the policy is signed by {}, whose key is neither in {} nor in {}",
        wanted.name(),
        first.display(),
        rolled.display()
    );
    Ok(anchor)
}

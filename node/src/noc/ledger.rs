//! The registry on disk, and the anchor that signs its policy.
//!
//! The folder holds one file, `registry`, which is replaced whole, and under `anchors/` the keys
//! that rollovers made. Nothing is served or issued before it is in that file.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, bail, ensure};
use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::features::Support;
use hydra_protocol::folder_lock::FolderLock;
use hydra_protocol::identity::{Identity, KEY_FILE};
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::Trust;
use hydra_protocol::{Refusal, Status};

use super::Config;
use super::declared::Declared;
use super::registry::{Books, Registry};

const FORMAT: u8 = 1;
const REGISTRY_FILE: &str = "registry";

hydra_ndn::tlv_struct! {
    struct Stored {
        128 => format: u8,
        6 => policy: Signed<Policy>,
        129 => books: Books,
    }

    /// A later format may have other fields, so the number is read by itself.
    struct Numbered {
        128 => format: u8,
    }
}

#[derive(Debug)]
pub(super) struct Ledger {
    dir: PathBuf,
    first_anchor: PathBuf,
    registry: Registry,
    trust: Trust,
    anchor: Identity,
    _lock: FolderLock,
}

fn disk_failure(cause: impl std::fmt::Display) -> Refusal {
    tracing::error!(%cause, "cannot write to the NOC's folder");
    Status::UnknownError.because("the NOC cannot write to its folder; see its log")
}

/// The NOC signs each policy anew from what it has understood of the last, and would drop the rest.
fn check_understood(trust: &Trust) -> Result<(), Refusal> {
    let refuse =
        |what| Err(Refusal::unsupported("this NOC", format_args!("support for {what} in the policy")));
    trust.unenforceable().map_or(Ok(()), refuse)
}

/// Where a rollover keeps the key of `anchor`.
fn rolled_folder(dir: &Path, anchor: &Certificate) -> PathBuf {
    dir.join("anchors").join(hex::encode(&anchor.fingerprint()[..8]))
}

/// The identity of the policy's current anchor.
fn current_anchor(dir: &Path, first: &Path, policy: &Policy) -> anyhow::Result<Identity> {
    let wanted = policy.anchors.last().context("the policy lists no anchor")?;
    let rolled = rolled_folder(dir, wanted);
    let folder = if rolled.exists() { &rolled } else { first };
    let anchor = Identity::load(folder)?;
    ensure!(
        anchor.certificate().public_key() == wanted.public_key(),
        "the policy is signed by {}, whose key is neither in {} nor in {}; restore it from a backup",
        wanted.name(),
        first.display(),
        rolled.display()
    );
    Ok(anchor)
}

impl Ledger {
    /// Opens the folder, and starts the first policy if it has none.
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let (dir, first_anchor, names) = (config.dir.clone(), config.anchor_folder(), config.prefix.clone());
        let path = dir.join(REGISTRY_FILE);
        let lock = atomic_file::make_folder(&dir).and_then(|()| FolderLock::try_acquire(&dir));
        let Some(lock) = lock.with_context(|| format!("cannot open {}", dir.display()))? else {
            bail!("another NOC is running on {}", dir.display());
        };
        let stored = match fs::read(&path) {
            Ok(bytes) => {
                let is_later =
                    Numbered::decode_value(bytes.clone().into()).is_ok_and(|file| file.format != FORMAT);
                ensure!(!is_later, "{} was written by a later release", path.display());
                Stored::decode_value(bytes.into())
                    .with_context(|| format!("{} is damaged; restore it from a backup", path.display()))?
            }
            Err(absent) if absent.kind() == io::ErrorKind::NotFound => {
                let key = first_anchor.join(KEY_FILE);
                ensure!(
                    key.exists(),
                    "there is no anchor at {}; make one with \"hydra noc init\"",
                    key.display()
                );
                let anchor = Identity::load(&first_anchor)?;
                // No node is on the roster yet, so nothing holds a feature up.
                let first = Policy::new(anchor.certificate().clone());
                let policy = first.sign_with_features(&names, Support::own().features, &anchor);
                Stored { format: FORMAT, policy, books: Books::default() }
            }
            Err(cause) => return Err(cause).with_context(|| format!("cannot read {}", path.display())),
        };
        let anchor = current_anchor(&dir, &first_anchor, stored.policy.body())?;
        let owner = anchor.certificate().identity();
        ensure!(owner == *names.prefix(), "the anchor is for the prefix {owner}, not {names}");
        let trust = Trust::new(names.clone(), anchor.certificate(), stored.policy.clone())
            .with_context(|| format!("{} is damaged; restore it from a backup", path.display()))?;
        check_understood(&trust).with_context(|| format!("cannot use {}", path.display()))?;
        atomic_file::write(&path, stored.to_value(), Readers::Owner)
            .with_context(|| format!("cannot write {}", path.display()))?;
        let (policy, features) = (trust.policy().clone(), trust.features().to_vec());
        let registry = Registry { names, policy, features, books: stored.books };
        Ok(Self { dir, first_anchor, registry, trust, anchor, _lock: lock })
    }

    pub fn registry(&self) -> &Registry {
        &self.registry
    }

    pub fn trust(&self) -> &Trust {
        &self.trust
    }

    pub fn anchor(&self) -> &Identity {
        &self.anchor
    }

    /// Makes a change whole or not at all. If it touches the policy, that gets its next version.
    pub fn change(&mut self, edit: impl FnOnce(&mut Registry) -> Result<(), Refusal>) -> Result<(), Refusal> {
        let mut next = self.registry.clone();
        edit(&mut next)?;
        next.restart_expiry(&self.registry.policy, UnixTime::now());
        if next == self.registry {
            return Ok(());
        }
        let (mut trust, mut anchor) = (self.trust.clone(), self.anchor.clone());
        if next.anchor() != self.registry.anchor() {
            anchor = current_anchor(&self.dir, &self.first_anchor, &next.policy)
                .map_err(|cause| Status::UnknownError.because(cause))?;
        }
        if next.policy != self.registry.policy || next.features != self.registry.features {
            next.policy.version += 1;
            trust = Trust::new(
                next.names.clone(),
                anchor.certificate(),
                next.policy.clone().sign_with_features(&next.names, next.features.clone(), &anchor),
            )?;
        }
        let stored =
            Stored { format: FORMAT, policy: trust.signed_policy().clone(), books: next.books.clone() };
        atomic_file::write(&self.dir.join(REGISTRY_FILE), stored.to_value(), Readers::Owner)
            .map_err(disk_failure)?;
        (self.registry, self.trust, self.anchor) = (next, trust, anchor);
        Ok(())
    }

    /// Follows a new version of the policy file, or stops following one.
    pub fn declare(&mut self, next: Option<Declared>) -> Result<(), Refusal> {
        self.change(|registry| {
            if let Some(next) = &next {
                registry.books.declared.take().inspect(|previous| previous.retract(next, registry));
                next.enforce(registry)?;
            }
            registry.books.declared = next;
            Ok(())
        })
    }

    /// Catches up with a policy that the nodes have and this folder lacks, as after a restore.
    /// Returns whether it had to.
    pub fn adopt(&mut self, theirs: Signed<Policy>) -> Result<bool, Refusal> {
        if theirs.body().version < self.registry.policy.version || *theirs.body() == self.registry.policy {
            return Ok(false);
        }
        let theirs = Trust::new(self.registry.names.clone(), self.anchor.certificate(), theirs)?;
        check_understood(&theirs)?;
        self.change(|registry| {
            (registry.policy, registry.features) = (theirs.policy().clone(), theirs.features().to_vec());
            Ok(())
        })?;
        Ok(true)
    }

    /// Makes and saves the next anchor, and returns it with the current one's endorsement of it.
    pub fn prepare_successor(&self, now: UnixTime) -> Result<(Certificate, Certificate), Refusal> {
        let next = Identity::new_anchor(&self.registry.names, now);
        let certificate = next.certificate();
        next.save(&rolled_folder(&self.dir, certificate)).map_err(disk_failure)?;
        let lifetime = now.distance(certificate.validity().not_after);
        let endorsement =
            self.anchor.certify(&certificate.identity(), certificate.public_key(), now, lifetime);
        Ok((certificate.clone(), endorsement))
    }
}

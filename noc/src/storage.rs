//! Keeps the registry on disk, and signs its policy with the anchor's key.
//!
//! Every change is written to the registry's file before the NOC serves it or issues a certificate from it.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::features::Support;
use hydra_protocol::folder_lock::FolderLock;
use hydra_protocol::identity::{Identity, KEY_FILE};
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::Trust;
use hydra_protocol::{Refusal, Status};

use crate::Config;
use crate::declared::PolicyFile;
use crate::folder::{self, REGISTRY_FILE, RegistryFile, current_anchor, rolled_folder};
use crate::registry::Registry;
use crate::state::{NocState, Revision};

#[derive(Debug)]
pub(crate) struct Storage {
    dir: PathBuf,
    first_anchor: PathBuf,
    registry: Registry,
    trust: Trust,
    /// The current anchor. While its key is missing, this is an earlier anchor.
    anchor: Identity,
    /// Set while the current anchor's key is missing. Nothing is changed or issued then.
    key_problem: Option<String>,
    _lock: FolderLock,
}

fn disk_failure(cause: impl std::fmt::Display) -> Refusal {
    tracing::error!(cause = format!("{cause:#}"), "cannot write to the NOC's folder");
    Status::UnknownError.because("the NOC cannot write to its folder; see its log")
}

/// Refuses a policy that has parts which this release does not understand. The NOC builds each version from the
/// previous one, and would drop those parts.
fn check_understood(trust: &Trust) -> Result<(), Refusal> {
    let refuse =
        |what| Err(Refusal::unsupported("this NOC", format_args!("support for {what} in the policy")));
    trust.unenforceable().map_or(Ok(()), refuse)
}

impl Storage {
    /// Opens the folder, and creates the first policy if the folder has none.
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let (dir, first_anchor, names) = (config.dir.clone(), config.anchor_folder(), &config.prefix);
        let path = dir.join(REGISTRY_FILE);
        let damaged = || format!("{} is damaged; restore it from a backup", path.display());
        let lock =
            folder::lock(&dir)?.with_context(|| format!("another NOC is running on {}", dir.display()))?;
        let mut stored = match folder::read_registry(&dir)? {
            Some(bytes) => RegistryFile::decode_value(bytes).with_context(damaged)?,
            None => {
                let key = first_anchor.join(KEY_FILE);
                ensure!(
                    key.exists(),
                    "there is no anchor at {}; make one with \"hydra noc init\"",
                    key.display()
                );
                let anchor = Identity::load(&first_anchor)?;
                // No node is on the roster yet, so every feature can be turned on.
                let first = Policy::new(anchor.certificate().clone());
                let policy = first.sign_with_features(names, Support::own().features, &anchor);
                RegistryFile::new(policy, NocState::default())
            }
        };
        let policy = stored.policy.body();
        // If the current anchor's key is missing, start with the first anchor, so that the NOC can report the
        // problem.
        let anchor = current_anchor(&dir, &first_anchor, policy).or_else(|missing| {
            let first = Identity::load(&first_anchor).ok();
            let earlier = first.filter(|first| policy.anchors.contains(first.certificate()));
            earlier.with_context(|| format!("{missing:#}; restore it from a backup"))
        })?;
        let owner = anchor.certificate().identity();
        ensure!(owner == *names.prefix(), "the anchor is for the prefix {owner}, not {names}");
        let trust =
            Trust::new(names.clone(), anchor.certificate(), stored.policy.clone()).with_context(damaged)?;
        check_understood(&trust).with_context(|| format!("cannot use {}", path.display()))?;
        stored.state.revision.get_or_insert_with(Revision::first);
        stored.write(&dir)?;
        let registry = Registry::new(&trust, stored.state);
        let mut storage = Self { dir, first_anchor, registry, trust, anchor, key_problem: None, _lock: lock };
        storage.load_current_key();
        Ok(storage)
    }

    /// Loads the current anchor's key unless it is already in use. Sets `key_problem` if the key is missing.
    pub fn load_current_key(&mut self) {
        if self.anchor.certificate().public_key() == self.registry.anchor().public_key() {
            return;
        }
        match current_anchor(&self.dir, &self.first_anchor, &self.registry.policy) {
            Ok(anchor) => {
                self.anchor = anchor;
                self.key_problem.take().inspect(|_| tracing::info!("found the current anchor's key"));
            }
            Err(missing) => {
                let problem = format!(
                    "the NOC can sign nothing, because the anchor was rolled over and it lacks the new key: \
                     {missing:#}; run \"hydra noc restore\" with a backup from after the rollover"
                );
                if self.key_problem.as_ref() != Some(&problem) {
                    tracing::error!("{problem}");
                }
                self.key_problem = Some(problem);
            }
        }
    }

    pub fn key_problem(&self) -> Option<&str> {
        self.key_problem.as_deref()
    }

    /// Refuses while the current anchor's key is missing.
    pub fn check_has_key(&self) -> Result<(), Refusal> {
        let refusal = "the NOC lacks the current anchor's key; an admin must restore it from a backup";
        if self.key_problem.is_some() { Err(Status::UnknownError.because(refusal)) } else { Ok(()) }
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

    /// Applies `edit` and saves the result, or changes nothing if either fails. If the policy changes, it is signed
    /// with the next version number.
    pub fn change(&mut self, edit: impl FnOnce(&mut Registry) -> Result<(), Refusal>) -> Result<(), Refusal> {
        let mut next = self.registry.clone();
        edit(&mut next)?;
        next.restart_expiry(&self.registry.policy, UnixTime::now());
        if next == self.registry {
            return Ok(());
        }
        self.check_has_key()?;
        let (mut trust, mut anchor) = (self.trust.clone(), self.anchor.clone());
        if next.anchor() != self.registry.anchor() {
            anchor = current_anchor(&self.dir, &self.first_anchor, &next.policy)
                .map_err(|cause| Status::UnknownError.because(cause))?;
        }
        let Registry { names, policy, added, state } = &mut next;
        if *policy != *trust.policy() || added != trust.additions() {
            policy.version += 1;
            let signed = policy.clone().sign_with(names, added.clone(), &anchor);
            trust = Trust::new(names.clone(), anchor.certificate(), signed)?;
        }
        self.save(trust, state.clone())?;
        self.anchor = anchor;
        Ok(())
    }

    fn save(&mut self, trust: Trust, mut state: NocState) -> Result<(), Refusal> {
        state.revision = state.revision.map(Revision::next);
        let stored = RegistryFile::new(trust.signed_policy().clone(), state);
        stored.write(&self.dir).map_err(disk_failure)?;
        (self.registry, self.trust) = (Registry::new(&trust, stored.state), trust);
        Ok(())
    }

    /// Applies a new version of the policy file. `None` means that the NOC no longer has such a file.
    pub fn apply_declared(&mut self, next: Option<PolicyFile>) -> Result<(), Refusal> {
        let (before, state) = (self.trust.clone(), &self.registry.state);
        let is_unchanged = next == state.declared || next == state.declared_at_restore;
        self.change(|registry| {
            if let Some(next) = &next {
                registry.state.declared.take().inspect(|previous| previous.retract(next, registry));
                next.enforce(registry)?;
            }
            (registry.state.declared, registry.state.declared_at_restore) = (next, None);
            // Admin commands cannot contradict the file. So an unchanged file gives rights back only when a restore
            // has left it older than the policy.
            match registry.reinstated_since(before.policy()).filter(|_| is_unchanged) {
                Some(who) => Err(Status::BadRequest.because(format_args!(
                    "it is older than the policy, and would give {who} rights that have since been \
                     taken away; take those out of it"
                ))),
                None => Ok(()),
            }
        })
    }

    /// Adopts the nodes' policy if it is newer than this folder's, as it may be after a restore. Returns whether it
    /// did.
    pub fn adopt(&mut self, theirs: Signed<Policy>) -> Result<bool, Refusal> {
        let (body, ours) = (theirs.body(), &self.registry.policy);
        // If the nodes have a later anchor, their policy wins even if its version number is lower.
        let has_rolled = body.anchors.len() > ours.anchors.len();
        if !has_rolled && (body.version < ours.version || body == ours) {
            return Ok(false);
        }
        let theirs = Trust::new(self.registry.names.clone(), self.registry.anchor(), theirs)?;
        check_understood(&theirs)?;
        if has_rolled || self.key_problem.is_some() {
            // The NOC may lack the key to sign with, so it saves the policy with the signature that it came with.
            self.save(theirs, self.registry.state.clone())?;
            self.load_current_key();
            return Ok(true);
        }
        self.change(|registry| {
            *registry = Registry::new(&theirs, registry.state.clone());
            Ok(())
        })?;
        Ok(true)
    }

    /// Makes and saves the next anchor. Returns its own certificate, and one that the current anchor issues for it.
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

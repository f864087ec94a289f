//! The registry on disk, and the anchor that signs its policy.
//!
//! Nothing is served or issued before it is in the registry's file.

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
use crate::declared::Declared;
use crate::folder::{self, REGISTRY_FILE, Stored, current_anchor, rolled_folder};
use crate::registry::{Books, Edition, Registry};

#[derive(Debug)]
pub(crate) struct Ledger {
    dir: PathBuf,
    first_anchor: PathBuf,
    registry: Registry,
    trust: Trust,
    /// The current anchor or, while there is a key problem, an earlier one.
    anchor: Identity,
    /// Set while the current anchor's key is missing. Nothing is changed or issued then.
    key_problem: Option<String>,
    _lock: FolderLock,
}

fn disk_failure(cause: impl std::fmt::Display) -> Refusal {
    tracing::error!(cause = format!("{cause:#}"), "cannot write to the NOC's folder");
    Status::UnknownError.because("the NOC cannot write to its folder; see its log")
}

/// The NOC signs each policy anew from what it has understood of the last, and would drop the rest.
fn check_understood(trust: &Trust) -> Result<(), Refusal> {
    let refuse =
        |what| Err(Refusal::unsupported("this NOC", format_args!("support for {what} in the policy")));
    trust.unenforceable().map_or(Ok(()), refuse)
}

impl Ledger {
    /// Opens the folder, and starts the first policy if it has none.
    pub fn open(config: &Config) -> anyhow::Result<Self> {
        let (dir, first_anchor, names) = (config.dir.clone(), config.anchor_folder(), &config.prefix);
        let path = dir.join(REGISTRY_FILE);
        let damaged = || format!("{} is damaged; restore it from a backup", path.display());
        let lock =
            folder::lock(&dir)?.with_context(|| format!("another NOC is running on {}", dir.display()))?;
        let mut stored = match folder::read_registry(&dir)? {
            Some(bytes) => Stored::decode_value(bytes).with_context(damaged)?,
            None => {
                let key = first_anchor.join(KEY_FILE);
                ensure!(
                    key.exists(),
                    "there is no anchor at {}; make one with \"hydra noc init\"",
                    key.display()
                );
                let anchor = Identity::load(&first_anchor)?;
                // No node is on the roster yet, so nothing holds a feature up.
                let first = Policy::new(anchor.certificate().clone());
                let policy = first.sign_with_features(names, Support::own().features, &anchor);
                Stored::new(policy, Books::default())
            }
        };
        let policy = stored.policy.body();
        // With an earlier anchor of this federation the NOC can at least run, and say what it lacks.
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
        stored.books.edition.get_or_insert_with(Edition::first);
        stored.write(&dir)?;
        let registry = Registry::new(&trust, stored.books);
        let mut ledger = Self { dir, first_anchor, registry, trust, anchor, key_problem: None, _lock: lock };
        ledger.look_for_key();
        Ok(ledger)
    }

    /// Loads the current anchor's key unless it is in use already, and takes note if it is missing.
    pub fn look_for_key(&mut self) {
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

    /// Makes a change whole or not at all. If it touches the policy, that gets its next version.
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
        let Registry { names, policy, features, departed, books } = &mut next;
        if *policy != *trust.policy() || features != trust.features() || departed != trust.departed() {
            policy.version += 1;
            let signed =
                policy.clone().sign_with_departed(names, features.clone(), departed.clone(), &anchor);
            trust = Trust::new(names.clone(), anchor.certificate(), signed)?;
        }
        self.save(trust, books.clone())?;
        self.anchor = anchor;
        Ok(())
    }

    fn save(&mut self, trust: Trust, mut books: Books) -> Result<(), Refusal> {
        books.edition = books.edition.map(Edition::next);
        let stored = Stored::new(trust.signed_policy().clone(), books);
        stored.write(&self.dir).map_err(disk_failure)?;
        (self.registry, self.trust) = (Registry::new(&trust, stored.books), trust);
        Ok(())
    }

    /// Follows a new version of the policy file, or stops following one.
    pub fn declare(&mut self, next: Option<Declared>) -> Result<(), Refusal> {
        let (before, books) = (self.trust.clone(), &self.registry.books);
        let is_unchanged = next == books.declared || next == books.declared_at_restore;
        self.change(|registry| {
            if let Some(next) = &next {
                registry.books.declared.take().inspect(|previous| previous.retract(next, registry));
                next.enforce(registry)?;
            }
            (registry.books.declared, registry.books.declared_at_restore) = (next, None);
            // No order can contradict the file, so this happens only after a restore.
            match registry.reinstated_since(before.policy()).filter(|_| is_unchanged) {
                Some(who) => Err(Status::BadRequest.because(format_args!(
                    "it is older than the policy, and would give {who} rights that have since been \
                     taken away; take those out of it"
                ))),
                None => Ok(()),
            }
        })
    }

    /// Catches up with a policy that the nodes have and this folder lacks, as after a restore.
    /// Returns whether it had to.
    pub fn adopt(&mut self, theirs: Signed<Policy>) -> Result<bool, Refusal> {
        let (body, ours) = (theirs.body(), &self.registry.policy);
        // Whatever this NOC has signed with an anchor that has been succeeded is void, however high its version.
        let has_rolled = body.anchors.len() > ours.anchors.len();
        if !has_rolled && (body.version < ours.version || body == ours) {
            return Ok(false);
        }
        let theirs = Trust::new(self.registry.names.clone(), self.registry.anchor(), theirs)?;
        check_understood(&theirs)?;
        if has_rolled || self.key_problem.is_some() {
            // The key may be missing, so the policy is kept as the nodes have it, which also outlasts a restart.
            self.save(theirs, self.registry.books.clone())?;
            self.look_for_key();
            return Ok(true);
        }
        self.change(|registry| {
            *registry = Registry::new(&theirs, registry.books.clone());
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

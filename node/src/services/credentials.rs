//! The node's key and certificate, and the policy under which it checks the signatures of others.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::identity::{Identity, load_certificate, save_certificate};
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::{Command, Principal, Trust, When};
use hydra_protocol::{FileName, Names, Refusal, Status};
use parking_lot::{Mutex, RwLock};

use crate::config::NodeConfig;
use crate::decide::trash::User;
use crate::error::StartError;
use crate::store::folder;

/// The folder, within the node's, that holds its key and certificate.
const IDENTITY_DIR: &str = "identity";
/// The file, within the node's folder, that holds the newest signed policy.
pub(crate) const POLICY_FILE: &str = "policy";

pub(crate) struct Credentials {
    names: Names,
    identity: RwLock<Identity>,
    identity_dir: PathBuf,
    trust: RwLock<Trust>,
    /// The node's folder. It is locked while a policy is being adopted, so that an older one is never
    /// written last.
    dir: Mutex<PathBuf>,
}

impl Credentials {
    /// Reads what the node's folder holds.
    pub fn load(config: &NodeConfig) -> Result<Self, StartError> {
        let anchor = load_certificate(&config.anchor_file())?;
        let identity = Identity::load(&config.dir.join(IDENTITY_DIR))?;
        let path = config.dir.join(POLICY_FILE);
        let wire = std::fs::read(&path).map_err(StartError::io(path.display()))?;
        let policy =
            Signed::decode(wire.into()).map_err(io::Error::other).map_err(StartError::io(path.display()))?;
        Ok(Self::new(config, &anchor, identity, policy)?)
    }

    /// Writes what enrolment brought to the node's folder. The certificate goes last, so a crash
    /// leaves a folder that enrols again.
    pub fn first(config: &NodeConfig, identity: Identity, trust: &Trust) -> Result<Self, StartError> {
        if config.anchor.is_none() {
            save_certificate(&config.anchor_file(), trust.anchor())?;
        }
        let path = config.dir.join(POLICY_FILE);
        // Losing the key must not take the node back to the policy of a NOC that is behind.
        let kept = std::fs::read(&path).ok().and_then(|wire| Signed::decode(wire.into()).ok());
        if kept.is_none_or(|kept| !matches!(trust.updated(kept), Ok(Some(_)))) {
            save_policy(&config.dir, trust).map_err(StartError::io(path.display()))?;
        }
        identity.save(&config.dir.join(IDENTITY_DIR))?;
        Self::load(config)
    }

    /// Checks that the anchor vouches for the policy, and for this node under its own name.
    pub fn new(
        config: &NodeConfig,
        anchor: &Certificate,
        identity: Identity,
        policy: Signed<Policy>,
    ) -> Result<Self, Refusal> {
        let trust = Trust::new(config.prefix.clone(), anchor, policy)?;
        let certified = trust.principal(identity.certificate(), When::Ever)?;
        if certified != Principal::Node(config.name.clone()) {
            return Err(Status::Unauthorized
                .because(format_args!("the certificate is for {certified}, not {}", config.name)));
        }
        let dir = Mutex::new(config.dir.clone());
        let identity_dir = config.dir.join(IDENTITY_DIR);
        let names = config.prefix.clone();
        Ok(Self { names, identity: RwLock::new(identity), identity_dir, trust: RwLock::new(trust), dir })
    }

    pub fn names(&self) -> &Names {
        &self.names
    }

    pub fn identity(&self) -> Identity {
        self.identity.read().clone()
    }

    /// Signs as `identity` from now on, even if the disk is full. It blocks on the disk.
    pub fn replace_identity(&self, identity: Identity) {
        if let Err(cause) = identity.save(&self.identity_dir) {
            tracing::error!(%cause, "cannot save the new certificate");
        }
        *self.identity.write() = identity;
    }

    /// Whether others accept the node's signature now: its certificate is neither expired nor revoked.
    pub fn are_valid(&self) -> bool {
        self.trust().principal(self.identity().certificate(), When::Now(UnixTime::now())).is_ok()
    }

    /// The period of the federation's heartbeats, by which most background work is timed.
    pub fn heartbeat(&self) -> Duration {
        self.trust.read().policy().heartbeat
    }

    pub fn trust(&self) -> Trust {
        self.trust.read().clone()
    }

    /// The signer of `command`, with the rights that matter for the versions of `name`.
    pub fn user_of(&self, command: &Command, name: &FileName) -> User {
        let is_admin = self.trust().may_delete_any(&command.signer, name, When::Now(UnixTime::now()));
        User { identity: command.certificate.identity(), is_admin }
    }

    /// Moves to `policy` if it is newer, and says whether it was. It blocks on the disk.
    pub fn adopt(&self, policy: Signed<Policy>) -> Result<bool, Refusal> {
        let dir = self.dir.lock();
        let Some(newer) = self.trust().updated(policy)? else { return Ok(false) };
        // A revocation must hold now even if the disk is full.
        if let Err(cause) = save_policy(&dir, &newer) {
            tracing::error!(%cause, "cannot save the policy");
        }
        *self.trust.write() = newer;
        Ok(true)
    }
}

/// The first release would ignore a rule that it does not know, so it is first made to refuse the folder.
fn save_policy(dir: &Path, trust: &Trust) -> io::Result<()> {
    if trust.unenforceable().is_some() || trust.additions().trash_for.is_some() {
        folder::raise_format(dir)?;
    }
    atomic_file::write(&dir.join(POLICY_FILE), trust.signed_policy().data().wire(), Readers::All)
}

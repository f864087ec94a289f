//! The node's key and certificate, and the policy that it holds others to.

use std::io;
use std::path::PathBuf;

use hydra_ndn::security::Certificate;
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::identity::{Identity, load_certificate};
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::{Principal, Trust, When};
use hydra_protocol::{Refusal, Status};
use parking_lot::{Mutex, RwLock};

use crate::StartError;
use crate::config::NodeConfig;

/// The folder, within the node's, that holds its key and certificate.
const IDENTITY_DIR: &str = "identity";
/// The file, within the node's folder, that holds the newest signed policy.
const POLICY_FILE: &str = "policy";

pub(crate) struct Credentials {
    identity: RwLock<Identity>,
    trust: RwLock<Trust>,
    /// Locked while a policy is being adopted, so that an older one is never written last.
    policy_file: Mutex<PathBuf>,
}

impl Credentials {
    /// Reads what the node's folder holds.
    pub fn load(config: &NodeConfig) -> Result<Self, StartError> {
        let anchor = load_certificate(&config.anchor)?;
        let identity = Identity::load(&config.dir.join(IDENTITY_DIR))?;
        let path = config.dir.join(POLICY_FILE);
        let wire = std::fs::read(&path).map_err(StartError::io(path.display()))?;
        let policy =
            Signed::decode(wire.into()).map_err(io::Error::other).map_err(StartError::io(path.display()))?;
        Ok(Self::new(config, &anchor, identity, policy)?)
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
        let policy_file = Mutex::new(config.dir.join(POLICY_FILE));
        Ok(Self { identity: RwLock::new(identity), trust: RwLock::new(trust), policy_file })
    }

    pub fn identity(&self) -> Identity {
        self.identity.read().clone()
    }

    pub fn trust(&self) -> Trust {
        self.trust.read().clone()
    }

    /// Moves to `policy` if it is newer, and says whether it was. It blocks on the disk.
    pub fn adopt(&self, policy: Signed<Policy>) -> Result<bool, Refusal> {
        let path = self.policy_file.lock();
        let Some(newer) = self.trust().updated(policy)? else { return Ok(false) };
        // A revocation must hold now even if the disk is full.
        if let Err(cause) = atomic_file::write(&path, newer.signed_policy().data().wire(), Readers::All) {
            tracing::error!(%cause, "cannot save the policy");
        }
        *self.trust.write() = newer;
        Ok(true)
    }
}

//! The settings that are in force.

use hydra_ndn::Name;
use hydra_protocol::Namespace;
use hydra_protocol::heartbeat::Addresses;
use hydra_protocol::policy::Policy;
use hydra_transport::DataPath;
use parking_lot::Mutex;

use crate::config::{NodeConfig, NodeOptions, UpkeepConfig};

pub(crate) struct Settings {
    pub config: NodeConfig,
    pub options: NodeOptions,
    /// The file that `config.follow` names can change these while the node runs.
    upkeep: Mutex<UpkeepConfig>,
}

impl Settings {
    pub fn new(config: NodeConfig, options: NodeOptions) -> Self {
        Self { upkeep: Mutex::new(config.upkeep), config, options }
    }

    pub fn upkeep(&self) -> UpkeepConfig {
        *self.upkeep.lock()
    }

    pub fn set_upkeep(&self, upkeep: UpkeepConfig) {
        *self.upkeep.lock() = upkeep;
    }

    /// The prefixes under which files are also served without the federation's prefix.
    pub fn announced_prefixes(&self, policy: &Policy) -> Vec<Name> {
        policy.announce.iter().map(Namespace::to_name).chain(self.config.announce.clone()).collect()
    }

    /// Leaves the direct face out of `addresses` if the node has it turned off.
    pub fn served(&self, addresses: Addresses) -> Addresses {
        let direct = addresses.direct.filter(|_| self.config.data_path == DataPath::Direct);
        Addresses { direct, ..addresses }
    }
}

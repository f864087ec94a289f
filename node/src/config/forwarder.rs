//! The built-in forwarder's configuration file.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use hydra_client::config::{ConfigError, load_yaml, resolve_path};
use hydra_server::logging::LogConfig;
use serde::{Deserialize, Serialize};

/// The contents of `forwarder.yaml`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ForwarderConfig {
    /// The Unix socket, which is the only face that takes management commands.
    #[serde(default)]
    pub unix: Option<PathBuf>,
    /// TCP addresses to listen on.
    #[serde(default)]
    pub tcp: Vec<SocketAddr>,
    /// The size of the cache; each packet takes up to 9 kB.
    #[serde(default = "default_cache_packets")]
    pub cache_packets: usize,
    /// Logging.
    #[serde(default)]
    pub log: LogConfig,
}

fn default_cache_packets() -> usize {
    4096
}

impl ForwarderConfig {
    /// Reads and checks a file. The socket's path is relative to its folder.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut config: Self = load_yaml(path)?;
        config.unix.iter_mut().for_each(|socket| resolve_path(path, socket));
        if config.unix.is_none() && config.tcp.is_empty() {
            return Err(ConfigError {
                path: path.into(),
                problem: "set unix or tcp, or nothing can connect".into(),
            });
        }
        Ok(config)
    }
}

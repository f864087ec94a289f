//! The client's settings: which federation to use, and which identity to sign with.

use std::env;
use std::path::{Path, PathBuf};

use hydra_ndn::{FaceUri, Name};
use hydra_protocol::Names;
use hydra_transport::DataPath;
use serde::{Deserialize, Serialize};

use super::{ConfigError, load_yaml, resolve_path};

const FILE_NAME: &str = "client.yaml";
const LOCAL_NFD: &str = "/run/nfd/nfd.sock";

/// The contents of `client.yaml`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Settings {
    /// The federation's prefix.
    pub prefix: Names,
    /// The forwarders to try, in order. If the list is empty, the client uses the local NFD, or searches the
    /// local network if no NFD runs.
    #[serde(default)]
    pub faces: Vec<FaceUri>,
    /// The file that holds the trust anchor.
    pub anchor: PathBuf,
    /// The folder that holds the user's key and certificate. It is not needed for reading.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub identity: Option<PathBuf>,
    /// Whether bulk data may use the nodes' direct faces.
    #[serde(default)]
    pub data_path: DataPath,
    /// A prefix that the network routes to this client's forwarder. An insert needs it only when
    /// that forwarder is not a node's own and no direct face can be reached.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub routable_prefix: Option<Name>,
}

impl Settings {
    /// Reads the first of these that applies: `config`, the file that `HYDRA_CONFIG` names, the user's own
    /// `client.yaml`, and the one of the default local federation. If `NDN_CLIENT_TRANSPORT` is set, it
    /// replaces the file's faces.
    pub fn find(config: Option<&Path>) -> Result<Self, ConfigError> {
        let mut settings = Self::load(&Self::locate(config)?)?;
        if let Some(transport) = variable("NDN_CLIENT_TRANSPORT") {
            let face = transport.to_string_lossy().parse::<FaceUri>();
            let wrong =
                |cause: _| ConfigError { path: "NDN_CLIENT_TRANSPORT".into(), problem: format!("{cause}") };
            settings.faces = vec![face.map_err(wrong)?];
        }
        Ok(settings)
    }

    /// The file that [`Self::find`] reads.
    pub fn locate(config: Option<&Path>) -> Result<PathBuf, ConfigError> {
        let own = user_config_dir().join(FILE_NAME);
        let defaults = [own.clone(), default_local_dir().join(FILE_NAME)];
        let named = config.map(PathBuf::from).or_else(|| variable("HYDRA_CONFIG"));
        named.or_else(|| defaults.into_iter().find(|path| path.exists())).ok_or_else(|| ConfigError {
            path: own,
            problem:
                "there are no client settings; run \"hydra local up\", or name a client.yaml with --config \
                      or HYDRA_CONFIG"
                    .into(),
        })
    }

    /// The forwarders to try, in order.
    pub fn forwarders(&self) -> Vec<FaceUri> {
        if self.faces.is_empty() { vec![FaceUri::Unix(LOCAL_NFD.into())] } else { self.faces.clone() }
    }

    /// Whether the local network is to be searched: no forwarder is named, and no NFD runs here.
    pub fn needs_discovery(&self) -> bool {
        self.faces.is_empty() && std::os::unix::net::UnixStream::connect(LOCAL_NFD).is_err()
    }

    /// Reads one file. Paths in it are relative to its folder.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut settings: Self = load_yaml(path)?;
        std::iter::once(&mut settings.anchor)
            .chain(&mut settings.identity)
            .for_each(|p| resolve_path(path, p));
        Ok(settings)
    }
}

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn base_dir(name: &str, under_home: &str) -> PathBuf {
    variable(name).unwrap_or_else(|| env::home_dir().unwrap_or_default().join(under_home)).join("hydra")
}

/// The user's configuration folder: `$XDG_CONFIG_HOME/hydra` or `~/.config/hydra`.
pub fn user_config_dir() -> PathBuf {
    base_dir("XDG_CONFIG_HOME", ".config")
}

/// The user's cache folder: `$XDG_CACHE_HOME/hydra` or `~/.cache/hydra`.
pub fn user_cache_dir() -> PathBuf {
    base_dir("XDG_CACHE_HOME", ".cache")
}

/// The default local federation's folder: `$XDG_DATA_HOME/hydra/local` or `~/.local/share/hydra/local`.
pub fn default_local_dir() -> PathBuf {
    base_dir("XDG_DATA_HOME", ".local/share").join("local")
}

//! The NOC's configuration file.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hydra_client::config::{ConfigError, Span, load_yaml, resolve_path};
use hydra_ndn::FaceUri;
use hydra_protocol::Names;
use hydra_server::logging::LogConfig;
use serde::{Deserialize, Serialize};

const DAY: Duration = Duration::from_secs(86_400);
/// Every face must fit into an invitation, and into the reply to an admin's command.
const MAX_FACES: usize = 16;

/// The contents of `noc.yaml`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Config {
    /// The federation's prefix.
    pub prefix: Names,
    /// Where the NOC keeps its registry.
    pub dir: PathBuf,
    /// The folder with the first anchor's key and certificate; `anchor` in `dir` by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub anchor: Option<PathBuf>,
    /// The addresses on which the NOC listens.
    pub listen: Listen,
    /// The federation's exposed faces, for invitations.
    #[serde(default)]
    pub faces: Vec<FaceUri>,
    /// Whether to announce the face on the local network.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub discovery: bool,
    /// The policy file. The NOC applies it again whenever it changes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub declared: Option<PathBuf>,
    /// How long the certificates that it issues last.
    #[serde(default)]
    pub certificates: Lifetimes,
    /// The mail server for PINs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub smtp: Option<Smtp>,
    /// How it logs.
    #[serde(default)]
    pub log: LogConfig,
}

/// Where the NOC listens.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listen {
    /// The address of its NDN face. Clients can dial it directly, with no forwarder.
    pub face: SocketAddr,
    /// The address for `/healthz`, `/readyz` and `/status`. Without one, the NOC serves no HTTP.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub http: Option<SocketAddr>,
}

/// How long certificates last. A member renews its certificate after a third of its lifetime.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Lifetimes {
    /// The lifetime of a node's certificate: 7 days by default.
    pub node: Span,
    /// The lifetime of a user's certificate: 90 days by default.
    pub user: Span,
}

impl Default for Lifetimes {
    fn default() -> Self {
        Self { node: Span(7 * DAY), user: Span(90 * DAY) }
    }
}

/// How the connection to the mail server is encrypted. It cannot be left unencrypted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tls {
    /// Upgraded with STARTTLS, on port 587 by default.
    #[default]
    StartTls,
    /// TLS from the first byte, on port 465 by default.
    Implicit,
}

/// A mail server.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Smtp {
    /// The server's host name, which must match its certificate.
    pub host: String,
    /// The default is 587 with STARTTLS, and 465 with implicit TLS.
    pub port: Option<u16>,
    /// How the connection is encrypted.
    #[serde(default)]
    pub tls: Tls,
    /// The user name to log in with. It needs `password_file`.
    pub username: Option<String>,
    /// The file that holds the password. It is read for each mail, so it can be replaced.
    pub password_file: Option<PathBuf>,
    /// The address in each mail's `From` header.
    pub from: String,
    /// PEM certificates to trust beside the public roots.
    pub ca_file: Option<PathBuf>,
}

impl Config {
    /// Reads a file. Paths in it are relative to its folder.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut config: Self = load_yaml(path)?;
        let smtp = config.smtp.iter_mut().flat_map(|smtp| [&mut smtp.password_file, &mut smtp.ca_file]);
        let optional = [&mut config.anchor, &mut config.declared].into_iter().chain(smtp).flatten();
        optional.chain([&mut config.dir]).for_each(|relative| resolve_path(path, relative));
        config.check().map_err(|problem| ConfigError { path: path.into(), problem })?;
        Ok(config)
    }

    /// The folder of the first anchor.
    pub fn anchor_folder(&self) -> PathBuf {
        self.anchor.clone().unwrap_or_else(|| self.dir.join("anchor"))
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let allowed = Duration::from_secs(5)..=3650 * DAY;
        if !allowed.contains(&self.certificates.node.0) || !allowed.contains(&self.certificates.user.0) {
            return Err("certificates: each lifetime must be from 5s to 3650d".into());
        }
        if self.smtp.as_ref().is_some_and(|smtp| smtp.username.is_some() != smtp.password_file.is_some()) {
            return Err("smtp: username and passwordFile go together".into());
        }
        if self.discovery && self.listen.face.ip().is_loopback() {
            return Err("discovery: listen.face is on loopback, which the local network cannot reach".into());
        }
        check_faces(&self.faces)
    }
}

pub(crate) fn check_faces(faces: &[FaceUri]) -> Result<(), String> {
    match faces.iter().find(|face| !matches!(face, FaceUri::Tcp { .. })) {
        Some(local) => Err(format!("faces: {local} cannot go into an invitation; give a tcp:// address")),
        None if faces.len() > MAX_FACES => Err(format!("faces: the limit is {MAX_FACES}")),
        None => Ok(()),
    }
}

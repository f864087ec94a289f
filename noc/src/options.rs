//! The NOC's settings that come from its environment.
//!
//! They are not in `noc.yaml`, because an older release refuses a file with a field that it does not know.

use std::env::{self, VarError};

use anyhow::{Context, Result};
use hydra_ndn::FaceUri;

const PEERS_VARIABLE: &str = "HYDRA_NOC_PEERS";
pub(crate) const HELLO_VARIABLE: &str = "HYDRA_SMTP_HELLO";

/// The NOC's settings that are not in its [`Config`](crate::Config).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Forwarders at which to look for the nodes, in addition to the exposed faces. Invitations do not list them.
    pub peers: Vec<FaceUri>,
    /// The host name or IP address with which to greet mail servers. The default is the domain of `smtp.from`.
    pub smtp_hello: Option<String>,
}

impl Options {
    /// Reads `HYDRA_NOC_PEERS`, a list with commas, and `HYDRA_SMTP_HELLO`. An empty variable counts as unset.
    pub fn from_env() -> Result<Self> {
        let listed = variable(PEERS_VARIABLE)?.unwrap_or_default();
        let peers = listed.split(',').filter(|peer| !peer.trim().is_empty()).map(str::parse);
        Ok(Self {
            peers: peers.collect::<Result<_, _>>().context(PEERS_VARIABLE)?,
            smtp_hello: variable(HELLO_VARIABLE)?,
        })
    }
}

fn variable(name: &'static str) -> Result<Option<String>> {
    match env::var(name) {
        Err(VarError::NotPresent) => Ok(None),
        value => Ok(Some(value.context(name)?).filter(|value| !value.is_empty())),
    }
}

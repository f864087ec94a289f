//! A node's settings that are not in its file.
//!
//! They come from the environment because a release refuses a field that it does not know, and ignores
//! a variable. So one deployment can serve nodes of several releases.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::error::StartError;

const WEBSOCKET: &str = "HYDRA_WEBSOCKET";
const UPLINK_IDENTITY: &str = "HYDRA_UPLINK_IDENTITY";
const SHARED_DISK_RESERVE: &str = "HYDRA_SHARED_DISK_RESERVE";

/// The settings that [`run`](crate::run()) reads from the environment, and that
/// [`run_with`](crate::run_with) is given. By default all are off.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeOptions {
    /// `HYDRA_WEBSOCKET`: where to serve an NDN face for web pages. It needs `advertise.forwarder`.
    pub websocket: Option<SocketAddr>,
    /// `HYDRA_UPLINK_IDENTITY`: the folder whose `key.pem` and `cert` sign registrations at uplinks.
    pub uplink_identity: Option<PathBuf>,
    /// `HYDRA_SHARED_DISK_RESERVE`: the share to leave free of a file system that is much larger than the
    /// node's capacity, from 0 to 99. `favor.reserve` overrides it.
    pub shared_disk_reserve_percent: Option<u8>,
}

impl NodeOptions {
    /// Reads the environment. A variable that is empty counts as unset.
    pub fn from_env() -> Result<Self, StartError> {
        Self::from_variables(|name| std::env::var_os(name))
    }

    fn from_variables(lookup: impl Fn(&str) -> Option<OsString>) -> Result<Self, StartError> {
        let read = |name| lookup(name).filter(|value| !value.is_empty());
        let address = |value: OsString| {
            let parsed = value.to_string_lossy().parse();
            parsed.map_err(|_| wrong(WEBSOCKET, format!("{value:?} is not an address such as [::]:9696")))
        };
        let percent = |value: OsString| {
            value.to_string_lossy().parse().map_err(|_| not_a_percentage(format_args!("{value:?}")))
        };
        Ok(Self {
            websocket: read(WEBSOCKET).map(address).transpose()?,
            uplink_identity: read(UPLINK_IDENTITY).map(PathBuf::from),
            shared_disk_reserve_percent: read(SHARED_DISK_RESERVE).map(percent).transpose()?,
        })
    }

    pub(crate) fn check(&self, config: &super::NodeConfig) -> Result<(), StartError> {
        if self.websocket.is_some() && config.advertise.forwarder.is_none() {
            let problem = "set advertise.forwarder too, since the packets are passed to that face";
            return Err(wrong(WEBSOCKET, problem.into()));
        }
        match self.shared_disk_reserve_percent {
            Some(percent @ 100..) => Err(not_a_percentage(percent)),
            _ => Ok(()),
        }
    }
}

fn not_a_percentage(value: impl std::fmt::Display) -> StartError {
    wrong(SHARED_DISK_RESERVE, format!("{value} is not a whole number from 0 to 99"))
}

fn wrong(setting: &'static str, problem: String) -> StartError {
    StartError::Setting { setting, problem }
}

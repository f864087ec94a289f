//! A node's configuration file. `docs/reference/configuration.md` is its reference.

mod forwarder;
mod invitation;
mod options;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use forwarder::ForwarderConfig;
use hydra_client::config::{ByteSize, ConfigError, Span, load_yaml, resolve_path};
use hydra_client::{DataPath, Settings};
use hydra_ndn::tlv::Value;
use hydra_ndn::{FaceUri, Name};
use hydra_protocol::heartbeat::{Addresses, FavorInputs};
use hydra_protocol::{Names, Namespace, NodeName};
use hydra_server::logging::LogConfig;
pub use invitation::read_invitation;
pub use options::NodeOptions;
use serde::{Deserialize, Deserializer, Serialize};

use crate::decide::history::DEFAULT_COMPACT_AFTER;

/// The most bytes that the favor settings may take in a heartbeat, which must fit one packet.
const MAX_FAVOR_BYTES: usize = 2000;

/// The contents of `node.yaml`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct NodeConfig {
    /// `<node>.<site>`.
    pub name: NodeName,
    /// The folder that holds everything the node stores.
    pub dir: PathBuf,
    /// The federation's prefix.
    pub prefix: Names,
    /// The file that holds the trust anchor. With `join` it may be left out: the invitation has its fingerprint.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub anchor: Option<PathBuf>,
    /// The file that holds the site's invitation, with which the node enrols itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub join: Option<PathBuf>,
    /// The node's own forwarder, which must take management commands on this face.
    #[serde(default = "default_forwarder")]
    pub forwarder: FaceUri,
    /// Other nodes' forwarders to start from. The rest are learned from them.
    #[serde(default)]
    pub peers: Vec<FaceUri>,
    /// The NOC's face. Without it the NOC is reached through the invitation's faces and `peers`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub noc: Option<FaceUri>,
    /// NDN routers that carry the federation's prefix to and from other networks.
    #[serde(default)]
    pub uplinks: Vec<FaceUri>,
    /// Whether to announce itself and look for others on the local network; see [`Self::discovers`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub discovery: Option<bool>,
    /// Prefixes under which this node serves files by their own names, beside those in the policy.
    #[serde(default)]
    pub announce: Vec<Name>,
    /// Where the node listens.
    #[serde(default)]
    pub listen: Listen,
    /// What other nodes and clients dial.
    #[serde(default)]
    pub advertise: Addresses,
    /// How this node fetches bulk data. With `Forwarder` it also serves no direct face.
    #[serde(default)]
    pub data_path: DataPath,
    /// Where the node runs.
    #[serde(default)]
    pub location: Location,
    /// Which files the node offers to hold, and how many.
    #[serde(default)]
    pub favor: Favor,
    /// How fast and how often the node's background work runs.
    #[serde(default)]
    pub upkeep: UpkeepConfig,
    /// A file of [`LiveConfig`] that is read again every second.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub follow: Option<PathBuf>,
    /// Logging.
    #[serde(default)]
    pub log: LogConfig,
}

/// The addresses that a node binds. One that is left out is not served.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Listen {
    /// The direct face.
    pub direct: Option<SocketAddr>,
    /// Probes, metrics, files and the dashboard.
    pub http: Option<SocketAddr>,
}

/// Where a node runs. Within a site, copies are spread over zones and hosts.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Location {
    /// The failure zone.
    pub zone: Option<String>,
    /// The machine.
    pub host: Option<String>,
}

/// The settings by which a node's owner changes its favor.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Favor {
    /// Multiplies the node's share of new files. At 0 the node takes none.
    #[serde(deserialize_with = "weight")]
    pub weight: f64,
    /// Lowers the node's share of new files. A cost of 100 halves it.
    pub network_cost: u32,
    /// Space to leave free on the file system: 1 GiB or a twentieth of it, whichever is less, unless set.
    pub reserve: Option<ByteSize>,
    /// The most that the packs may take.
    pub capacity: Option<ByteSize>,
    /// Namespaces that the node prefers to hold.
    pub prefer: Vec<Namespace>,
    /// Namespaces that the node will not hold.
    pub refuse: Vec<Namespace>,
}

impl Default for Favor {
    fn default() -> Self {
        Self {
            weight: 1.0,
            network_cost: 0,
            reserve: None,
            capacity: None,
            prefer: Vec::new(),
            refuse: Vec::new(),
        }
    }
}

/// How fast and how often a node's background work runs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct UpkeepConfig {
    /// The most that repairs and rebalancing fetch in a second, together; no limit unless set.
    pub repair_rate: Option<ByteSize>,
    /// How often every copy is read and checked.
    pub scrub_every: Span,
    /// The most that the scrub reads in a second.
    pub scrub_rate: ByteSize,
    /// How long the chunks of a failed upload are kept so that it can resume. They go sooner if room is short.
    pub keep_abandoned: Span,
    /// The logs are compacted once they have gained this many records, or as many as there are versions if that is
    /// more.
    pub compact_logs_after: u64,
}

impl Default for UpkeepConfig {
    fn default() -> Self {
        Self {
            repair_rate: None,
            scrub_every: Span(Duration::from_secs(30 * 86_400)),
            scrub_rate: ByteSize(32 << 20),
            keep_abandoned: Span(Duration::from_secs(3600)),
            compact_logs_after: DEFAULT_COMPACT_AFTER,
        }
    }
}

impl UpkeepConfig {
    fn check(&self) -> Result<(), String> {
        for (field, rate) in [("repairRate", self.repair_rate), ("scrubRate", Some(self.scrub_rate))] {
            if rate.is_some_and(|rate| rate.0 < 64 << 10) {
                return Err(format!("upkeep.{field}: it is in bytes a second, and must be at least 64Ki"));
            }
        }
        match (self.scrub_every.0.as_secs(), self.keep_abandoned.0.as_secs()) {
            (0, _) => Err("upkeep.scrubEvery: it must be at least 1s".into()),
            (_, 31_536_001..) => Err("upkeep.keepAbandoned: it must be at most 365d".into()),
            _ => Ok(()),
        }
    }
}

/// The settings that can change while the node runs. A missing or empty file means the defaults.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct LiveConfig {
    /// Whether the node should leave. It has the same effect as draining the node in the policy.
    pub drain: bool,
    /// What other sites and clients dial in place of `advertise`.
    pub external: Addresses,
    /// Takes the place of `favor.capacity`.
    pub capacity: Option<ByteSize>,
    /// Takes the place of `upkeep`.
    pub upkeep: Option<UpkeepConfig>,
}

fn default_forwarder() -> FaceUri {
    FaceUri::Unix("/run/nfd/nfd.sock".into())
}

fn weight<'de, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    struct Weight(f64);
    impl std::str::FromStr for Weight {
        type Err = &'static str;

        fn from_str(text: &str) -> Result<Self, Self::Err> {
            let weight =
                text.parse().ok().filter(|weight| *weight == 0.0 || (0.01..=1000.0).contains(weight));
            weight.map(Self).ok_or("the weight must be 0, or a number from 0.01 to 1000")
        }
    }
    input
        .deserialize_str(hydra_ndn::text::FromText::<Weight>(std::marker::PhantomData))
        .map(|weight| weight.0)
}

impl NodeConfig {
    /// Reads and checks a file. Paths in it are relative to its folder.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let mut config: Self = load_yaml(path)?;
        [&mut config.anchor, &mut config.join, &mut config.follow]
            .into_iter()
            .flatten()
            .chain([&mut config.dir])
            .for_each(|p| resolve_path(path, p));
        config.check().map_err(|problem| ConfigError { path: path.into(), problem })?;
        Ok(config)
    }

    /// The trust anchor's file: the one that is set, or the one that enrolment leaves in `dir`.
    pub fn anchor_file(&self) -> PathBuf {
        self.anchor.clone().unwrap_or_else(|| self.dir.join("anchor.cert"))
    }

    /// Whether the node uses mDNS: if `discovery` says so, or else if it has been given no address at all.
    pub fn discovers(&self) -> bool {
        self.discovery.unwrap_or_else(|| {
            let names_others = !self.peers.is_empty() || self.noc.is_some() || !self.uplinks.is_empty();
            !names_others
                && self.advertise == Addresses::default()
                && !read_invitation(self).is_ok_and(|invitation| !invitation.faces.is_empty())
        })
    }

    /// The settings of a client at this node's forwarder.
    pub fn client_settings(&self) -> Settings {
        Settings {
            prefix: self.prefix.clone(),
            faces: vec![self.forwarder.clone()],
            anchor: self.anchor_file(),
            identity: None,
            data_path: self.data_path,
            routable_prefix: None,
        }
    }

    /// The inputs of the favor that come from these settings. The caller adds the free space.
    pub fn favor_inputs(&self) -> FavorInputs {
        let set = |text: &Option<String>| text.clone().filter(|text| !text.is_empty());
        FavorInputs {
            free: 0,
            weight_percent: (self.favor.weight * 100.0).round() as u32,
            network_cost: self.favor.network_cost,
            prefer: self.favor.prefer.clone(),
            refuse: self.favor.refuse.clone(),
            zone: set(&self.location.zone),
            host: set(&self.location.host),
        }
    }

    fn check(&self) -> Result<(), String> {
        if self.join.is_none() && self.anchor.is_none() && !self.anchor_file().exists() {
            return Err(
                "join: name the file that holds the site's invitation, from \"hydra admin invite-site\""
                    .into(),
            );
        }
        let lists = [("peers", &self.peers[..]), ("noc", self.noc.as_slice()), ("uplinks", &self.uplinks)];
        lists.into_iter().try_for_each(|(field, uris)| check_tcp(field, uris))?;
        check_addresses("advertise", &self.advertise)?;
        self.upkeep.check()?;
        if self.advertise.direct.is_some() && self.listen.direct.is_none() {
            return Err("advertise.direct: set listen.direct too, or nothing listens there".into());
        }
        if self.favor_inputs().to_value().len() > MAX_FAVOR_BYTES {
            return Err(format!(
                "favor: prefer, refuse and location may take {MAX_FAVOR_BYTES} bytes together"
            ));
        }
        Ok(())
    }
}

impl LiveConfig {
    /// Reads and checks a file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let config = if path.exists() {
            load_yaml::<Option<Self>>(path)?.unwrap_or_default()
        } else {
            Self::default()
        };
        check_addresses("external", &config.external)
            .and(config.upkeep.unwrap_or_default().check())
            .map_err(|problem| ConfigError { path: path.into(), problem })?;
        Ok(config)
    }
}

fn check_addresses(field: &str, addresses: &Addresses) -> Result<(), String> {
    check_tcp(&format!("{field}.forwarder"), addresses.forwarder.as_slice())?;
    check_tcp(&format!("{field}.direct"), addresses.direct.as_slice())
}

fn check_tcp(field: &str, uris: &[FaceUri]) -> Result<(), String> {
    let undialable = |uri: &&FaceUri| match uri {
        FaceUri::Unix(_) | FaceUri::Udp { .. } => true,
        FaceUri::Tcp { host, .. } => host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_unspecified()),
    };
    uris.iter()
        .find(undialable)
        .map_or(Ok(()), |uri| Err(format!("{field}: {uri} is not a TCP address that others can dial")))
}

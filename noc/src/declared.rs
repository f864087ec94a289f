//! The format of the policy file, in which admins declare settings, sites and users.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use hydra_client::config::{ByteSize, Span, load_yaml};
use hydra_ndn::FaceUri;
use hydra_ndn::tlv::{DecodeError, Value, Writer};
use hydra_protocol::admin::{Rights, Site};
use hydra_protocol::policy::QueryKind;
use hydra_protocol::{Namespace, NodeName};
use serde::{Deserialize, Serialize};

/// The contents of the policy file. A setting that is left out has its default.
///
/// The NOC keeps true whatever the file lists, and undoes an entry when it is taken out of the file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
#[non_exhaustive]
pub struct PolicyFile {
    /// How many copies a file gets.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copies: Option<u8>,
    /// How many copies must be synced to disk before an insert succeeds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_copies: Option<u8>,
    /// The time between heartbeats.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heartbeat: Option<Span>,
    /// How long a dead node's copies still count before other nodes replace them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repair_grace: Option<Span>,
    /// A file that nobody has used for this long is deleted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expire_unused_after: Option<Span>,
    /// How many versions of a name are kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_versions: Option<u32>,
    /// How long a deleted version can be brought back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trash_for: Option<Span>,
    /// The files and namespaces that never expire, and keep every version.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pins: Vec<Namespace>,
    /// The most that each of these namespaces may hold.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub quotas: BTreeMap<Namespace, ByteSize>,
    /// The queries that nodes refuse.
    pub queries_off: Vec<QueryKind>,
    /// Whether nodes refuse files, queries and the dashboard over HTTP.
    pub http_off: bool,
    /// The web sites whose pages may read over HTTP, or `*` for all.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cors_origins: Vec<String>,
    /// The namespaces whose files are also served under their own names.
    pub announce: Vec<Namespace>,
    /// Where clients without a certificate may publish and delete.
    pub open_namespaces: Vec<Namespace>,
    /// Exposed faces, in place of those in the NOC's configuration.
    pub faces: Vec<FaceUri>,
    /// The sites whose nodes may enrol.
    pub sites: Vec<Site>,
    /// The users who may enrol, and their rights.
    pub users: Vec<Rights>,
    /// The nodes that are to hand their copies to others and leave.
    pub drain: Vec<NodeName>,
    /// The nodes that are removed from the federation, and may not enrol again.
    pub remove_nodes: Vec<NodeName>,
}

impl PolicyFile {
    /// Reads the file, and refuses an empty one. Some editors empty a file for a moment as they save it, and that
    /// must not remove every user.
    pub(crate) fn read(path: &Path) -> Result<Self, String> {
        let declared = load_yaml::<Option<Self>>(path).map_err(|error| error.to_string())?;
        declared.ok_or_else(|| format!("{}: it is empty; write {{}} to declare nothing", path.display()))
    }
}

/// The registry stores the version that is in force, as YAML.
impl Value for PolicyFile {
    fn encode_value(&self, out: &mut Writer) {
        serde_yaml::to_string(self).expect("every field has a YAML form").encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        serde_yaml::from_slice(&value).map_err(|_| DecodeError::Invalid("the declared policy is not valid"))
    }
}

//! The policy file as the first release knew it.

// The fields are described in `PolicyFile`.
#![allow(deprecated, missing_docs)]

use std::collections::BTreeMap;

use hydra_client::config::{ByteSize, Span};
use hydra_ndn::FaceUri;
use hydra_ndn::tlv::{DecodeError, Value, Writer};
use hydra_protocol::admin::{Rights, Site};
use hydra_protocol::policy::QueryKind;
use hydra_protocol::{Namespace, NodeName};
use serde::{Deserialize, Serialize};

use crate::declared::PolicyFile;

/// Programs construct this field by field, so it cannot gain fields. It reads any policy file, and leaves out the
/// settings that were added later.
#[deprecated(note = "use `PolicyFile`, which also has `trashFor` and `corsOrigins`")]
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", from = "PolicyFile")]
pub struct Declared {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copies: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_copies: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heartbeat: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repair_grace: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expire_unused_after: Option<Span>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_versions: Option<u32>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pins: Vec<Namespace>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub quotas: BTreeMap<Namespace, ByteSize>,
    pub queries_off: Vec<QueryKind>,
    pub http_off: bool,
    pub announce: Vec<Namespace>,
    pub open_namespaces: Vec<Namespace>,
    pub faces: Vec<FaceUri>,
    pub sites: Vec<Site>,
    pub users: Vec<Rights>,
    pub drain: Vec<NodeName>,
    pub remove_nodes: Vec<NodeName>,
}

impl From<PolicyFile> for Declared {
    fn from(file: PolicyFile) -> Self {
        Self {
            copies: file.copies,
            min_copies: file.min_copies,
            heartbeat: file.heartbeat,
            repair_grace: file.repair_grace,
            expire_unused_after: file.expire_unused_after,
            keep_versions: file.keep_versions,
            pins: file.pins,
            quotas: file.quotas,
            queries_off: file.queries_off,
            http_off: file.http_off,
            announce: file.announce,
            open_namespaces: file.open_namespaces,
            faces: file.faces,
            sites: file.sites,
            users: file.users,
            drain: file.drain,
            remove_nodes: file.remove_nodes,
        }
    }
}

impl Value for Declared {
    fn encode_value(&self, out: &mut Writer) {
        serde_yaml::to_string(self).expect("every field has a YAML form").encode_value(out);
    }

    fn decode_value(value: bytes::Bytes) -> Result<Self, DecodeError> {
        PolicyFile::decode_value(value).map(Self::from)
    }
}

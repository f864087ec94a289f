//! The policy file that the NOC follows.
//!
//! What the file lists is kept true, and what is taken out of it is undone. Everything that it has
//! never listed is left to the admins' orders.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use hydra_client::config::{ByteSize, Span, load_yaml};
use hydra_ndn::FaceUri;
use hydra_ndn::tlv::{DecodeError, Value, Writer};
use hydra_protocol::admin::{Rights, Site};
use hydra_protocol::policy::{OpenNamespace, Policy, QueryKind};
use hydra_protocol::{Namespace, NodeName, Refusal, Status};
use serde::{Deserialize, Serialize};

use crate::config::check_faces;
use crate::registry::{Registry, include};

/// The contents of the file. A setting that is left out has its default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct Declared {
    /// How many copies a file gets.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub copies: Option<u8>,
    /// How many must be synced before the user hears OK.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_copies: Option<u8>,
    /// The time between heartbeats.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heartbeat: Option<Span>,
    /// How long a dead node's copies still count.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repair_grace: Option<Span>,
    /// How long a file may go unused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expire_unused_after: Option<Span>,
    /// How many versions of a name are kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub keep_versions: Option<u32>,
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
    /// The nodes that are to leave.
    pub drain: Vec<NodeName>,
    /// The nodes that are barred.
    pub remove_nodes: Vec<NodeName>,
}

impl Declared {
    /// An editor empties a file for a moment as it saves, and that must not remove every user.
    pub(crate) fn read(path: &Path) -> Result<Self, String> {
        let declared = load_yaml::<Option<Self>>(path).map_err(|error| error.to_string())?;
        declared.ok_or_else(|| format!("{}: it is empty; write {{}} to declare nothing", path.display()))
    }

    /// Makes everything in the file true of `registry`.
    pub(crate) fn enforce(&self, registry: &mut Registry) -> Result<(), Refusal> {
        let (defaults, policy) = (Policy::new(registry.anchor().clone()), &mut registry.policy);
        policy.copies = self.copies.unwrap_or(defaults.copies);
        policy.min_copies = self.min_copies.unwrap_or(defaults.min_copies.min(policy.copies));
        policy.heartbeat = self.heartbeat.map_or(defaults.heartbeat, |span| span.0);
        policy.repair_grace = self.repair_grace.map_or(defaults.repair_grace, |span| span.0);
        policy.expire_unused_after = self.expire_unused_after.map(|span| span.0);
        policy.keep_versions = self.keep_versions;
        policy.queries_off = self.queries_off.clone();
        (policy.http_off, policy.announce) = (self.http_off, self.announce.clone());
        policy.open.iter_mut().for_each(|open| open.ended = !self.open_namespaces.contains(&open.namespace));
        for namespace in &self.open_namespaces {
            include(&mut policy.open, OpenNamespace { namespace: namespace.clone(), ended: false });
        }
        policy
            .check()
            .and(check_faces(&self.faces))
            .map_err(|problem| Status::BadRequest.because(problem))?;

        for (index, site) in self.sites.iter().enumerate() {
            if self.sites[..index].iter().any(|earlier| earlier.name == site.name) {
                return Err(
                    Status::BadRequest.because(format_args!("the site {} is listed twice", site.name))
                );
            }
            registry.invite_site(site)?;
        }
        for rights in &self.users {
            registry.list_user(&rights.email);
            registry.grant(rights);
        }
        self.pins.iter().for_each(|pin| include(&mut registry.policy.pins, pin.clone()));
        self.quotas.iter().for_each(|(namespace, size)| registry.set_quota(namespace, Some(size.0)));
        self.drain.iter().for_each(|node| registry.set_draining(node, true));
        self.remove_nodes.iter().for_each(|node| registry.remove_node(node));
        Ok(())
    }

    /// Undoes what this version of the file lists and `next` does not.
    pub(crate) fn retract(&self, next: &Self, registry: &mut Registry) {
        for site in self.sites.iter().filter(|site| next.sites.iter().all(|kept| kept.name != site.name)) {
            registry.close_site(&site.name);
        }
        for rights in &self.users {
            // Enforcing the next version gives back whatever it still lists.
            match next.users.iter().any(|kept| kept.email == rights.email) {
                true => registry.withdraw(rights),
                false => registry.remove_user(&rights.email),
            }
        }
        self.pins.iter().filter(|pin| !next.pins.contains(pin)).for_each(|pin| registry.unpin(pin));
        self.quotas.keys().for_each(|namespace| registry.set_quota(namespace, None));
        for node in self.drain.iter().filter(|node| !next.drain.contains(node)) {
            registry.set_draining(node, false);
        }
        for node in self.remove_nodes.iter().filter(|node| !next.remove_nodes.contains(node)) {
            registry.readmit_node(node);
        }
    }
}

/// The registry keeps the version in force, as YAML.
impl Value for Declared {
    fn encode_value(&self, out: &mut Writer) {
        serde_yaml::to_string(self).expect("every field has a YAML form").encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        serde_yaml::from_slice(&value).map_err(|_| DecodeError::Invalid("the declared policy is not valid"))
    }
}

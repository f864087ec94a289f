//! The policy: one signed, versioned document that says who may do what.
//!
//! A right that is taken away is marked as ended, and is never erased. A new command needs a right that is in
//! force now. A file or a deletion that is already in a log needs a right that was in force at some time. A
//! later policy therefore never makes stored data invalid, and every node accepts the same log.

use std::time::Duration;

use hydra_ndn::Name;
use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;

use crate::identity::Identity;
use crate::manifest::MAX_COPIES;
use crate::names::Service;
use crate::signed::{Signed, Statement};
use crate::{Email, Extended, FileName, Names, Namespace, NodeName};

/// The most announced prefixes. Each one adds a route to every node's forwarder and to its uplinks.
const MAX_ANNOUNCED: usize = 64;
const MAX_TRASH_DAYS: u64 = 3650;

hydra_ndn::tlv_enum! {
    /// One of the four queries.
    #[derive(serde::Serialize, serde::Deserialize)]
    #[serde(rename_all = "lowercase")]
    pub enum QueryKind {
        /// `query/files`
        Files = 0,
        /// `query/nodes`
        Nodes = 1,
        /// `query/prefix`
        Prefix = 2,
        /// `query/file`
        File = 3,
    }
}

hydra_ndn::tlv_struct! {
    /// A user's right to publish under a namespace.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Grant {
        /// The user who has the right.
        128 => pub user: Email,
        /// The prefix of the file names that the user may publish.
        129 => pub namespace: Namespace,
        /// Whether the right has been taken away.
        130 => pub ended: bool,
    }

    /// A user's right to publish and delete anywhere, and to change the policy.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Admin {
        /// The user who has the right.
        128 => pub user: Email,
        /// Whether the right has been taken away.
        129 => pub ended: bool,
    }

    /// The right to publish under a namespace, for everyone whom another organisation's anchor certifies.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct ForeignAnchor {
        /// The other organisation's anchor. It can certify only identities under its own name.
        6 => pub anchor: Certificate,
        /// The prefix of the file names that those people may publish.
        128 => pub namespace: Namespace,
        /// Whether the right has been taken away.
        129 => pub ended: bool,
    }

    /// A namespace in which anyone may publish and delete without a certificate. A node signs on the client's
    /// behalf.
    #[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
    pub struct OpenNamespace {
        /// The prefix of the file names that are open to anyone.
        128 => pub namespace: Namespace,
        /// Whether the right has been taken away.
        129 => pub ended: bool,
    }

    /// A limit on the total size of the versions under a namespace. Each version counts once, however many
    /// copies it has.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Quota {
        /// The prefix of the file names that count towards the limit.
        128 => pub namespace: Namespace,
        /// The largest total size that is allowed.
        129 => pub bytes: u64,
    }

    /// The rules of a federation.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Policy {
        /// Increases with every change. No node or client accepts a lower version than the one that it has.
        128 => pub version: u64,
        /// Every anchor that the federation has had, oldest first. The last one signs the policy.
        129 => pub anchors: Vec<Certificate>,
        /// For each anchor after the first, its key certified by the anchor before it.
        130 => pub successions: Vec<Certificate>,
        /// How many copies a file gets unless it asks otherwise.
        131 => pub copies: u8,
        /// How many nodes must have synced an insert or a delete before the user hears OK.
        132 => pub min_copies: u8,
        /// The time between heartbeats, from 100 ms to an hour. A node that misses three counts as dead.
        133 => pub heartbeat: Duration,
        /// How long a dead node's copies still count, so that a restart moves no data.
        134 => pub repair_grace: Duration,
        /// The nodes that have been admitted.
        135 => pub roster: Vec<NodeName>,
        /// The nodes that an admin has asked to move their copies elsewhere and leave.
        136 => pub draining: Vec<NodeName>,
        /// Who may publish where.
        137 => pub grants: Vec<Grant>,
        /// The users who are admins, or who once were.
        138 => pub admins: Vec<Admin>,
        /// Other organisations' anchors.
        139 => pub foreign_anchors: Vec<ForeignAnchor>,
        /// Name prefixes of revoked certificates, keys or whole identities. What they signed earlier stays
        /// valid. Naming an anchor's key revokes every certificate that it issued.
        140 => pub revocations: Vec<Name>,
        /// The queries that nodes refuse.
        141 => pub queries_off: Vec<QueryKind>,
        /// Whether nodes refuse files, queries and the dashboard over HTTP.
        150 => pub http_off: bool,
        /// The namespaces whose files are also served under their own names, without the prefix.
        151 => pub announce: Vec<Namespace>,
        /// Where clients without a certificate may publish and delete.
        152 => pub open: Vec<OpenNamespace>,
        /// How long a file may go unused before it is deleted. If this is `None`, files never expire.
        142 => pub expire_unused_after: Option<Duration>,
        /// When expiry was last turned on or changed, or a pin was last removed. Time before this does not
        /// count as unused. The field stays set when expiry is turned off, so that past votes stay valid.
        143 => pub expiry_since: Option<UnixTime>,
        /// The files and namespaces that never expire.
        144 => pub pins: Vec<Namespace>,
        /// The limits on namespaces.
        145 => pub quotas: Vec<Quota>,
        /// When an admin last asked for a rebalance.
        146 => pub rebalance: Option<UnixTime>,
        /// How many versions of a name a publisher keeps when it adds one. If this is `None`, it keeps them
        /// all.
        147 => pub keep_versions: Option<u32>,
    }

    /// What has been added to a policy since the first release.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct PolicyAdditions {
        /// The [features](crate::features) that are on.
        160 => pub features: Vec<String>,
        /// How long a deleted version stays in the [trash](crate::trash). Once this has been set, turning the trash
        /// off sets it to zero, which tells every node that the logs may still hold trash.
        161 => pub trash_for: Option<Duration>,
        /// The nodes that have [departed](crate::trust::Trust::departed). Nodes may ignore this field, because the
        /// revocations already exclude them.
        1024 => pub departed: Vec<NodeName>,
        /// The web sites whose pages may read over HTTP, or `*` for all. A node that ignores this allows none.
        1025 => pub cors_origins: Vec<String>,
    }
}

impl Statement for Policy {
    const TYPE: u32 = 134;
}

impl Policy {
    /// The first policy of a federation: three copies, two before OK, heartbeats 30 s apart, and no users.
    pub fn new(anchor: Certificate) -> Self {
        Self {
            version: 1,
            anchors: vec![anchor],
            successions: Vec::new(),
            copies: 3,
            min_copies: 2,
            heartbeat: Duration::from_secs(30),
            repair_grace: Duration::ZERO,
            roster: Vec::new(),
            draining: Vec::new(),
            grants: Vec::new(),
            admins: Vec::new(),
            foreign_anchors: Vec::new(),
            revocations: Vec::new(),
            queries_off: Vec::new(),
            http_off: false,
            announce: Vec::new(),
            open: Vec::new(),
            expire_unused_after: None,
            expiry_since: None,
            pins: Vec::new(),
            quotas: Vec::new(),
            rebalance: None,
            keep_versions: None,
        }
    }

    /// Signs the policy, under the packet name that the trust rules require.
    pub fn sign(self, names: &Names, anchor: &Identity) -> Signed<Self> {
        self.sign_with_features(names, Vec::new(), anchor)
    }

    /// Signs the policy with these [features](crate::features) on.
    pub fn sign_with_features(self, names: &Names, features: Vec<String>, anchor: &Identity) -> Signed<Self> {
        self.sign_with_departed(names, features, Vec::new(), anchor)
    }

    /// Signs the policy with these features on, and these nodes marked as
    /// [departed](crate::trust::Trust::departed).
    pub fn sign_with_departed(
        self,
        names: &Names,
        features: Vec<String>,
        departed: Vec<NodeName>,
        anchor: &Identity,
    ) -> Signed<Self> {
        self.sign_with(names, PolicyAdditions { features, departed, ..PolicyAdditions::default() }, anchor)
    }

    /// Signs the policy together with the fields that later releases added.
    pub fn sign_with(self, names: &Names, added: PolicyAdditions, anchor: &Identity) -> Signed<Self> {
        let name = names.service(&Service::Policy).version(self.version);
        Signed::new(name, Extended { base: self, added }, anchor).into_base()
    }

    /// Checks that every setting is within its range. The error describes the first one that is not.
    pub fn check(&self) -> Result<(), String> {
        if !(1..=MAX_COPIES).contains(&self.copies) {
            return Err(format!("copies must be from 1 to {MAX_COPIES}"));
        }
        if !(1..=self.copies).contains(&self.min_copies) {
            return Err(format!("minCopies must be from 1 to copies, which is {}", self.copies));
        }
        if !(Duration::from_millis(100)..=Duration::from_secs(3600)).contains(&self.heartbeat) {
            return Err("heartbeat must be from 100ms to 1h".into());
        }
        if let Some(wrong) = self.announce.iter().find(|prefix| prefix.as_str().parse::<FileName>().is_err())
        {
            return Err(format!("announce: {wrong} cannot be announced; it is reserved, or everything"));
        }
        if self.announce.len() > MAX_ANNOUNCED {
            return Err(format!("announce: the limit is {MAX_ANNOUNCED} prefixes"));
        }
        if self.repair_grace > Duration::from_secs(30 * 86_400) {
            return Err("repairGrace must be at most 30 days".into());
        }
        if self.expire_unused_after.is_some_and(|period| period < self.heartbeat * 8) {
            return Err("expireUnusedAfter must be at least eight heartbeats".into());
        }
        if self.keep_versions == Some(0) {
            return Err("keepVersions must be at least 1; leave it out to keep every version".into());
        }
        Ok(())
    }
}

impl PolicyAdditions {
    /// Like [`Policy::check`], for these fields.
    pub fn check(&self) -> Result<(), String> {
        if self.trash_for > Some(Duration::from_secs(MAX_TRASH_DAYS * 86_400)) {
            return Err(format!("trashFor must be at most {MAX_TRASH_DAYS} days"));
        }
        crate::origin::check_all(&self.cors_origins)
    }
}

//! What the NOC stores beside the policy, and the form in which it is stored.

use hydra_ndn::security::{Certificate, random};
use hydra_ndn::time::UnixTime;
use hydra_protocol::Email;
use hydra_protocol::admin::Site;
use hydra_protocol::invitation::TokenDigest;

use crate::declared::PolicyFile;

hydra_ndn::tlv_struct! {
    /// What only the NOC knows. Unlike the policy, it is never sent to the nodes.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub(crate) struct NocState {
        /// The allow-list.
        128 => pub users: Vec<Email>,
        /// The one-time codes that have not been used.
        129 => pub codes: Vec<Code>,
        130 => pub sites: Vec<Site>,
        /// The latest certificate of each key, oldest first, until it expires.
        131 => pub issued: Vec<Certificate>,
        /// The admins' recent commands. They are stored so that a replay is refused even after a restart.
        132 => pub seen_commands: Vec<SeenCommand>,
        /// The version of the policy file that is in force.
        133 => pub declared: Option<PolicyFile>,
        /// It is `None` in a file written by release 0.1.0, which stores neither this field nor those after it.
        134 => pub revision: Option<Revision>,
        /// The backup that was last restored into this state.
        135 => pub restored: Option<Baseline>,
        /// The policy file as it was just after a restore, which may be older than the policy. It is cleared once the
        /// NOC has applied a policy file.
        136 => pub declared_at_restore: Option<PolicyFile>,
    }

    /// A snapshot of the state. A restore compares a later backup with it, to see what was added and removed.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct Baseline {
        128 => pub revision: Option<Revision>,
        129 => pub policy_version: u64,
        130 => pub users: Vec<Email>,
        131 => pub codes: Vec<Code>,
        132 => pub sites: Vec<Site>,
        133 => pub declared: Option<PolicyFile>,
    }

    /// Identifies one version of the state. A restore uses it to tell whether the folder already has every change
    /// that a backup has.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Revision {
        /// A random number, chosen when the state is created. Only revisions of the same lineage can be compared.
        128 => pub lineage: u64,
        /// Rises with every change.
        129 => pub number: u64,
    }

    /// A one-time code with which an invited user may enrol.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct Code {
        128 => pub email: Email,
        129 => pub digest: TokenDigest,
        130 => pub expires: UnixTime,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct SeenCommand {
        128 => pub time: UnixTime,
        129 => pub digest: [u8; 32],
    }
}

impl Revision {
    /// The first revision of a new lineage.
    pub fn first() -> Self {
        Self { lineage: u64::from_be_bytes(random()), number: 0 }
    }

    pub fn next(self) -> Self {
        Self { number: self.number + 1, ..self }
    }

    /// Whether this revision is `other`, or a later one of the same lineage.
    pub fn includes(self, other: Self) -> bool {
        self.lineage == other.lineage && self.number >= other.number
    }
}

//! The answer to `query/status`: how safe the data is, and what one node is doing about it.

use serde::Serialize;

use crate::features::Support;
use crate::{Extended, NodeName};

/// The whole answer: the counts, whether they can be believed, and the node's release.
pub type HealthReport = Extended<Extended<Health, ViewState>, Support>;

hydra_ndn::tlv_struct! {
    /// One background job of one node.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
    pub struct JobInfo {
        /// Which.
        128 => pub name: String,
        /// Whether it is working now.
        129 => pub busy: bool,
        /// What it is doing, or last did.
        130 => pub doing: String,
    }

    /// Whether a node has the whole global view. The first release does not say.
    #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
    #[non_exhaustive]
    pub struct ViewState {
        /// Why the node may lack part of it. Its counts then prove nothing, and this is also among its
        /// [`Health::problems`], for clients that know no other field.
        140 => pub view_problem: Option<String>,
        /// Whether the node is putting that right by itself.
        141 => pub catching_up: bool,
    }

    /// The data as one node sees it. Every count is of versions.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
    pub struct Health {
        /// The node that answers.
        128 => pub node: NodeName,
        /// How many there are.
        129 => pub files: u64,
        /// What one copy of each adds up to.
        130 => pub bytes: u64,
        /// Those with fewer live copies than are wanted.
        131 => pub files_short: u64,
        /// Those with fewer live copies than the policy's minimum.
        132 => pub files_at_risk: u64,
        /// Those with no live copy.
        133 => pub files_unavailable: u64,
        /// Those whose copy on this node is damaged and not yet mended.
        134 => pub files_damaged: u64,
        /// What an admin must see to, one sentence each.
        135 => pub problems: Vec<String>,
        /// The node's background jobs.
        136 => pub jobs: Vec<JobInfo>,
    }
}

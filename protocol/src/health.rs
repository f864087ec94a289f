//! The answer to `query/status`: how safe the data is, and what one node is doing about it.

use serde::Serialize;

use crate::features::Support;
use crate::{Extended, NodeName};

/// The whole answer: the counts, whether the node's view is complete, and the node's release.
pub type HealthReport = Extended<Extended<Health, ViewState>, Support>;

hydra_ndn::tlv_struct! {
    /// One background job of one node.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
    pub struct JobInfo {
        /// The job's name, as `hydra status` shows it.
        128 => pub name: String,
        /// Whether the job is working at this moment.
        129 => pub busy: bool,
        /// What the job is doing, or what it did last, in words for a person.
        130 => pub doing: String,
    }

    /// Whether a node has the whole global view, and how much of that is trash. The first release does not say.
    #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
    #[non_exhaustive]
    pub struct ViewState {
        /// Why the node may lack part of the view. If this is set, its counts may be wrong. The same text is
        /// in [`Health::problems`], for clients that do not know this field.
        140 => pub view_problem: Option<String>,
        /// Whether the node is catching up by itself, so that the problem should pass.
        141 => pub catching_up: bool,
        /// The number of versions in the trash. [`Health::files`] leaves them out, but the counts of versions that
        /// lack copies include them.
        142 => pub trash_files: Option<u64>,
        /// The total size of the versions in the trash, counting one copy of each.
        143 => pub trash_bytes: Option<u64>,
        /// The number of extents of all spread versions.
        144 => pub extents: Option<u64>,
        /// How many of those have fewer live copies than their publishers asked for.
        145 => pub extents_short: Option<u64>,
    }

    /// The state of the data as one node sees it. The `files` fields count versions, and not names.
    #[derive(Clone, Debug, PartialEq, Eq, Serialize)]
    pub struct Health {
        /// The node that answers.
        128 => pub node: NodeName,
        /// The number of versions in the view.
        129 => pub files: u64,
        /// The total size of those versions, counting one copy of each.
        130 => pub bytes: u64,
        /// The versions that have fewer live copies than their publishers asked for.
        131 => pub files_short: u64,
        /// The versions that have fewer live copies than the policy's minimum.
        132 => pub files_at_risk: u64,
        /// The versions that have no live copy.
        133 => pub files_unavailable: u64,
        /// The versions whose copy on this node is damaged and not yet repaired.
        134 => pub files_damaged: u64,
        /// The problems that need an admin's attention, one sentence each.
        135 => pub problems: Vec<String>,
        /// The node's background jobs.
        136 => pub jobs: Vec<JobInfo>,
    }
}

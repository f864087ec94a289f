//! The error for a chunk that could not be fetched.

use std::fmt;

use hydra_protocol::NodeName;

/// No holder supplied a chunk. The message says why each one failed.
#[derive(Clone, Debug, Default, thiserror::Error)]
pub struct Unavailable {
    failures: Vec<(NodeName, String)>,
    /// Why the holders of the chunk's extent are not known, if they are not.
    lookup_failure: Option<String>,
}

impl Unavailable {
    /// The error for the case in which only `node` was tried. `what` says why it failed.
    pub fn at(node: NodeName, what: impl Into<String>) -> Self {
        Self::at_each(vec![(node, what.into())])
    }

    pub(crate) fn at_each(failures: Vec<(NodeName, String)>) -> Self {
        Self { failures, lookup_failure: None }
    }

    pub(crate) fn unlocated(cause: String) -> Self {
        Self { failures: Vec::new(), lookup_failure: Some(cause) }
    }
}

impl fmt::Display for Unavailable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each: Vec<_> = self.failures.iter().map(|(node, what)| format!("{node}: {what}")).collect();
        match &self.lookup_failure {
            Some(cause) => write!(f, "the holders of a part of it cannot be found: {cause}"),
            None if each.is_empty() => f.write_str("no node that holds it is alive"),
            None => write!(f, "no holder can supply it ({})", each.join("; ")),
        }
    }
}

//! Why a pass over a federation stopped.

use crate::validate::Invalid;

/// Why a pass stopped. The text goes into the resource's status.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The manifest is wrong in a way that the API server did not catch.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// The stored resource does not have the shape that this operator knows.
    #[error("this operator cannot read the resource: {0}")]
    Unreadable(String),
    /// The trust anchor is missing, damaged or not the one that the nodes trust.
    #[error("{0}")]
    Anchor(String),
    /// The invitation is missing, damaged or for another site.
    #[error("{0}")]
    Invitation(String),
    /// An object that the federation needs belongs to something else.
    #[error("{0} exists and is not this federation's; remove it or rename the federation")]
    NameTaken(String),
    /// The volumes or keys of an earlier federation of the same name are still being deleted.
    #[error("waiting for {0}, left by an earlier federation of this name, to be deleted")]
    Leftover(String),
    /// The API server refused a request or did not answer.
    #[error("cannot {action}: {}", describe(source))]
    Api {
        /// What was being done.
        action: String,
        /// What went wrong.
        source: Box<kube::Error>,
    },
}

impl Failure {
    /// Wraps the error of a request that was meant to do `action`.
    pub fn api(action: impl Into<String>) -> impl FnOnce(kube::Error) -> Self {
        move |source| Self::Api { action: action.into(), source: Box::new(source) }
    }

    /// Whether the API server refused a request because the operator lacks the right.
    pub fn is_forbidden(&self) -> bool {
        matches!(self, Self::Api { source, .. } if matches!(&**source, kube::Error::Api(status) if status.is_forbidden()))
    }

    /// The cause in one word, for a condition.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Invalid(_) => "InvalidSpec",
            Self::Unreadable(_) => "Unreadable",
            Self::Anchor(_) => "AnchorUnusable",
            Self::Invitation(_) => "InvitationUnusable",
            Self::NameTaken(_) => "NameTaken",
            Self::Leftover(_) => "AwaitingDeletion",
            Self::Api { .. } => "RequestFailed",
        }
    }
}

fn describe(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

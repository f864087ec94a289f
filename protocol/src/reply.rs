//! How a node answers a command or a query.

use std::fmt;

use bytes::Bytes;
use hydra_ndn::tlv::DecodeError;

use crate::chunk::ChunkRef;
use crate::names::BadName;
use crate::signed::Statement;

/// The largest body that travels inside the reply's own packet, beside the longest name and certificate.
pub const MAX_INLINE_BODY: usize = 5000;

hydra_ndn::tlv_enum! {
    /// The status codes of the Hydra paper's Table 1.
    pub enum Status {
        /// The command is queued. Ask again.
        StandBy = 100,
        /// The command is in progress. Ask again.
        Fetching = 101,
        /// The command succeeded.
        Ok = 200,
        /// The name is not valid, is reserved or is taken.
        BadName = 400,
        /// The command is malformed or breaks a limit.
        BadRequest = 401,
        /// The signature or the certificate is missing, wrong, expired, revoked or replayed.
        Unauthenticated = 402,
        /// The signer may not do this.
        Unauthorized = 403,
        /// There is no such file or version.
        NotFound = 404,
        /// The node knows no such command id.
        NoCommand = 405,
        /// There is not enough space, or a quota has been reached.
        ResourceLimit = 500,
        /// The node is busy; try again shortly.
        TrafficOverload = 501,
        /// Too few nodes can be reached.
        NodeDisconnect = 502,
        /// Anything else, such as a disk that fails.
        UnknownError = 503,
    }
}

impl Status {
    /// A refusal with this status.
    pub fn because(self, reason: impl fmt::Display) -> Refusal {
        Refusal { status: self, reason: reason.to_string() }
    }
}

/// The paper's spelling, such as `BAD_NAME`.
impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, letter) in format!("{self:?}").char_indices() {
            let gap = if index > 0 && letter.is_ascii_uppercase() { "_" } else { "" };
            write!(f, "{gap}{}", letter.to_ascii_uppercase())?;
        }
        Ok(())
    }
}

/// A status other than OK, and the reason in words for a person.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{reason} ({status})")]
pub struct Refusal {
    /// The code that programs branch on.
    pub status: Status,
    /// The explanation for a person. Its wording may change between releases.
    pub reason: String,
}

/// Older clients cannot decode a new status code. So an unknown request is refused with BAD_REQUEST, and the
/// reason begins with this text.
const UNSUPPORTED: &str = "unsupported: ";

impl Refusal {
    /// The refusal for a request that this release does not know. `who` names the node or NOC that refuses.
    pub fn unsupported(who: impl fmt::Display, what: impl fmt::Display) -> Self {
        let release = env!("CARGO_PKG_VERSION");
        Status::BadRequest
            .because(format_args!("{UNSUPPORTED}{who} runs release {release}, which has no {what}"))
    }

    /// Whether the other side's release does not know the request.
    pub fn is_unsupported(&self) -> bool {
        self.status == Status::BadRequest && self.reason.starts_with(UNSUPPORTED)
    }
}

impl From<DecodeError> for Refusal {
    fn from(cause: DecodeError) -> Self {
        Status::BadRequest.because(format_args!("the request is malformed: {cause}"))
    }
}

impl From<BadName> for Refusal {
    fn from(cause: BadName) -> Self {
        Status::BadName.because(cause)
    }
}

hydra_ndn::tlv_struct! {
    /// A node's signed answer. The packet has the Interest's name, so it cannot be replayed for another
    /// Interest.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Reply {
        /// The outcome of the request.
        128 => pub status: Status,
        /// The explanation for any status other than OK.
        129 => pub reason: Option<String>,
        /// The result, if it is at most [`MAX_INLINE_BODY`] bytes.
        130 => pub body: Option<Bytes>,
        /// A larger result, which the node serves for a while as a segmented chunk.
        131 => pub body_chunk: Option<ChunkRef>,
    }
}

impl Statement for Reply {
    const TYPE: u32 = 132;
}

impl From<Refusal> for Reply {
    fn from(Refusal { status, mut reason }: Refusal) -> Self {
        while reason.len() > MAX_INLINE_BODY {
            reason.pop();
        }
        Self { status, reason: Some(reason), body: None, body_chunk: None }
    }
}

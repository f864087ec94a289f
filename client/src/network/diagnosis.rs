//! Finding out why a node did not answer in time.
//!
//! A timeout alone says little. The request may have waited behind a transfer on a slow link, or the node may be
//! short of processor time, and then the way through forwarders would be no better. So a direct face counts as
//! broken only if it brings nothing while the node answers through forwarders.

use std::future::pending;
use std::time::Duration;

use hydra_ndn::face::Dialer;
use hydra_ndn::{Face, Name};
use tokio::time::sleep;

use super::probe::Probe;

/// A direct face that has brought a packet this recently is in working order.
const RECENT: Duration = Duration::from_millis(1500);
/// How much later than the forwarder a direct face may answer. A node that resumes answers both almost at once.
const ALLOWED_LAG: Duration = Duration::from_millis(500);

/// The cause of a timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Diagnosis {
    /// The node can be heard on the same face, so it or the link is only slow.
    Slow,
    /// The node answers through forwarders, and not on its direct face.
    BrokenDirectFace,
    /// The node does not answer at all.
    Silent,
}

impl Diagnosis {
    /// Explains a timeout on the way through forwarders to the node whose prefix is `node`.
    pub async fn of_forwarder(face: &Face, node: &Name) -> Self {
        if Probe::AnyFace.send(face, node).await.is_ok() { Self::Slow } else { Self::Silent }
    }

    /// Explains a timeout on the direct face of the node whose prefix is `node`.
    pub async fn of_direct_face(face: &Face, forwarder: &Dialer, node: &Name) -> Self {
        let answered_through_forwarders = async {
            match forwarder.face().await {
                Ok(other) if Probe::AnyFace.send(&other, node).await.is_ok() => sleep(ALLOWED_LAG).await,
                _ => pending().await,
            }
        };
        let if_quiet = tokio::select! {
            biased;
            answer = Probe::AnyFace.send(face, node) => if answer.is_ok() { Self::Slow } else { Self::Silent },
            () = answered_through_forwarders => Self::BrokenDirectFace,
        };
        // The probe may be waiting behind the same transfer as the request did.
        if face.quiet_time() < RECENT { Self::Slow } else { if_quiet }
    }
}

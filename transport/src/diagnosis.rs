//! Finding out why a node did not answer in time.
//!
//! A timeout alone does not show the cause. The request may have waited behind a transfer on a slow link, or
//! the node may be short of processor time. In those cases the path through forwarders would be no better. So
//! an open direct face counts as broken only if it receives nothing while the node answers through
//! forwarders.

use std::future::pending;
use std::time::Duration;

use hydra_ndn::face::{Dialer, ExpressError};
use hydra_ndn::packet::NackReason;
use hydra_ndn::{Face, Name};
use tokio::time::sleep;

use crate::probe::Probe;

/// A direct face that has received a packet within this time counts as working.
const RECENT: Duration = Duration::from_millis(1500);
/// How much later than the forwarder a direct face may answer. A node that was paused answers on both paths
/// almost at the same time.
const ALLOWED_LAG: Duration = Duration::from_millis(500);

/// The cause of a timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Diagnosis {
    /// The node answers on the same face, so the node or the link is only slow.
    Slow,
    /// The direct face is lost, or the node answers through forwarders but not on the direct face.
    BrokenDirectFace,
    /// The node does not answer at all.
    Silent,
}

impl Diagnosis {
    /// Diagnoses a timeout on the path through forwarders. `node` is the node's prefix.
    pub async fn of_forwarder(face: &Face, node: &Name) -> Self {
        let is_answered = async || Probe::AnyFace.send(face, node).await.is_ok();
        // This path may lose a packet, so one unanswered probe proves nothing.
        if is_answered().await || is_answered().await { Self::Slow } else { Self::Silent }
    }

    /// Diagnoses a timeout on a direct face. `node` is the node's prefix.
    pub async fn of_direct_face(face: &Face, forwarder: &Dialer, node: &Name) -> Self {
        let answered_through_forwarders = async {
            match forwarder.face().await {
                Ok(other) if Probe::AnyFace.send(&other, node).await.is_ok() => sleep(ALLOWED_LAG).await,
                _ => pending().await,
            }
        };
        let if_quiet = tokio::select! {
            biased;
            answer = Probe::AnyFace.send(face, node) => match answer {
                Ok(()) => return Self::Slow,
                Err(cause) if shows_lost_face(cause) => return Self::BrokenDirectFace,
                Err(_) => Self::Silent,
            },
            () = answered_through_forwarders => Self::BrokenDirectFace,
        };
        // The probe may be waiting behind the same transfer as the request did.
        if face.quiet_time() < RECENT { Self::Slow } else { if_quiet }
    }
}

/// Whether this failure alone shows that a direct face no longer leads to the node. NoRoute means that the
/// connection leads to another node, which does not relay.
pub(crate) fn shows_lost_face(cause: ExpressError) -> bool {
    matches!(cause, ExpressError::Closed | ExpressError::Nack(NackReason::NoRoute))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use hydra_ndn::face::{Request, Stream};

    use super::*;

    /// A face whose far end hands each Interest to `handle`.
    fn face_to(mut handle: impl FnMut(Request) + Send + 'static) -> Face {
        let (near, far) = tokio::net::UnixStream::pair().unwrap();
        let (far, mut requests) = Face::new(Stream::unix(far));
        tokio::spawn(async move {
            while let Some(request) = requests.recv().await {
                handle(request);
            }
            drop(far);
        });
        Face::new(Stream::unix(near)).0
    }

    /// The diagnosis of a direct face when no forwarder can be reached.
    async fn of_lone_face(face: Face) -> Diagnosis {
        Diagnosis::of_direct_face(&face, &Dialer::new(Vec::new(), Arc::new(drop)), &Name::root()).await
    }

    #[tokio::test]
    async fn direct_face_that_is_lost_during_the_probe_is_broken() {
        let closing = face_to(|request| request.face().close());
        assert_eq!(of_lone_face(closing).await, Diagnosis::BrokenDirectFace);
        let to_another_node = face_to(|request| request.nack(NackReason::NoRoute));
        assert_eq!(of_lone_face(to_another_node).await, Diagnosis::BrokenDirectFace);
    }

    #[tokio::test]
    async fn direct_face_is_not_blamed_when_the_node_answers_on_neither_path() {
        assert_eq!(of_lone_face(face_to(drop)).await, Diagnosis::Silent);
    }

    #[tokio::test]
    async fn one_lost_probe_does_not_make_a_node_silent() {
        let mut has_lost_one = false;
        let lossy = face_to(move |request| {
            if std::mem::replace(&mut has_lost_one, true) {
                request.nack(NackReason::Unspecified);
            }
        });
        assert_eq!(Diagnosis::of_forwarder(&lossy, &Name::root()).await, Diagnosis::Slow);
    }
}

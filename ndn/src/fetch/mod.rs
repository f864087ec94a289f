//! Fetching segmented objects with congestion control and retransmission.

mod driver;
mod pipeline;
mod segments;
mod window;

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use driver::{Driver, INDEX_BITS, Job};
use tokio::sync::{mpsc, oneshot};

pub use pipeline::{Pipeline, Step};
pub use segments::{SEGMENT_LEN, WHOLE, latest, segment, segment_count, serve, serve_latest};

use crate::face::ExpressError;
use crate::{Data, Face, Interest};

/// The lifetime of each Interest. It is longer than any retransmission timeout, and short enough that a
/// forwarder soon forgets an unanswered Interest.
const LIFETIME: Duration = Duration::from_millis(2500);

/// Why an object did not arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FetchError {
    /// A segment was not answered, even after retransmissions.
    #[error(transparent)]
    Unanswered(#[from] ExpressError),
    /// The segments do not add up to the size that was expected or is allowed.
    #[error("the object has the wrong size")]
    WrongSize,
}

/// Fetches any number of objects over one path, under one congestion window. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Fetcher {
    face: Face,
    next_hop: Option<u64>,
    jobs: mpsc::Sender<Job>,
}

impl Fetcher {
    /// A fetcher over `face`. If `next_hop` is given, the forwarder sends every Interest on that face.
    pub fn new(face: Face, next_hop: Option<u64>) -> Self {
        let (jobs, incoming) = mpsc::channel(1024);
        tokio::spawn(Driver::run(face.clone(), next_hop, incoming));
        Self { face, next_hop, jobs }
    }

    /// Whether this fetcher runs over that path.
    pub fn uses(&self, face: &Face, next_hop: Option<u64>) -> bool {
        self.face == *face && self.next_hop == next_hop
    }

    /// Fetches an object of `len` bytes from a producer that answers with [`serve`]. `template` gives the
    /// object's name without a segment number, and any forwarding hint. On a wide face the object may arrive
    /// in one packet, and the result then shares the receive buffer.
    pub async fn object(&self, template: Interest, len: usize) -> Result<Bytes, FetchError> {
        let object = match &self.run(template, 0..segment_count(len), true).await?[..] {
            [whole] if len > SEGMENT_LEN => whole.content().clone(),
            segments => concatenate(segments),
        };
        if object.len() == len { Ok(object) } else { Err(FetchError::WrongSize) }
    }

    /// Fetches a range of segments, and returns them in order.
    pub async fn segments(&self, template: Interest, range: Range<u64>) -> Result<Vec<Data>, FetchError> {
        self.run(template, range, false).await
    }

    async fn run(
        &self,
        template: Interest,
        range: Range<u64>,
        is_object: bool,
    ) -> Result<Vec<Data>, FetchError> {
        if !(1..1 << INDEX_BITS).contains(&range.end.saturating_sub(range.start)) {
            return Err(FetchError::WrongSize);
        }
        let (done, result) = oneshot::channel();
        let job = Job { template: template.lasting(LIFETIME), range, is_object, done };
        self.jobs.send(job).await.map_err(|_| ExpressError::Closed)?;
        result.await.map_err(|_| ExpressError::Closed)?
    }
}

fn concatenate(segments: &[Data]) -> Bytes {
    let mut object = Vec::with_capacity(segments.iter().map(|data| data.content().len()).sum());
    segments.iter().for_each(|data| object.extend_from_slice(data.content()));
    object.into()
}

//! Asking one holder for one chunk, in a way that only that holder can answer.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_ndn::Interest;
use hydra_ndn::face::ExpressError;
use hydra_ndn::fetch::FetchError;
use hydra_ndn::packet::NackReason;
use hydra_protocol::NodeName;
use hydra_protocol::chunk::{Chunk, ChunkRef};
use hydra_protocol::proof::Challenge;
use hydra_transport::{Network, Peer};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::Progress;
use crate::client::REQUEST_TIMEOUT;

const MAX_BYTES_IN_FLIGHT: usize = 32 << 20;
/// A holder counts as down once its requests have gone unanswered for this long.
const SILENCE_LIMIT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(250);
/// A holder that is down is not asked again for this long, so that each of many versions need not wait for it.
const STAYS_DOWN: Duration = Duration::from_secs(60);

/// Why a holder did not supply a chunk.
pub(super) enum NotSupplied {
    Down(ExpressError),
    Lacking,
    WrongBytes,
}

/// What all checks of one call share.
pub(super) struct Challenger {
    network: Arc<Network>,
    progress: Progress,
    bytes_in_flight: Semaphore,
    down: Mutex<HashMap<NodeName, (Instant, ExpressError)>>,
}

impl Challenger {
    pub fn new(network: Arc<Network>, progress: Progress) -> Self {
        Self {
            network,
            progress,
            bytes_in_flight: Semaphore::new(MAX_BYTES_IN_FLIGHT),
            down: Mutex::default(),
        }
    }

    pub async fn ask(&self, holder: &Peer, wanted: ChunkRef) -> Result<Chunk, NotSupplied> {
        self.check_is_up(holder)?;
        let _room = self.bytes_in_flight.acquire_many(wanted.len).await;
        self.network.pacer().admit(wanted.len.into()).await;
        let mut first_failure = None;
        loop {
            self.check_is_up(holder)?;
            let name = Challenge::new_name(self.network.names(), holder.name(), wanted.id);
            let cause =
                match holder.slow_object(Interest::new(name), wanted.len as usize, REQUEST_TIMEOUT).await {
                    Ok(bytes) => {
                        self.progress.advance(wanted.len.into());
                        return Chunk::verify(wanted, bytes).ok_or(NotSupplied::WrongBytes);
                    }
                    Err(FetchError::WrongSize) => return Err(NotSupplied::WrongBytes),
                    Err(FetchError::Unanswered(ExpressError::Nack(NackReason::Unspecified))) => {
                        return Err(NotSupplied::Lacking);
                    }
                    Err(FetchError::Unanswered(cause)) => cause,
                };
            if first_failure.get_or_insert_with(Instant::now).elapsed() >= SILENCE_LIMIT {
                self.down.lock().insert(holder.name().clone(), (Instant::now(), cause));
                return Err(NotSupplied::Down(cause));
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    fn check_is_up(&self, holder: &Peer) -> Result<(), NotSupplied> {
        match self.down.lock().get(holder.name()) {
            Some((since, cause)) if since.elapsed() < STAYS_DOWN => Err(NotSupplied::Down(*cause)),
            _ => Ok(()),
        }
    }
}

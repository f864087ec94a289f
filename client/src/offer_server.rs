//! Serving the chunks that this client has offered.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use hydra_ndn::Name;
use hydra_ndn::face::Requests;
use hydra_ndn::fetch;
use hydra_protocol::Names;
use hydra_protocol::chunk::Chunk;
use hydra_protocol::command::UploadId;
use hydra_protocol::names::Service;
use hydra_transport::Serve;
use parking_lot::Mutex;

/// The open offers of all of a client's uploads.
pub(crate) struct OfferServer {
    names: Names,
    /// The client's routable prefix, which a node puts before the names that it asks for. It may be empty.
    source: Name,
    offers: Mutex<HashMap<(UploadId, u64), OpenOffer>>,
}

struct OpenOffer {
    chunks: Arc<[Chunk]>,
    sent_bytes: Arc<AtomicU64>,
}

/// Keeps one offer served until it is dropped.
pub(crate) struct OfferGuard<'a>(&'a OfferServer, (UploadId, u64));

impl OfferServer {
    pub fn new(names: Names, source: Name) -> Self {
        Self { names, source, offers: Mutex::default() }
    }

    /// Answers a connection's Interests from these offers.
    pub fn server(self: &Arc<Self>) -> Serve {
        let server = self.clone();
        Arc::new(move |requests| drop(tokio::spawn(server.clone().answer(requests))))
    }

    pub fn serve(
        &self,
        upload: UploadId,
        number: u64,
        chunks: Arc<[Chunk]>,
        sent_bytes: Arc<AtomicU64>,
    ) -> OfferGuard<'_> {
        self.offers.lock().insert((upload, number), OpenOffer { chunks, sent_bytes });
        OfferGuard(self, (upload, number))
    }

    async fn answer(self: Arc<Self>, mut requests: Requests) {
        while let Some(request) = requests.recv().await {
            let (chunk, sent_bytes) = self.find(&request.interest.name).unzip();
            let sent = fetch::serve(request, chunk.as_ref()) as u64;
            sent_bytes.inspect(|total| _ = total.fetch_add(sent, Ordering::Relaxed));
        }
    }

    /// Finds an offered chunk, and the counter of bytes sent for its upload.
    fn find(&self, name: &Name) -> Option<(Bytes, Arc<AtomicU64>)> {
        let Ok(Service::Upload(wanted)) = self.names.parse(None, &name.strip_prefix(&self.source)?)? else {
            return None;
        };
        let offers = self.offers.lock();
        let offer = offers.get(&(wanted.upload, wanted.offer))?;
        let bytes = offer.chunks.get(usize::try_from(wanted.index).ok()?)?.bytes();
        Some((bytes.clone(), offer.sent_bytes.clone()))
    }
}

impl Drop for OfferGuard<'_> {
    fn drop(&mut self) {
        self.0.offers.lock().remove(&self.1);
    }
}

//! Serving the chunks that this client has offered.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hydra_ndn::Name;
use hydra_ndn::face::Requests;
use hydra_ndn::fetch::{self, SEGMENT_LEN};
use hydra_ndn::packet::{Frame, NackReason};
use hydra_ndn::tlv::types;
use hydra_protocol::Names;
use hydra_protocol::chunk::Chunk;
use hydra_protocol::command::UploadId;
use hydra_protocol::names::Service;
use parking_lot::Mutex;

use crate::network::Serve;

/// The open offers of all of a client's uploads.
pub(crate) struct Offered {
    names: Names,
    /// What a node puts before the names that it asks for.
    source: Name,
    offers: Mutex<HashMap<(UploadId, u64), Entry>>,
}

struct Entry {
    chunks: Arc<[Chunk]>,
    sent_bytes: Arc<AtomicU64>,
}

/// Keeps one offer served until it is dropped.
pub(super) struct Serving<'a>(&'a Offered, (UploadId, u64));

impl Offered {
    pub fn new(names: Names, source: Name) -> Self {
        Self { names, source, offers: Mutex::default() }
    }

    /// Answers a connection's Interests from these offers.
    pub fn server(self: &Arc<Self>) -> Serve {
        let offered = self.clone();
        Arc::new(move |requests| drop(tokio::spawn(offered.clone().answer(requests))))
    }

    pub(super) fn serve(
        &self,
        upload: UploadId,
        number: u64,
        chunks: Arc<[Chunk]>,
        sent_bytes: Arc<AtomicU64>,
    ) -> Serving<'_> {
        self.offers.lock().insert((upload, number), Entry { chunks, sent_bytes });
        Serving(self, (upload, number))
    }

    async fn answer(self: Arc<Self>, mut requests: Requests) {
        while let Some(request) = requests.recv().await {
            match self.segment(&request.interest.name) {
                Some(frame) => request.reply(frame),
                None => request.nack(NackReason::Unspecified),
            }
        }
    }

    fn segment(&self, name: &Name) -> Option<Frame> {
        let Ok(Service::Upload(wanted)) = self.names.parse(None, &name.strip_prefix(&self.source)?)? else {
            return None;
        };
        let offers = self.offers.lock();
        let entry = offers.get(&(wanted.upload, wanted.offer))?;
        let bytes = entry.chunks.get(usize::try_from(wanted.index).ok()?)?.bytes();
        let segment = fetch::segment(name, bytes)?;
        let start = name.last()?.number(types::SEGMENT)? as usize * SEGMENT_LEN;
        entry.sent_bytes.fetch_add((bytes.len() - start).min(SEGMENT_LEN) as u64, Ordering::Relaxed);
        Some(segment.unsigned())
    }
}

impl Drop for Serving<'_> {
    fn drop(&mut self) {
        self.0.offers.lock().remove(&self.1);
    }
}

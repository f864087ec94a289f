//! Status datasets: the tables as segmented objects.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{encode_response, malformed, refusal};
use crate::fetch::{SEGMENT_LEN, serve_latest};
use crate::forwarder::router::Router;
use crate::mgmt::{
    CacheInfo, ControlResponse, FACE_QUERY_FILTER, FaceFilter, FaceList, FaceStatus, GeneralStatus,
};
use crate::packet::ContentType;
use crate::security::DigestSigner;
use crate::time::UnixTime;
use crate::tlv::{Reader, Value, types};
use crate::{Data, Interest, Name};

/// As in NFD, whoever asks again within this time gets the same version.
const HELD_FOR: Duration = Duration::from_secs(1);
const MAX_HELD: usize = 32;

#[derive(Debug)]
struct Version {
    prefix: Name,
    number: u64,
    made: Instant,
    content: Bytes,
}

#[derive(Debug)]
pub(super) struct Datasets {
    started: UnixTime,
    /// Newest first.
    held: VecDeque<Version>,
}

impl Datasets {
    pub fn new(started: UnixTime) -> Self {
        Self { started, held: VecDeque::new() }
    }

    /// Answers an Interest for a dataset or for a segment of one that is still held.
    pub fn answer(
        &mut self,
        router: &Router,
        now: Instant,
        wall: UnixTime,
        dataset: (&str, &str),
        interest: &Interest,
    ) -> Option<Data> {
        let name = &interest.name;
        let is_segment = name.last().is_some_and(|last| last.typ == types::SEGMENT);
        let is_current = |held: &Version| held.prefix == *name && now < held.made + HELD_FOR;
        if !is_segment && !self.held.iter().any(is_current) {
            match self.make(router, now, wall, dataset, name)? {
                Ok(content) => {
                    self.make_room();
                    self.held.push_front(Version {
                        prefix: name.clone(),
                        number: wall.0,
                        made: now,
                        content,
                    });
                }
                Err(refused) => {
                    let data = Data::builder(name.clone()).content_type(ContentType::NACK);
                    return Some(data.content(encode_response(&refused)).sign(&DigestSigner));
                }
            }
        }
        let segment =
            self.held.iter().find_map(|v| serve_latest(interest, &v.prefix, v.number, &v.content))?;
        Some(segment.freshness(HELD_FOR).sign(&DigestSigner))
    }

    /// Evicts the oldest dataset that fits in one segment, because nobody will ask for more of it. If there
    /// is none, it evicts the oldest.
    fn make_room(&mut self) {
        if self.held.len() >= MAX_HELD {
            let small = self.held.iter().rposition(|held| held.content.len() <= SEGMENT_LEN);
            self.held.remove(small.unwrap_or(self.held.len() - 1));
        }
    }

    /// Builds a dataset's current content. Returns `None` for `faces/events`, whose subscribers simply get no
    /// answer.
    fn make(
        &self,
        router: &Router,
        now: Instant,
        wall: UnixTime,
        dataset: (&str, &str),
        name: &Name,
    ) -> Option<Result<Bytes, Box<ControlResponse>>> {
        let faces = |filter: FaceFilter| {
            let all = router.faces.iter().map(|(id, face)| face.status(id));
            FaceList { faces: all.filter(|face| passes(face, &filter)).collect() }.to_value()
        };
        Some(Ok(match dataset {
            ("faces", "events") => return None,
            ("faces", "list") => faces(FaceFilter::default()),
            ("faces", "query") => return Some(read_filter(name).map(faces).ok_or_else(malformed)),
            // The listening sockets are not channels that can be managed.
            ("faces", "channels") => Bytes::new(),
            ("fib", "list") => router.rib.fib_list().to_value(),
            ("rib", "list") => router.rib.rib_list(now).to_value(),
            ("strategy-choice", "list") => router.choices.list().to_value(),
            ("cs", "info") => CacheInfo { cache: router.cache.status() }.to_value(),
            ("status", "general") => {
                let version = concat!(env!("CARGO_PKG_NAME"), " ", env!("CARGO_PKG_VERSION")).into();
                GeneralStatus { version, started: self.started, now: wall, ..router.status() }.to_value()
            }
            _ => return Some(Err(refusal(501, "this forwarder does not have that command"))),
        }))
    }
}

fn read_filter(name: &Name) -> Option<FaceFilter> {
    let element = Bytes::copy_from_slice(name.get(4)?.value);
    FaceFilter::decode_value(Reader::inside(FACE_QUERY_FILTER, element).ok()?.rest()).ok()
}

fn passes(face: &FaceStatus, filter: &FaceFilter) -> bool {
    let has_scheme = |scheme: &String| {
        [&face.uri, &face.local_uri].iter().any(|uri| uri.split("://").next() == Some(scheme))
    };
    filter.face_id.is_none_or(|id| id == face.face_id)
        && filter.scheme.as_ref().is_none_or(has_scheme)
        && filter.uri.as_ref().is_none_or(|uri| *uri == face.uri)
        && filter.local_uri.as_ref().is_none_or(|uri| *uri == face.local_uri)
        && filter.scope.is_none_or(|scope| scope == face.scope)
        && filter.persistency.is_none_or(|persistency| persistency == face.persistency)
        && filter.link_type.is_none_or(|link_type| link_type == face.link_type)
}

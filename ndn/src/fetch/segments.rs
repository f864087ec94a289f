//! Objects that are cut into segments: serving them, and fetching the latest version of one.

use std::time::Duration;

use bytes::Bytes;

use super::{FetchError, Fetcher};
use crate::face::Request;
use crate::packet::{DataBuilder, NackReason};
use crate::tlv::types;
use crate::{Data, Face, Interest, Name};

/// The content bytes in each segment except the last. It leaves room for a name, a signature and link fields.
pub const SEGMENT_LEN: usize = 8000;

/// The keyword that replaces the segment number to request a whole object in one packet, on a wide face.
pub const WHOLE: &str = "whole";

/// The most segments that [`latest`] fetches, which is 16 MB.
const MAX_LATEST_SEGMENTS: u64 = 2000;

/// How many segments an object of `len` bytes has. An empty one still has one.
pub fn segment_count(len: usize) -> u64 {
    len.div_ceil(SEGMENT_LEN).max(1) as u64
}

/// Builds the segment of `object` whose number ends `name`, without copying the content. Returns `None` if
/// there is no such segment.
pub fn segment(name: &Name, object: &Bytes) -> Option<DataBuilder> {
    let count = segment_count(object.len());
    let start = name.last()?.number(types::SEGMENT).filter(|number| *number < count)? as usize * SEGMENT_LEN;
    let content = object.slice(start..object.len().min(start + SEGMENT_LEN));
    Some(Data::builder(name.clone()).final_segment(count - 1).content(content))
}

/// Answers an Interest from [`Fetcher::object`] with unsigned Data. If there is no such object or segment, it
/// answers with a Nack, which no cache keeps. Returns how many bytes of `object` it sent.
///
/// The nearest forwarder is asked not to cache the Data, because the producer is right beside it and can
/// serve it again.
pub fn serve(request: Request, object: Option<&Bytes>) -> usize {
    let (name, is_wide) = (&request.interest.name, request.face().is_wide());
    let data = match name.last().is_some_and(|last| last.is_keyword(WHOLE)) {
        true if is_wide => object.map(|object| Data::builder(name.clone()).content(object.clone())),
        true => {
            request.nack(NackReason::NoRoute);
            return 0;
        }
        false => object.and_then(|object| segment(name, object)),
    };
    let len = data.as_ref().map_or(0, DataBuilder::content_len);
    match data {
        Some(data) if is_wide => request.reply(data.unsigned()),
        Some(data) => request.reply_uncached(data.unsigned()),
        None => request.nack(NackReason::Unspecified),
    }
    len
}

/// Answers an Interest of [`latest`] for `object`, which is published as `prefix/v=<version>`.
pub fn serve_latest(interest: &Interest, prefix: &Name, version: u64, object: &Bytes) -> Option<DataBuilder> {
    let versioned = prefix.version(version);
    if interest.name == *prefix && interest.can_be_prefix {
        return segment(&versioned.segment(0), object);
    }
    segment(&interest.name, object).filter(|_| interest.name.parent() == versioned)
}

/// Fetches the current version of a small object published as `prefix/v=<version>/seg=<n>`. If `next_hop` is
/// given, the forwarder sends the Interests on that face.
pub async fn latest(face: &Face, prefix: &Name, next_hop: Option<u64>) -> Result<Bytes, FetchError> {
    let discovery = Interest::new(prefix.clone()).prefix().fresh().lasting(Duration::from_secs(2));
    let found = face.express_via(discovery, next_hop).await?;
    let last = found.final_segment().filter(|last| *last < MAX_LATEST_SEGMENTS);
    if last == Some(0) {
        return Ok(Bytes::copy_from_slice(found.content()));
    }
    // The segments need not be fresh. NFD makes a dataset once, and it may go stale just after it was found.
    let template = Interest::new(found.name().parent());
    let fetcher = Fetcher::new(face.clone(), next_hop);
    // NFD states the last segment of a dataset only on that segment.
    let Some(last) = last else {
        let mut object = Vec::new();
        for number in 0..MAX_LATEST_SEGMENTS {
            let data = fetcher.segments(template.clone(), number..number + 1).await?.remove(0);
            object.extend_from_slice(data.content());
            if data.final_segment() == Some(number) {
                return Ok(object.into());
            }
        }
        return Err(FetchError::WrongSize);
    };
    Ok(super::concatenate(&fetcher.segments(template, 0..last + 1).await?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::face::Stream;

    #[tokio::test]
    async fn version_that_goes_stale_once_it_is_found_is_still_fetched() {
        let (near, far) = tokio::net::UnixStream::pair().unwrap();
        let ((face, _asked), (_far, mut requests)) =
            (Face::new(Stream::unix(near)), Face::new(Stream::unix(far)));
        let (prefix, object): (Name, _) = ("/a".parse().unwrap(), Bytes::from(vec![7; 20_000]));
        let (mut fetch, mut is_stale) = (std::pin::pin!(latest(&face, &prefix, None)), false);
        let fetched = loop {
            let request = tokio::select! {
                fetched = &mut fetch => break fetched,
                Some(request) = requests.recv() => request,
            };
            if std::mem::replace(&mut is_stale, true) && request.interest.must_be_fresh {
                request.nack(NackReason::Unspecified);
            } else {
                let data = serve_latest(&request.interest, &prefix, 1, &object).unwrap();
                request.reply(data.unsigned());
            }
        };
        assert_eq!(fetched, Ok(object));
    }
}

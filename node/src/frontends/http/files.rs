//! `GET` and `HEAD` of `/files/<name>`: conditions, ranges and headers, by RFC 9110.

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use headers::{
    AcceptRanges, ContentLength, ContentRange, ETag, HeaderMapExt, IfMatch, IfModifiedSince, IfNoneMatch,
    IfRange, IfUnmodifiedSince, LastModified,
};
use hydra_client::media_type;
use hydra_ndn::time::UnixTime;
use hydra_protocol::tree::Kind;
use hydra_protocol::{LongName, Refusal};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{Parameters, Problem, Serving, directory};
use crate::services::read::OpenFile;

/// Anyone may have written a stored file, so it must never act as a page of the dashboard's origin.
const NO_PAGE: &str = "sandbox; default-src 'none'";
/// Media types that a browser would run, or apply to a page.
const ACTIVE_TYPES: [&str; 6] = ["html", "xml", "script", "css", "wasm", "multipart"];

#[derive(serde::Deserialize)]
pub(super) struct Which {
    version: Option<u64>,
    from: Option<String>,
}

pub(super) async fn file(
    Serving(site): Serving,
    Parameters(Which { version, from }): Parameters<Which>,
    uri: Uri,
    method: Method,
    request: HeaderMap,
) -> Result<Response, Problem> {
    // A name inside a directory need not be UTF-8.
    let path: Vec<_> = percent_decode_str(uri.path().strip_prefix("/files").unwrap_or_default()).collect();
    let file = site.reader.open(&LongName::parse(&path).map_err(Refusal::from)?, version).await?;
    if file.item().kind == Kind::Directory {
        return Ok(directory::page(&file, from).await?.into_response());
    }
    file.expect_file()?;
    let (size, validators) = (file.item().size, Validators::of(&file));
    let mut headers = HeaderMap::new();
    headers.typed_insert(validators.tag.clone());
    headers.typed_insert(validators.modified);
    if let Some(status) = validators.unmet_condition(&request) {
        return Ok((status, headers).into_response());
    }
    let asked = request.get(header::RANGE).filter(|_| validators.allows_range(&request));
    let (status, range) = match asked.and_then(|range| byte_range(range.to_str().ok()?, size)) {
        None => (StatusCode::OK, 0..size),
        Some(range) if range.is_empty() => {
            headers.typed_insert(ContentRange::unsatisfied_bytes(size));
            return Ok((StatusCode::RANGE_NOT_SATISFIABLE, headers).into_response());
        }
        Some(range) => {
            headers.typed_insert(ContentRange::bytes(range.clone(), size).expect("the range is not empty"));
            (StatusCode::PARTIAL_CONTENT, range)
        }
    };
    headers.typed_insert(ContentLength(range.end - range.start));
    describe(&file, &mut headers);
    let body = match method {
        Method::HEAD => Body::empty(),
        _ => site.downloads.start(file, range).await?,
    };
    Ok((status, headers, body).into_response())
}

struct Validators {
    tag: ETag,
    modified: LastModified,
}

impl Validators {
    fn of(file: &OpenFile) -> Self {
        let tag = format!("\"{}\"", file.item().digest).parse().expect("hexadecimal digits are a tag");
        // The date comes from the publisher's clock, and HTTP allows no date in the future.
        let created = file.version.manifest.created.min(UnixTime::now());
        Self { tag, modified: (UNIX_EPOCH + Duration::from_secs(created.secs())).into() }
    }

    fn unmet_condition(&self, request: &HeaderMap) -> Option<StatusCode> {
        let is_expected = match (request.typed_get::<IfMatch>(), request.typed_get::<IfUnmodifiedSince>()) {
            (Some(tags), _) => tags.precondition_passes(&self.tag),
            (None, date) => date.is_none_or(|date| date.precondition_passes(self.modified.into())),
        };
        let is_news = match (request.typed_get::<IfNoneMatch>(), request.typed_get::<IfModifiedSince>()) {
            (Some(tags), _) => tags.precondition_passes(&self.tag),
            (None, date) => date.is_none_or(|date| date.is_modified(self.modified.into())),
        };
        match (is_expected, is_news) {
            (false, _) => Some(StatusCode::PRECONDITION_FAILED),
            (_, false) => Some(StatusCode::NOT_MODIFIED),
            _ => None,
        }
    }

    /// If the client is resuming a download of other content than this, it must be given the whole file.
    fn allows_range(&self, request: &HeaderMap) -> bool {
        match request.typed_try_get::<IfRange>() {
            Ok(None) => true,
            Ok(Some(known)) => !known.is_modified(Some(&self.tag), Some(&self.modified)),
            Err(_) => false,
        }
    }
}

/// What a `Range` header asks of `size` bytes: an empty range if that is none of them, and `None`
/// if the header is to be ignored, as a malformed one and one with several ranges are.
fn byte_range(header: &str, size: u64) -> Option<Range<u64>> {
    let (unit, range) = header.split_once('=')?;
    let (first, last) = range.trim().split_once('-').filter(|_| unit.eq_ignore_ascii_case("bytes"))?;
    let number = |text: &str| {
        (!text.is_empty() && text.bytes().all(|digit| digit.is_ascii_digit()))
            .then(|| text.parse().unwrap_or(u64::MAX))
    };
    match (first, last) {
        ("", count) => Some(size.saturating_sub(number(count)?)..size),
        (first, "") => Some(number(first)?..size),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..size.min(last.saturating_add(1)))
        }
    }
}

fn describe(file: &OpenFile, headers: &mut HeaderMap) {
    let (manifest, inner_name) = (&file.version.manifest, String::from_utf8_lossy(&file.item().name));
    let (base, media_type) = match inner_name.is_empty() {
        true => (manifest.name.base(), manifest.media_type.as_deref()),
        false => (&*inner_name, media_type::guess(Path::new(&*inner_name))),
    };
    let is_inert = |media_type: &&str| {
        let lower = media_type.to_ascii_lowercase();
        lower.contains('/') && !ACTIVE_TYPES.iter().any(|active| lower.contains(active))
    };
    let media_type = media_type.filter(is_inert).and_then(|text| text.parse().ok());
    headers.insert(
        header::CONTENT_TYPE,
        media_type.unwrap_or(HeaderValue::from_static("application/octet-stream")),
    );
    headers.typed_insert(AcceptRanges::bytes());
    // `curl -J` reads only the plain form of the name.
    let plain = base.replace(|c: char| !c.is_ascii_alphanumeric() && !" .-_+".contains(c), "_");
    let encoded = utf8_percent_encode(base, NON_ALPHANUMERIC);
    for (name, value) in [
        ("content-security-policy", NO_PAGE.to_owned()),
        ("content-disposition", format!("attachment; filename=\"{plain}\"; filename*=UTF-8''{encoded}")),
        ("repr-digest", format!("sha-256=:{}:", BASE64_STANDARD.encode(file.item().digest.0))),
        ("hydra-version", manifest.version.to_string()),
    ] {
        headers.insert(name, value.parse().expect("the value is printable ASCII"));
    }
}

#[cfg(test)]
mod tests {
    use super::byte_range;

    #[test]
    fn ranges_are_cut_to_the_file_and_malformed_ones_are_ignored() {
        for (header, expected) in [
            ("bytes=0-0", 0..1),
            ("bytes=90-", 90..100),
            ("BYTES=90-99999999999999999999999", 90..100),
            ("bytes=-10", 90..100),
            ("bytes=-1000", 0..100),
        ] {
            assert_eq!(byte_range(header, 100), Some(expected), "{header}");
        }
        for header in ["bytes=100-", "bytes=200-300", "bytes=-0"] {
            assert!(byte_range(header, 100).unwrap().is_empty(), "{header}");
        }
        for header in ["bytes=5-4", "bytes=-", "bytes=0-1,5-6", "bytes=+1-2", "lines=1-2", "1-2"] {
            assert_eq!(byte_range(header, 100), None, "{header}");
        }
    }
}

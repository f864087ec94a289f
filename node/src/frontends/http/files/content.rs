//! The bytes of one file, and the headers that describe them.

use std::path::Path;
use std::sync::Arc;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use headers::{AcceptRanges, ContentLength, ContentRange, HeaderMapExt};
use hydra_client::media_type;
use hydra_protocol::Refusal;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::conditions::Validators;
use super::range::Wanted;
use crate::frontends::http::Site;
use crate::frontends::http::place::Place;
use crate::services::read::OpenFile;

/// Anyone may have written a stored file, so it must never act as a page of the dashboard's origin.
const NO_PAGE: &str = "sandbox; default-src 'none'";
/// Media types that a browser would run, or apply to a page.
const ACTIVE_TYPES: [&str; 6] = ["html", "xml", "script", "css", "wasm", "multipart"];

pub(super) async fn answer(
    site: &Site,
    place: &Place,
    file: Arc<OpenFile>,
    request: &Parts,
) -> Result<Response, Refusal> {
    let (size, validators) = (file.item().size, Validators::of(&file, place));
    let mut headers = validators.headers(&request.headers);
    if let Some(status) = validators.unmet_condition(&request.headers) {
        return Ok((status, headers).into_response());
    }
    headers.typed_insert(AcceptRanges::bytes());
    // RFC 9110 has ranges only for GET, but DuckDB reads a whole file unless HEAD with a range gets 206.
    let wanted = match Wanted::of(&request.headers, size) {
        Wanted::Whole => Wanted::Whole,
        part if validators.allows_range(&request.headers, site, place).await => part,
        _ => Wanted::Whole,
    };
    let (status, range) = match wanted {
        Wanted::Whole => (StatusCode::OK, 0..size),
        Wanted::Part(range) => {
            headers.typed_insert(ContentRange::bytes(range.clone(), size).expect("the range is not empty"));
            (StatusCode::PARTIAL_CONTENT, range)
        }
        Wanted::Unsatisfiable => {
            headers.typed_insert(ContentRange::unsatisfied_bytes(size));
            return Ok((StatusCode::RANGE_NOT_SATISFIABLE, headers).into_response());
        }
    };
    headers.typed_insert(ContentLength(range.end - range.start));
    describe(&file, place, &mut headers);
    let body = match request.method {
        Method::HEAD => Body::empty(),
        _ => site.downloads.start(file, range).await?,
    };
    Ok((status, headers, body).into_response())
}

fn describe(file: &OpenFile, place: &Place, headers: &mut HeaderMap) {
    // A file that was reached through a link is saved under the link's name.
    let (manifest, base) = (&file.version.manifest, &*String::from_utf8_lossy(place.base()));
    let media_type = match manifest.is_directory() {
        true => media_type::guess(Path::new(base)),
        false => manifest.media_type.as_deref(),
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

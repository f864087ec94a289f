//! Conditional requests, by section 13 of RFC 9110.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::http::{HeaderMap, StatusCode, header};
use headers::{
    ETag, Header, HeaderMapExt, IfMatch, IfModifiedSince, IfNoneMatch, IfRange, IfUnmodifiedSince,
    LastModified,
};
use hydra_ndn::time::UnixTime;
use hydra_protocol::Status;

use crate::frontends::http::Site;
use crate::frontends::http::place::Place;
use crate::services::read::OpenFile;

/// A date is compared with the file's date in this many of the newest versions.
const MAX_VERSIONS_COMPARED: usize = 8;

pub(super) struct Validators {
    tag: ETag,
    /// HTTP allows no date in the future, so this is the present if `is_ahead`.
    modified: SystemTime,
    /// Whether the file's time is ahead of this node's clock. No date that a client has can then stand for it.
    is_ahead: bool,
    /// wget saves a folder's page as `index.html`, and then offers that copy's date for the real file of this name.
    is_named_like_page: bool,
}

impl Validators {
    pub fn of(file: &OpenFile, place: &Place) -> Self {
        let tag = format!("\"{}\"", file.item().digest).parse().expect("hexadecimal digits are a tag");
        let (secs, now_secs) = (file.modified().secs(), UnixTime::now().secs());
        let modified = UNIX_EPOCH + Duration::from_secs(secs.min(now_secs));
        Self { tag, modified, is_ahead: secs > now_secs, is_named_like_page: place.base() == b"index.html" }
    }

    pub fn headers(&self, request: &HeaderMap) -> HeaderMap {
        let mut headers = HeaderMap::new();
        headers.typed_insert(self.tag.clone());
        // Given the present in place of the real time, `wget -N` would keep a copy from this second.
        if !(self.is_ahead && request.contains_key(header::IF_MODIFIED_SINCE)) {
            headers.typed_insert(LastModified::from(self.modified));
        }
        headers
    }

    /// The status that takes the place of the file, if a condition other than `If-Range` is not met.
    pub fn unmet_condition(&self, request: &HeaderMap) -> Option<StatusCode> {
        let is_expected = match (request.typed_get::<IfMatch>(), request.typed_get::<IfUnmodifiedSince>()) {
            (Some(tags), _) => tags.precondition_passes(&self.tag),
            (None, date) => date.is_none_or(|date| date.precondition_passes(self.modified)),
        };
        let is_news = match (request.typed_get::<IfNoneMatch>(), request.typed_get::<IfModifiedSince>()) {
            (Some(tags), _) => tags.precondition_passes(&self.tag),
            (None, _) if self.is_ahead || self.is_named_like_page => true,
            (None, date) => date.is_none_or(|date| date.is_modified(self.modified)),
        };
        status_for(is_expected, is_news)
    }

    /// If the client is resuming a download of other content than this, it must be given the whole file.
    pub async fn allows_range(&self, request: &HeaderMap, site: &Site, place: &Place) -> bool {
        if let Ok(date) = LastModified::decode(&mut request.get_all(header::IF_RANGE).iter()) {
            return SystemTime::from(date) == self.modified
                && !self.is_ahead
                && self.is_date_strong(site, place).await;
        }
        match request.typed_try_get::<IfRange>() {
            Ok(known) => known.is_none_or(|known| !known.is_modified(Some(&self.tag), None)),
            Err(_) => false,
        }
    }

    /// Whether the date stands for this content alone. Two versions of a file can have the same second.
    async fn is_date_strong(&self, site: &Site, place: &Place) -> bool {
        let Ok(name) = place.name() else { return false };
        let Ok(file) = site.reader.open(&name, place.version).await else { return false };
        let Ok(labels) = site.names.versions(&file.version.key.name) else { return false };
        for label in labels.into_iter().take(MAX_VERSIONS_COMPARED) {
            let is_confusable = match site.reader.open(&name, Some(label)).await {
                Ok(other) => {
                    let other = Self::of(&other, place);
                    other.modified == self.modified && other.tag != self.tag
                }
                Err(refusal) => !matches!(refusal.status, Status::NotFound | Status::Unauthorized),
            };
            if is_confusable {
                return false;
            }
        }
        true
    }
}

/// Like [`Validators::unmet_condition`], for a folder. It has no tag and no date, so only `*` matches it.
pub(super) fn unmet_by_folder(request: &HeaderMap) -> Option<StatusCode> {
    let is_expected = request.typed_get::<IfMatch>().is_none_or(|tags| tags.is_any());
    status_for(is_expected, request.typed_get::<IfNoneMatch>() != Some(IfNoneMatch::any()))
}

fn status_for(is_expected: bool, is_news: bool) -> Option<StatusCode> {
    match (is_expected, is_news) {
        (false, _) => Some(StatusCode::PRECONDITION_FAILED),
        (_, false) => Some(StatusCode::NOT_MODIFIED),
        _ => None,
    }
}

//! One answer for two kinds of wget: a script that reads a folder's JSON, and `wget -r`, which needs links.
//!
//! Their requests are the same. wget looks for links in whatever is labelled as HTML, and a script that reads wget's
//! output never sees the label. So the answer is the JSON, labelled as HTML, with the page in one more field.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::Value;

use super::markup;

/// `listing` with the HTML of `page` in its field `page`.
pub(super) fn json_with_page(listing: &Value, page: Body) -> Response {
    // No name in the listing may pass for a tag.
    let fields = listing.to_string().replace('<', "\\u003c");
    let opening = format!("{},\"page\":\"", &fields[..fields.len() - 1]);
    let pieces = stream::iter([Ok(Bytes::from(opening))])
        .chain(page.into_data_stream().map_ok(|html| without_json_escapes(&html)))
        .chain(stream::iter([Ok(Bytes::from_static(b"\"}"))]));
    (markup::headers(), Body::from_stream(pieces)).into_response()
}

/// The same HTML in a form that a JSON string can hold as it is, because wget would not undo JSON's escapes. A page's
/// text has no quotes of either kind, so every quote is around an attribute.
fn without_json_escapes(html: &[u8]) -> Bytes {
    let mut plain = Vec::with_capacity(html.len());
    for &byte in html {
        match byte {
            b'"' => plain.push(b'\''),
            b'\\' => plain.extend_from_slice(b"&#92;"),
            ..b' ' => plain.push(b' '),
            _ => plain.push(byte),
        }
    }
    plain.into()
}

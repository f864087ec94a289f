//! A directory under `/files/`, as pages of JSON.

use axum::Json;
use hydra_protocol::tree::Item;
use hydra_protocol::{Refusal, Status};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde_json::{Value, json};

use crate::services::read::OpenFile;

const PAGE_ENTRIES: usize = 1000;

/// `from` is the `next` of the page before: a name in hexadecimal, since it need not be text.
pub(super) async fn page(directory: &OpenFile, from: Option<String>) -> Result<Json<Value>, Refusal> {
    let from = hex::decode(from.unwrap_or_default());
    let from =
        from.map_err(|_| Status::BadRequest.because("from must be the \"next\" of the page before"))?;
    let mut items = directory.entries(from.into(), PAGE_ENTRIES + 1).await?;
    let next = items.drain(PAGE_ENTRIES.min(items.len())..).next().map(|item| hex::encode(item.name));
    let entries: Vec<_> = items.iter().map(entry).collect();
    Ok(Json(json!({"version": directory.version.manifest.version, "entries": entries, "next": next})))
}

fn entry(item: &Item) -> Value {
    const ESCAPED: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
    let mut entry = json!(item);
    entry["href"] = percent_encode(&item.name, ESCAPED).to_string().into();
    entry
}

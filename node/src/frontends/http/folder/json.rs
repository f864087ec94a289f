//! A folder as pages of JSON.

use hydra_protocol::Refusal;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use serde_json::{Value, json};

use super::listing::{Batch, Folder, Position};
use super::row::{Leads, Row, Source};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

pub(in crate::frontends::http) async fn json_page(
    folder: &Folder,
    from: Position,
    limit: usize,
) -> Result<Value, Refusal> {
    let Batch { rows, next } = folder.batch(from, limit).await?;
    let manifest = folder.directory().map(|directory| &directory.version.manifest);
    Ok(json!({
        "directory": manifest.map(|manifest| &manifest.name),
        "version": manifest.map(|manifest| manifest.version),
        "entries": rows.iter().map(entry).collect::<Vec<_>>(),
        "next": next.map(|next| next.to_string()),
    }))
}

/// The fields that `hydra ls --json` has too mean the same as there.
fn entry(row: &Row) -> Value {
    let name = String::from_utf8_lossy(&row.name);
    let mut entry = match &row.source {
        Source::Prefix => json!({"name": name, "kind": "prefix"}),
        Source::Published(file) => json!({
            "name": name,
            "kind": if file.directory { "directory" } else { "file" },
            "size": file.size,
            "sha256": file.sha256,
            "version": file.version,
            "encrypted": file.encrypted,
            "published": file,
        }),
        Source::Entry(item) => json!(item),
    };
    entry["href"] = percent_encode(&row.name, ESCAPED).to_string().into();
    if row.link_target().is_some() {
        entry["leads_to"] = match &row.leads {
            Leads::ToFile => json!({"kind": "file", "size": row.size}),
            Leads::ToFolder => json!({"kind": "directory", "size": row.size}),
            Leads::Back => json!({"kind": "loop"}),
            Leads::Nowhere(reason) => json!({"kind": "nothing", "error": reason}),
        };
    }
    entry
}

//! Adding up what is stored under each name, for `hydra du`.

use std::sync::Arc;

use hydra_ndn::time::UnixTime;
use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::usage::{NameUsage, Usage, UsagePage};
use hydra_protocol::{FileName, Namespace};

use crate::decide::trash::kept_until;
use crate::decide::view::{EntryState, Selection, Start, View, ViewError};

/// A page ends at the next name once its entries would take about this many bytes to list.
const PAGE_BYTES: usize = 128 << 10;
/// What a name's counts take on a page.
const COUNTS_BYTES: usize = 64;

/// One page of the names under `prefix` that come after `after`.
pub(crate) fn page(
    view: &impl View,
    prefix: &Namespace,
    after: Option<&FileName>,
) -> Result<UsagePage, ViewError> {
    let (mut page, mut bytes) = (UsagePage::default(), 0);
    let mut entries: Vec<Arc<VersionEntry>> = Vec::new();
    for entry in view.scan_under(Selection::All, prefix, Start::of_listing(prefix, after)) {
        let entry = entry?;
        if let Some(last) =
            entries.last().filter(|last| last.key.name != entry.key.name && bytes >= PAGE_BYTES)
        {
            page.next = Some(last.key.name.clone());
            break;
        }
        bytes += entry.key.name.as_str().len() + COUNTS_BYTES;
        entries.push(entry);
    }
    page.names = entries.chunk_by(|a, b| a.key.name == b.key.name).filter_map(add_up).collect();
    Ok(page)
}

/// The sum over one name's entries, or `None` if they are all tombstones.
fn add_up(entries: &[Arc<VersionEntry>]) -> Option<NameUsage> {
    // What is overdue in the trash is left out, as it is from the listing of the trash.
    let now = UnixTime::now();
    let versions = || {
        entries
            .iter()
            .filter_map(|entry| entry.published().or_else(|| kept_until(entry, now).and(entry.version())))
    };
    let mut usage = Usage::default();
    for version in versions() {
        let (count, bytes) = match version.is_in_trash() {
            true => (&mut usage.trash_versions, &mut usage.trash_bytes),
            false => (&mut usage.versions, &mut usage.bytes),
        };
        (*count, *bytes) = (*count + 1, bytes.saturating_add(version.facts.size));
    }
    if let Some(current) =
        entries.iter().filter_map(|entry| entry.published()).max_by_key(|version| version.precedence())
    {
        (usage.names, usage.current_bytes) = (1, current.facts.size);
    }
    let newest = versions().map(|version| version.facts.version).max()?;
    Some(NameUsage { name: entries[0].key.name.clone(), usage, newest })
}

//! Listing a directory.

use bytes::Bytes;
use hydra_protocol::names::long;
use hydra_protocol::tree::{Cursor, MAX_DEPTH};

use super::Opened;
use crate::Error;

/// Each time that this many entries have been listed, the pages that follow are requested.
const ENTRIES_BETWEEN_READ_AHEADS: u64 = 512;
const READ_AHEAD_BYTES: u64 = 1 << 20;
/// If the entries take more of the table than this on average, most of it belongs to the folders below them, and
/// would be read ahead in vain.
const MAX_TABLE_BYTES_PER_ENTRY: u64 = 1024;

/// The entries of a directory, in the order of their names' bytes.
pub struct Entries {
    directory: Opened,
    cursor: Cursor,
    listed: u64,
}

impl Opened {
    /// Lists a directory's entries. A file or a link has none.
    pub fn entries(&self) -> Entries {
        Entries { directory: self.clone(), cursor: Cursor::entries(&self.member, Bytes::new()), listed: 0 }
    }
}

impl Entries {
    /// The next entry, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Opened>, Error> {
        let Opened { version, path, member, .. } = &self.directory;
        let Some(entry) = self.cursor.next_dated(&version.reader).await? else { return Ok(None) };
        if path.len() > MAX_DEPTH {
            return Err(Error::TooDeep(long::display(&path[..1]).into()));
        }
        self.listed += 1;
        let (table, reached) = (member.table(), entry.member.table().end);
        if self.listed.is_multiple_of(ENTRIES_BETWEEN_READ_AHEADS)
            && (reached - table.start) / self.listed <= MAX_TABLE_BYTES_PER_ENTRY
        {
            version.reader.start_pages(reached..table.end.min(reached + READ_AHEAD_BYTES)).await?;
        }
        Ok(Some(self.directory.child(entry)))
    }
}

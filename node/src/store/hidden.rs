//! Protecting the chunks of a copy that has lost the list of them.
//!
//! A copy that has lost its manifest or an index page before its chunks were counted may share any chunk that was
//! in the store when it was whole. It cannot need one that came later. So for each such record the folder
//! remembers the first pack that was begun after its loss was found, and the packs before that are left as they
//! are.
//!
//! This is kept in a file, because a rebuilt index could not tell when the loss was found. If the file is
//! lost, the loss is found anew, which keeps more than it must and never less.

use std::collections::{BTreeMap, BTreeSet};
use std::{fs, io};

use hydra_protocol::atomic_file::{self, Readers, folder_of, sync_folder};

use super::Store;

const FILE: &str = "damage.json";
/// With this many lost records, none is remembered and every pack is left as it is.
const MAX_RECORDS: usize = 4096;

/// The keys, in hexadecimal, of the lost manifests and index pages of copies that the node keeps.
#[derive(Default)]
pub(super) struct LostLists(BTreeSet<String>);

impl LostLists {
    pub fn add(&mut self, key: &[u8]) {
        if self.0.len() < MAX_RECORDS {
            self.0.insert(hex::encode(key));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Store {
    /// The first pack that can hold none of the chunks which the `lost` records list, or 0 if none is lost.
    /// It forgets the records that are no longer lost, since their chunks may be moved from now on.
    pub(super) fn first_pack_without_hidden_chunks(&self, lost: &LostLists) -> io::Result<u32> {
        let (folder, path) = (folder_of(&self.packs), self.packs.with_file_name(FILE));
        let saved = fs::read(&path).ok().and_then(|text| serde_json::from_slice(&text).ok());
        let saved: BTreeMap<String, u32> = saved.unwrap_or_default();
        let has_all = lost.0.len() < MAX_RECORDS;
        let mut first_packs = BTreeMap::new();
        for key in &lost.0 {
            let first_pack = match saved.get(key).filter(|_| has_all) {
                Some(first_pack) => *first_pack,
                None => self.close_pack(&mut self.tail.lock())?,
            };
            first_packs.insert(key.clone(), first_pack);
        }
        // Failing to save the file does not stop the pass, because a full disk needs its space back most of all.
        let is_saved = has_all
            && !lost.is_empty()
            && (first_packs == saved
                || atomic_file::write(&path, serde_json::to_vec(&first_packs)?, Readers::All).is_ok());
        if !is_saved && path.exists() {
            fs::remove_file(&path).and_then(|()| sync_folder(folder))?;
        }
        Ok(first_packs.into_values().max().unwrap_or(0))
    }
}

//! What is known about where damage is, so that mending need not search the whole store for it.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::Ordering;

use hydra_protocol::manifest::VersionKey;

use super::keys::{self, Key};
use super::{Note, Store};

/// Beyond this many leads of one kind, mending searches every copy.
const MAX_LEADS: usize = 4096;

/// The damage that has been found since mending last asked.
#[derive(Debug, Default)]
pub(crate) struct Leads {
    /// The versions that are known to lack something.
    pub versions: BTreeSet<VersionKey>,
    /// The records that were set aside, and that other versions may lack too.
    records: Vec<Key>,
    /// Whether there may be more damage than is listed.
    pub is_incomplete: bool,
}

impl Leads {
    pub(super) fn new(is_incomplete: bool) -> Self {
        Self { is_incomplete, ..Self::default() }
    }

    pub(super) fn add_record(&mut self, key: &[u8]) {
        self.is_incomplete |= self.records.len() == MAX_LEADS;
        if !self.is_incomplete {
            self.records.push(key.into());
        }
    }

    fn add_version(&mut self, key: &VersionKey) {
        self.is_incomplete |= self.versions.len() == MAX_LEADS;
        if !self.is_incomplete {
            self.versions.insert(key.clone());
        }
    }
}

impl Store {
    /// Like [`Self::report_damage`], when it is known which version lacks something.
    pub(crate) fn report_damage_of(&self, version: &VersionKey) -> io::Result<()> {
        let _note = self.damaged_packs.lock();
        self.leads.lock().add_version(version);
        self.damage_count.fetch_add(1, Ordering::Relaxed);
        self.set_note(Note::Damage, Some(&[]))
    }

    /// Hands out the leads, with a version for each lost chunk whose user is known. They cover all damage up to the
    /// [`Self::damage_count`] that was read before this call.
    pub(crate) fn take_leads(&self) -> io::Result<Leads> {
        let mut leads = std::mem::take(&mut *self.leads.lock());
        for key in std::mem::take(&mut leads.records) {
            let user = if key.first() == Some(&keys::CHUNK) { self.user_of(&key[1..]) } else { None };
            let manifest = user.as_ref().map(|user| self.manifest(user.version)).transpose()?.flatten();
            if manifest.is_none() || user.is_some_and(|user| !user.is_only_one) {
                leads.records.push(key);
            }
            leads.versions.extend(manifest.map(|manifest| manifest.key()));
        }
        Ok(leads)
    }

    /// Whether a version that `leads` does not name may still lack something. Ask it after mending those that it names.
    pub(crate) fn may_have_other_damage(&self, leads: &Leads) -> io::Result<bool> {
        for key in &leads.records {
            if self.locate(key)?.is_none() {
                return Ok(true);
            }
        }
        Ok(leads.is_incomplete)
    }
}

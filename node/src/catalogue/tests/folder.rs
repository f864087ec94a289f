//! When a saved table is used again, when it is rebuilt, and what a failing disk does.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use hydra_protocol::group::GroupMessage;
use hydra_protocol::policy::Policy;
use tempfile::TempDir;

use super::*;
use crate::catalogue::restore::resume;
use crate::catalogue::{Table, rebuild, restore};
use crate::decide::doubt::Doubt;
use crate::decide::view::ViewMut;
use crate::decide::{Action, Core};
use crate::page_file::PAGES_FILE;
use crate::store::Store;

/// A node's folder, with the index of its packs in memory.
struct Folder {
    dir: TempDir,
    store: Arc<Store>,
}

impl Folder {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        fs::create_dir(dir.path().join("packs")).unwrap();
        Self { store: Arc::new(Store::inspect_in_memory(dir.path(), holder("a.lab")).unwrap()), dir }
    }

    fn pages(&self) -> PathBuf {
        self.store.catalogue_folder().join(PAGES_FILE)
    }

    fn start(&self) -> Core<Table> {
        restore(&self.store, |table| self.new_core(table)).unwrap()
    }

    fn new_core<V: ViewMut>(&self, view: V) -> Core<V> {
        let policy = Policy::new(ANCHOR.certificate().clone());
        Core::with_view(Instant::now(), NAMES.clone(), self.store.holder().clone(), &policy, 1, view)
    }

    /// What the packs add up to, with no table.
    fn model(&self) -> Core {
        let mut core = self.new_core(GlobalView::default());
        core.restore(Instant::now(), &*self.store).unwrap();
        core
    }

    fn log<V: ViewMut>(&self, core: &mut Core<V>, records: Vec<Record>) {
        let (author, sequence) = (self.store.holder().clone(), core.next_sequence().unwrap());
        let signed = GroupMessage { author, sequence, policy_version: 1, records }.sign(&NAMES, &USER);
        self.store.writer().put_message(&signed).unwrap();
        self.store.sync().unwrap();
        core.handle_message(Instant::now(), signed.body());
    }

    fn insert<V: ViewMut>(&self, core: &mut Core<V>, numbers: std::ops::Range<u32>) {
        self.log(core, numbers.map(|number| insert(&manifest(&format!("/n/{number}"), 1), &[])).collect());
    }

    /// Runs the rounds of a compaction, and stops where its checkpoint is to be written.
    fn forget_tombstones<V: ViewMut>(core: &mut Core<V>) {
        core.set_compact_after(1);
        let mut now = Instant::now();
        loop {
            match core.poll_action(now) {
                Some(Action::Checkpoint) => return,
                Some(Action::AskProgress(node)) => core.handle_progress(now, &node, core.progress().as_ref()),
                Some(_) => {}
                None => now = core.next_deadline(now),
            }
        }
    }

    fn compact<V: ViewMut>(&self, core: &mut Core<V>) {
        Self::forget_tombstones(core);
        while let Some((key, page)) = core.next_checkpoint_page(7) {
            self.store.writer().put_page(key, &page).unwrap();
            if page.last {
                core.handle_checkpoint_finished(Instant::now(), true);
            }
        }
        self.store.sync().unwrap();
    }

    /// Checks that a start gives what the packs add up to, and returns whether it could use the saved table.
    #[track_caller]
    fn restart(&self) -> bool {
        let resumed = resume(&self.store.catalogue_folder(), &self.store, |table| self.new_core(table)).ok();
        let (was_resumed, model) = (resumed.is_some(), self.model());
        let core = resumed.unwrap_or_else(|| self.start());
        assert_same(core.view(), model.view());
        assert_eq!(core.resume_point(), model.resume_point());
        assert_eq!(core.logs().summary(), model.logs().summary());
        was_resumed
    }
}

fn flush(core: &Core<Table>) -> std::io::Result<()> {
    core.view().begin_flush(core.resume_point());
    core.view().finish_flush()
}

/// A folder whose table has been flushed, and which has one deleted file among 50.
fn filled() -> (Folder, Core<Table>) {
    let folder = Folder::new();
    let mut core = folder.start();
    folder.insert(&mut core, 0..50);
    let deleted = core.view().versions(&"/n/7".parse().unwrap()).unwrap().remove(0);
    folder.log(&mut core, vec![delete(deleted.key())]);
    flush(&core).unwrap();
    (folder, core)
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

#[test]
fn restart_applies_only_the_messages_that_came_after_the_last_flush() {
    let (folder, mut core) = filled();
    folder.compact(&mut core);
    folder.insert(&mut core, 50..60);
    flush(&core).unwrap();
    folder.insert(&mut core, 60..70);
    // The copy is what a killed process leaves: a database that was never closed.
    let killed = folder.dir.path().join("killed");
    copy_files(&folder.store.catalogue_folder(), &killed);
    drop(core);
    assert!(folder.restart());
    copy_files(&killed, &folder.store.catalogue_folder());
    assert!(folder.restart());
}

#[test]
fn table_that_is_missing_cut_short_or_overwritten_is_rebuilt() {
    let harms: [fn(&Path); 4] = [
        |pages| fs::remove_dir_all(pages.parent().unwrap()).unwrap(),
        |pages| fs::write(pages, "").unwrap(),
        |pages| fs::write(pages, &fs::read(pages).unwrap()[..8192]).unwrap(),
        |pages| fs::write(pages, vec![7; 1 << 20]).unwrap(),
    ];
    for harm in harms {
        let (folder, core) = filled();
        drop(core);
        harm(&folder.pages());
        assert_eq!([folder.restart(), folder.restart()], [false, true]);
    }
}

#[test]
fn table_is_rebuilt_after_a_release_that_ignores_it_has_compacted() {
    let (folder, core) = filled();
    drop(core);
    folder.compact(&mut folder.model());
    assert!(!folder.restart());
}

#[test]
fn table_that_has_forgotten_what_no_checkpoint_has_is_rebuilt() {
    let (folder, mut core) = filled();
    Folder::forget_tombstones(&mut core);
    assert_eq!(core.view().summary().tombstones, 0);
    flush(&core).unwrap();
    drop(core);
    assert!(!folder.restart());
}

#[test]
fn table_that_is_ahead_of_the_packs_or_from_another_incarnation_is_rebuilt() {
    let (folder, core) = filled();
    drop(core);
    let shorter = Folder::new();
    shorter.insert(&mut shorter.model(), 0..50);
    copy_files(&folder.store.catalogue_folder(), &shorter.store.catalogue_folder());
    assert!(!shorter.restart());

    let later = Holder { incarnation: 2, ..holder("a.lab") };
    let store = Store::inspect_in_memory(folder.dir.path(), later).unwrap();
    let restored = Folder { store: Arc::new(store), dir: folder.dir };
    let (table, point) = Table::open(&restored.store.catalogue_folder(), restored.store.clone()).unwrap();
    assert!(!restored.new_core(table).resume(Instant::now(), &*restored.store, &point.unwrap()).unwrap());
}

#[test]
fn damaged_page_gives_errors_and_doubt_until_the_table_is_replaced() {
    let (folder, core) = filled();
    drop(core);
    let mut bytes = fs::read(folder.pages()).unwrap();
    // A zero byte follows the name in a key. Keys are left alone, since the root page has some and is read at once.
    let is_name_in_entry = |at: &usize| bytes[*at..].starts_with(b"/n/33") && bytes[at + 5] != 0;
    for place in (0..bytes.len()).filter(is_name_in_entry).collect::<Vec<_>>() {
        bytes[place + 4] ^= 1;
    }
    fs::write(folder.pages(), bytes).unwrap();
    let mut core = folder.start();
    assert!(core.view().versions(&"/n/33".parse().unwrap()).is_err());
    assert!(core.view().list(&"/".parse().unwrap(), None).next().unwrap().is_err());
    assert!(matches!(core.doubt(), Some(Doubt::CatalogueFailed(_))));
    assert!(core.next_sequence().is_err() && core.progress().is_none());
    assert!(core.snapshot_page(&Default::default(), 10).is_none());

    // A message that was being written when the table failed is not applied, and its number is not used again.
    let rebuilt = rebuild(&folder.store, |table| folder.new_core(table)).unwrap();
    let late = GroupMessage { author: holder("a.lab"), sequence: 3, policy_version: 1, records: Vec::new() };
    core.handle_message(Instant::now(), &late);
    assert!(core.is_ready_for_new_view());
    core.replace_view(rebuilt);
    assert_eq!(core.doubt(), Some(Doubt::OwnLog));
    core.handle_message(Instant::now(), &late);
    assert_eq!((core.doubt(), core.next_sequence()), (None, Ok(4)));
    assert_same(core.view(), folder.model().view());
}

#[test]
fn full_disk_stops_no_read_and_the_table_is_written_once_there_is_room() {
    for gets_room in [false, true] {
        let (folder, mut core) = filled();
        core.view().file().set_full(true);
        for first in [50, 60, 70] {
            folder.insert(&mut core, first..first + 10);
            assert_eq!(flush(&core).unwrap_err().kind(), std::io::ErrorKind::StorageFull);
        }
        assert_eq!(core.doubt(), None);
        assert_same(core.view(), folder.model().view());
        if gets_room {
            core.view().file().set_full(false);
            flush(&core).unwrap();
            assert!(core.view().file().held().is_none());
        }
        drop(core);
        assert!(folder.restart());
    }
}

#[test]
fn node_starts_where_the_table_cannot_be_made() {
    let (folder, core) = filled();
    drop(core);
    fs::remove_dir_all(folder.store.catalogue_folder()).unwrap();
    fs::write(folder.store.catalogue_folder(), "a file is in the way").unwrap();
    let core = folder.start();
    assert_same(core.view(), folder.model().view());
    fs::remove_file(folder.store.catalogue_folder()).unwrap();
    flush(&core).unwrap();
    drop(core);
    assert!(folder.restart());
}

#[test]
fn more_tombstones_than_one_round_holds_are_all_forgotten_before_one_checkpoint() {
    let folder = Folder::new();
    let mut core = folder.new_core(GlobalView::default());
    let key = |number| VersionKey {
        name: format!("/n/{number}").parse().unwrap(),
        id: hydra_protocol::manifest::VersionId([0; 32]),
    };
    let records = (0..20_000).map(|number| Record::Release(key(number))).collect();
    core.handle_message(
        Instant::now(),
        &GroupMessage { author: holder("a.lab"), sequence: 1, policy_version: 1, records },
    );
    Folder::forget_tombstones(&mut core);
    assert_eq!(core.view().summary().tombstones, 0);
}

//! The reference counts when they are missing, stale or damaged.

use super::*;

fn counts_folder(dir: &Path) -> PathBuf {
    dir.join("index").join(reclaim::REFERENCES_FOLDER)
}

/// A closed folder with two counted versions, which share chunks 3 and 4.
fn counted() -> (tempfile::TempDir, Kept) {
    let dir = tempfile::tempdir().unwrap();
    let (store, mut kept) = (open(dir.path()), Kept::default());
    for numbers in [0..5, 3..8] {
        kept.put(&store, numbers);
    }
    store.count_changes(&kept).unwrap();
    store.close().unwrap();
    (dir, kept)
}

fn copy_files(from: &Path, to: &Path) {
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

#[test]
fn counts_that_are_missing_or_damaged_are_made_again() {
    let harms: [fn(&Path); 4] = [
        |folder| fs::remove_dir_all(folder).unwrap(),
        |folder| fs::write(folder.join("table"), [7; 8192]).unwrap(),
        |folder| fs::write(folder.join("checksums"), "").unwrap(),
        |folder| fs::remove_file(folder.join("checksums")).unwrap(),
    ];
    for harm in harms {
        let (dir, mut kept) = counted();
        harm(&counts_folder(dir.path()));
        kept.0.remove(0);
        let store = open(dir.path());
        store.reclaim_changes(&kept, false).unwrap();
        assert_eq!(held_numbers(&store, 10), [3, 4, 5, 6, 7]);
    }
}

#[test]
fn counts_that_missed_a_removal_and_an_insert_free_nothing_that_is_needed() {
    let (dir, mut kept) = counted();
    let stale = tempfile::tempdir().unwrap();
    copy_files(&counts_folder(dir.path()), stale.path());
    // As if a release that keeps no counts had run. The first version's index page is gone afterwards.
    let store = open(dir.path());
    kept.0.remove(0);
    kept.put(&store, [0, 8]);
    store.reclaim(&kept, false).unwrap();
    store.close().unwrap();
    drop(store);
    copy_files(stale.path(), &counts_folder(dir.path()));

    let store = open(dir.path());
    store.reclaim_changes(&kept, false).unwrap();
    assert_eq!(held_numbers(&store, 10), [0, 3, 4, 5, 6, 7, 8]);
    kept.remove(&store, &kept.0[0].clone());
    store.reclaim_changes(&kept, false).unwrap();
    assert_eq!(held_numbers(&store, 10), [0, 8]);
}

#[test]
fn counted_copy_that_loses_its_index_page_keeps_exactly_its_chunks() {
    let (dir, mut kept) = counted();
    let store = open(dir.path());
    let root = keys::chunk(store.manifest(kept.0[1].id).unwrap().unwrap().body().root.id);
    store.set_aside(&root, store.locate(&root).unwrap().unwrap()).unwrap();
    kept.remove(&store, &kept.0[0].clone());
    assert!(!store.reclaim_changes(&kept, false).unwrap().is_blind);
    assert_eq!(held_numbers(&store, 10), [3, 4, 5, 6, 7]);
}

#[test]
fn view_that_has_failed_frees_nothing_and_its_changes_are_not_lost() {
    struct Failed;

    impl Needs for Failed {
        fn entries(&self) -> impl Iterator<Item = (VersionEntry, bool)> {
            std::iter::empty()
        }

        fn check_entries_were_complete(&self) -> io::Result<()> {
            Err(io::Error::other("the view has failed"))
        }

        fn kept(&self) -> Option<RestartPoint> {
            None
        }
    }

    let (dir, mut kept) = counted();
    let store = open(dir.path());
    store.reclaim_changes(&kept, false).unwrap();
    kept.put(&store, [8, 9]);
    kept.remove(&store, &kept.0[0].clone());
    // The first of these takes the changes, and the second reads the view.
    assert!(store.reclaim_changes(&Failed, false).is_err() && store.reclaim_changes(&Failed, false).is_err());
    assert_eq!(held_numbers(&store, 10).len(), 10);
    store.reclaim_changes(&kept, false).unwrap();
    assert_eq!(held_numbers(&store, 10), [3, 4, 5, 6, 7, 8, 9]);
}

#[test]
fn upload_that_is_under_way_does_not_keep_the_garbage_before_it_in_its_pack() {
    let dir = tempfile::tempdir().unwrap();
    let (store, mut kept) = (open(dir.path()), Kept::default());
    let gone = kept.put(&store, 0..8);
    let running = store.writer();
    running.put_chunk(&numbered(9)).unwrap();
    kept.remove(&store, &gone);
    assert!(store.reclaim_changes(&kept, false).unwrap().freed > 3000);
    assert_eq!(held_numbers(&store, 10), [9]);
}

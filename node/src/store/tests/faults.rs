//! The store when a write or a sync fails.

use std::os::fd::OwnedFd;

use hydra_protocol::catalogue::Page;

use super::*;
use crate::saved::PageKey;
use crate::saved::Saved;

/// Runs `work` while the open pack cannot be synced, because a pipe has taken its place.
fn while_syncs_fail<T>(store: &Store, work: impl FnOnce() -> T) -> T {
    let swap = |file| match &mut *store.tail.lock() {
        Tail::Open(appender) => std::mem::replace(&mut appender.file, file),
        Tail::Closed(_) => panic!("no pack is open"),
    };
    let pack = swap(Arc::new(OwnedFd::from(io::pipe().unwrap().1).into()));
    let outcome = work();
    swap(pack);
    outcome
}

#[test]
fn after_one_failed_sync_nothing_is_called_synced_or_written_until_a_restart() {
    // A commit meets the failure, or the closing of the pack does.
    let ways: [fn(&Store) -> bool; 2] =
        [|store| store.sync().is_ok(), |store| store.close_pack(&mut store.tail.lock()).is_ok()];
    for succeeds in ways {
        let (dir, _) = folder_with_three_chunks();
        let store = open(dir.path());
        store.writer().put_chunk(&chunk(3)).unwrap();
        assert!(!while_syncs_fail(&store, || succeeds(&store)));

        assert!(store.sync().unwrap_err().to_string().starts_with("an earlier sync failed"));
        assert_eq!(store.index.get(&keys::chunk(chunk(3).reference().id)).unwrap(), None);
        assert!(store.writer().put_chunk(&chunk(4)).is_err());
        assert_eq!(held(&store)[..3], [0, 1, 2]);

        drop(store);
        let store = open(dir.path());
        store.writer().put_chunk(&chunk(4)).and_then(|()| store.sync()).unwrap();
        assert_eq!(held(&store), [0, 1, 2, 3, 4]);
    }
}

#[test]
fn index_that_cannot_be_written_stops_all_writes_and_loses_no_record() {
    let (dir, _) = folder_with_three_chunks();
    let store = open(dir.path());
    store.writer().put_chunk(&chunk(3)).unwrap();
    // sled puts an entry this large in a file of its own, in a folder that is gone.
    let (blobs, location) = (dir.path().join("index/blobs"), Location { start: Place::default(), len: 0 });
    store.unsynced.lock().insert(vec![keys::CHUNK; 1 << 20], location);
    fs::remove_dir(&blobs).unwrap();
    assert_eq!(store.sync().unwrap_err().kind(), io::ErrorKind::NotFound);
    fs::create_dir(&blobs).unwrap();

    assert!(store.failure().is_some() && store.writer().put_chunk(&chunk(4)).is_err());
    drop(store);
    assert_eq!(held(&open(dir.path())), [0, 1, 2, 3]);
}

#[test]
fn rewrite_that_fails_halfway_keeps_the_pack_and_the_pins_on_what_it_moved() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let kept = put_version(&store.writer(), &[2, 3]);
    // A record that the index lacks is garbage that no pin protects.
    let garbage = keys::chunk(chunk(0).reference().id);
    let location = store.append(garbage.clone(), chunk(0).bytes()).unwrap();
    store.sync().unwrap();
    store.index.remove(&garbage, location).unwrap();
    let (running, moved) = (store.writer(), chunk(2).reference().id);
    assert!(running.has_chunk(moved).unwrap());

    // The second pack is full after one chunk, and the third cannot be made.
    store.pack_bytes.store(10_000, Ordering::Relaxed);
    fs::create_dir(pack::path(&store.packs, 3)).unwrap();
    assert!(store.reclaim(&Keep(&[&kept], &|| {}), false).is_err());
    fs::remove_dir(pack::path(&store.packs, 3)).unwrap();
    let pack_of = |fill| store.locate(&keys::chunk(chunk(fill).reference().id)).unwrap().unwrap().start.pack;
    assert_eq!([pack_of(2), pack_of(3)], [2, 1]);
    assert!(store.has_version(kept.id).unwrap());

    reclaim(&store, &[]);
    assert_eq!(held(&store), [2]);
    drop(running);
    reclaim(&store, &[]);
    assert_eq!(held(&store), [0; 0]);
}

#[test]
fn unfinished_checkpoint_gives_its_space_back_and_leaves_the_one_before() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let key = |series, number| PageKey { series, is_checkpoint: true, number };
    for (key, last) in [(key(1, 0), true), (key(2, 0), false), (key(2, 1), false)] {
        store.writer().put_page(key, &Page { last, ..Page::default() }).unwrap();
    }
    assert_eq!([1, 2].map(|series| store.has_checkpoint(series).unwrap()), [true, false]);
    store.drop_checkpoint(2).unwrap();
    assert_eq!(store.page_keys().unwrap(), [key(1, 0)]);
    assert!(reclaim(&store, &[]).freed > 0 && store.has_checkpoint(1).unwrap());
}

#[test]
fn index_that_has_lost_part_of_its_file_is_rebuilt_even_if_sled_panics() {
    // What lies in sled's first segments depends on when its background thread has run, so not every try will do.
    let mut damaged = std::iter::repeat_with(folder_whose_index_lost_its_first_segments).take(50);
    let dir =
        damaged.find(|dir| sled_panics_at(&dir.path().join("index"))).expect("no damage made sled panic");
    let store = open(dir.path());
    assert_eq!((store.was_rebuilt(), held(&store)), (true, vec![0, 1, 2]));
}

/// Tries a copy, since opening a database changes it.
fn sled_panics_at(index: &std::path::Path) -> bool {
    let copy = tempfile::tempdir().unwrap();
    for file in ["conf", "db"] {
        fs::copy(index.join(file), copy.path().join(file)).unwrap();
    }
    std::panic::catch_unwind(|| drop(sled::open(copy.path()))).is_err()
}

fn folder_whose_index_lost_its_first_segments() -> tempfile::TempDir {
    const SEGMENT_BYTES: usize = 512 << 10;
    let (dir, _) = folder_with_three_chunks();
    let store = open(dir.path());
    let location = store.locate(&keys::chunk(chunk(0).reference().id)).unwrap().unwrap();
    let entries: Vec<_> =
        (0..8000u32).map(|n| ([&[b'a'; 200][..], &n.to_be_bytes()].concat(), location)).collect();
    store.index.add(&entries, None).and_then(|()| store.close()).unwrap();
    drop(store);

    // As when sled has reused its first segments, and what it moved out of them never reached the disk.
    let index = dir.path().join("index");
    let is_snapshot = |path: &PathBuf| path.file_name().unwrap().to_string_lossy().starts_with("snap.");
    let paths = fs::read_dir(&index).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(is_snapshot).for_each(|path| fs::remove_file(path).unwrap());
    let file = File::options().write(true).open(index.join("db")).unwrap();
    file.write_all_at(&vec![0; 2 * SEGMENT_BYTES], 0).unwrap();
    dir
}

//! The index once its manifests have outgrown sled.

use std::collections::BTreeMap;
use std::os::unix::fs::FileExt;

use super::*;
use crate::store::index::{Index, MANIFESTS_FOLDER, MAX_MANIFESTS_IN_SLED};
use crate::store::keys::{self, Key};
use crate::store::manifest_index::ManifestIndex;

const COUNT: u32 = 3 * MAX_MANIFESTS_IN_SLED as u32;

fn key(number: u32) -> Key {
    [&[keys::MANIFEST][..], &number.reverse_bits().to_be_bytes()].concat()
}

fn put(store: &Store, numbers: std::ops::Range<u32>, value: &[u8]) {
    for number in numbers {
        store.append(key(number), value).unwrap();
        store.sync().unwrap();
    }
}

/// A folder in which a third of the manifests are in sled, and the rest are not.
fn filled() -> (tempfile::TempDir, Arc<Store>) {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    put(&store, 0..COUNT, b"first");
    assert!(dir.path().join("index").join(MANIFESTS_FOLDER).is_dir());
    (dir, store)
}

#[track_caller]
fn assert_has_all(store: &Store, value: &[u8]) {
    assert!((0..COUNT).all(|number| store.get(&key(number)).unwrap().as_deref() == Some(value)));
    assert_eq!(store.index.all().count(), COUNT as usize);
}

#[test]
fn manifests_that_were_never_flushed_are_found_again_in_the_packs() {
    let (dir, store) = filled();
    store.close().unwrap();
    put(&store, 0..COUNT, b"moved");
    assert_has_all(&store, b"moved");
    drop(store);
    let store = open(dir.path());
    assert!(!store.was_rebuilt() && store.damage_count() == 0);
    assert_has_all(&store, b"moved");
}

#[test]
fn damage_does_not_hide_the_later_manifests_that_were_never_flushed() {
    let (dir, store) = filled();
    store.close().unwrap();
    put(&store, COUNT..COUNT + 3, b"later");
    let damaged = store.index.get(&key(COUNT)).unwrap().unwrap();
    drop(store);
    let pack = File::options().write(true).open(pack::path(&dir.path().join("packs"), damaged.start.pack));
    pack.unwrap().write_all_at(b"X", u64::from(damaged.start.offset + damaged.len - 1)).unwrap();
    let store = open(dir.path());
    assert_eq!(store.get(&key(COUNT + 2)).unwrap().as_deref(), Some(&b"later"[..]));
    assert_eq!(store.damage_count(), 1);
}

#[test]
fn full_disk_leaves_the_manifest_index_as_of_its_last_flush() {
    let dir = tempfile::tempdir().unwrap();
    let (folder, location) = (dir.path().join("new"), Location { start: Place::default(), len: 1 });
    let index = ManifestIndex::create(&folder, None).unwrap();
    index.add(key(1), location).unwrap();
    index.flush().unwrap();
    index.add(key(2), location).unwrap();
    index.fill_disk();
    assert_eq!(index.flush().unwrap_err().kind(), io::ErrorKind::StorageFull);
    drop(index);
    let index = ManifestIndex::open(&folder).unwrap();
    assert_eq!([1, 2].map(|number| index.get(&key(number)).unwrap()), [Some(location), None]);
}

#[test]
fn damaged_manifest_index_fails_the_store_and_a_restart_rebuilds_it() {
    let (dir, store) = filled();
    store.close().unwrap();
    drop(store);
    // Enough keys for many pages, of which a start reads only the first.
    let folder = dir.path().join("index").join(MANIFESTS_FOLDER);
    let index = ManifestIndex::open(&folder).unwrap();
    (COUNT..5000)
        .for_each(|number| index.add(key(number), Location { start: Place::default(), len: 1 }).unwrap());
    index.flush().unwrap();
    drop(index);
    let store = open(dir.path());
    let checksums = folder.join("checksums");
    fs::write(&checksums, vec![0; fs::read(&checksums).unwrap().len()]).unwrap();
    assert!(store.index.all().any(|entry| entry.is_err()));
    assert!(store.flush_index().is_err() && store.failure().unwrap().contains("restart the node"));
    drop(store);
    assert_has_all(&open(dir.path()), b"first");
}

#[test]
fn index_is_rebuilt_if_either_half_is_lost() {
    let losses: [fn(&Path); 2] = [
        |index| fs::remove_dir_all(index.join(MANIFESTS_FOLDER)).unwrap(),
        |index| fs::write(index.join("db"), "").unwrap(),
    ];
    for lose in losses {
        let (dir, store) = filled();
        store.close().unwrap();
        drop(store);
        lose(&dir.path().join("index"));
        let store = open(dir.path());
        assert!(store.was_rebuilt());
        assert_has_all(&store, b"first");
    }
}

#[test]
fn first_release_finds_no_watermark_and_what_it_then_indexes_is_used() {
    let (dir, store) = filled();
    store.close().unwrap();
    drop(store);
    let folder = dir.path().join("index");
    let database = sled::open(&folder).unwrap();
    assert_eq!(database.get("w").unwrap(), None);
    database.insert("w", &[0; 12]).unwrap();
    database.flush().unwrap();
    drop(database);
    // sled's own threads may keep its file locked for a moment after the drop. This waits until they let go.
    std::fs::File::open(folder.join("db")).unwrap().lock().unwrap();
    let index = Index::open(&folder).unwrap();
    assert_eq!(
        (index.watermark().unwrap(), index.get(&key(COUNT - 1)).unwrap()),
        (Some(Place::default()), None)
    );
}

#[test]
fn manifest_index_answers_as_a_map_does_whenever_it_is_flushed() {
    let dir = tempfile::tempdir().unwrap();
    let index = ManifestIndex::create(&dir.path().join("new"), None).unwrap();
    let (mut model, mut rng) = (BTreeMap::new(), fastrand::Rng::with_seed(1));
    for round in 0..12 {
        // Some rounds remove almost everything, so that a whole batch of a scan is removed keys.
        let adds_percent = [90, 90, 50, 0][round % 4];
        for _ in 0..6000 {
            let key = key(rng.u32(..3000));
            let location = Location { start: Place::default(), len: rng.u32(..10) / 9 };
            if rng.u8(..100) < adds_percent {
                index.add(key.clone(), location).unwrap();
                model.insert(key.clone(), location);
            } else {
                let was_there = model.get(&key) == Some(&location) && model.remove(&key).is_some();
                assert_eq!(index.remove(&key, location).unwrap(), was_there);
            }
            assert_eq!(index.get(&key).unwrap(), model.get(&key).copied());
        }
        assert!(index.all().map(Result::unwrap).eq(model.clone()));
        if round % 3 == 2 {
            index.flush().unwrap();
        }
    }
}

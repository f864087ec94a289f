mod cost;
mod damage;
mod faults;
mod many_manifests;
mod model;
mod references;
mod spread;
mod unknown_kinds;

use std::os::unix::fs::FileExt;

use hydra_ndn::time::UnixTime;
use hydra_protocol::Names;
use hydra_protocol::catalogue::VersionEntry;
use hydra_protocol::chunk::Chunk;
use hydra_protocol::identity::Identity;
use hydra_protocol::index::TreeBuilder;
use hydra_protocol::manifest::{FileDigest, Manifest, VersionKey};

use super::*;
use crate::saved::RestartPoint;

fn open(dir: &Path) -> Arc<Store> {
    Arc::new(Store::open(dir, &"a.lab".parse().unwrap()).unwrap())
}

fn chunk(fill: u8) -> Chunk {
    Chunk::new(vec![fill; 10_000].into())
}

fn held(store: &Store) -> Vec<u8> {
    let intact =
        |fill: &u8| store.chunk(chunk(*fill).reference().id).unwrap().as_ref() == Some(chunk(*fill).bytes());
    (0..10).filter(intact).collect()
}

/// A folder whose only pack holds chunks 0, 1 and 2, and that pack.
fn folder_with_three_chunks() -> (tempfile::TempDir, File) {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    (0..3).for_each(|fill| store.writer().put_chunk(&chunk(fill)).unwrap());
    store.close().unwrap();
    let pack = File::options().write(true).open(dir.path().join("packs/00000001.pack")).unwrap();
    (dir, pack)
}

fn lose_index(dir: &Path) {
    fs::remove_dir_all(dir.join("index")).unwrap();
}

#[test]
fn chunk_is_stored_once_and_enters_the_index_only_when_synced() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let key = keys::chunk(chunk(1).reference().id);
    store.writer().put_chunk(&chunk(1)).unwrap();
    let used = store.used_bytes();
    assert_eq!((held(&store), store.index.get(&key).unwrap()), (vec![1], None));
    store.sync().unwrap();
    assert!(store.index.get(&key).unwrap().is_some());
    store.writer().put_chunk(&chunk(1)).unwrap();
    assert_eq!(store.used_bytes(), used);
}

#[test]
fn chunk_is_stored_once_when_writers_put_it_at_the_same_moment() {
    let dir = tempfile::tempdir().unwrap();
    let (store, start) = (open(dir.path()), std::sync::Barrier::new(4));
    let put_all = || {
        for chunk in (0..200).map(chunk) {
            start.wait();
            store.writer().put_chunk(&chunk).unwrap();
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(put_all))));
    assert_eq!(store.used_bytes(), 8 + 200 * 10_045);
}

#[test]
fn lost_index_is_rebuilt_from_the_packs_under_the_same_incarnation() {
    let (dir, _) = folder_with_three_chunks();
    let label = fs::read(dir.path().join("label.yaml")).unwrap();
    lose_index(dir.path());
    assert_eq!(held(&open(dir.path())), [0, 1, 2]);
    assert_eq!(fs::read(dir.path().join("label.yaml")).unwrap(), label);
}

#[test]
fn torn_tail_is_left_out_and_writing_goes_on() {
    let (dir, pack) = folder_with_three_chunks();
    pack.set_len(pack.metadata().unwrap().len() - 100).unwrap();
    lose_index(dir.path());
    let store = open(dir.path());
    assert_eq!(held(&store), [0, 1]);
    store.writer().put_chunk(&chunk(7)).unwrap();
    store.close().unwrap();
    drop(store);
    lose_index(dir.path());
    assert_eq!(held(&open(dir.path())), [0, 1, 7]);
}

#[test]
fn unsynced_record_after_a_hole_is_not_recovered() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    (0..3).for_each(|fill| store.writer().put_chunk(&chunk(fill)).unwrap());
    drop(store);
    let pack = File::options().write(true).open(dir.path().join("packs/00000001.pack")).unwrap();
    pack.write_all_at(&[0; 4096], 12_288).unwrap();
    assert_eq!(held(&open(dir.path())), [0]);
}

#[test]
fn rebuild_keeps_all_that_is_intact_and_asks_for_mending() {
    // The pack's magic, a record's header, its value, and both at once.
    for (at, len, expected) in
        [(0, 4, &[0, 1, 2][..]), (10_053, 8, &[0, 2]), (15_000, 1, &[0, 2]), (0, 12_000, &[2])]
    {
        let (dir, pack) = folder_with_three_chunks();
        pack.write_all_at(&vec![0xd7; len], at).unwrap();
        lose_index(dir.path());
        let store = open(dir.path());
        assert_eq!((&held(&store)[..], store.damage_count()), (expected, 1), "{len} bytes at {at}");
    }
}

#[test]
fn rebuild_does_not_take_a_stored_pack_for_its_own() {
    let (inner, _) = folder_with_three_chunks();
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let mut stored = fs::read(inner.path().join("packs/00000001.pack")).unwrap();
    stored.truncate(25_000);
    let stored = Chunk::new(stored.into());
    for chunk in [stored.clone(), chunk(7), Chunk::new(stored.bytes().slice(1..))] {
        store.writer().put_chunk(&chunk).unwrap();
    }
    store.close().unwrap();
    drop(store);
    let pack = File::options().write(true).open(dir.path().join("packs/00000001.pack")).unwrap();
    // The first has lost its header, and the last is torn.
    pack.write_all_at(&[0; 12], 8).unwrap();
    pack.set_len(pack.metadata().unwrap().len() - 100).unwrap();
    lose_index(dir.path());
    assert_eq!(held(&open(dir.path())), [7]);
}

#[test]
fn damaged_chunk_is_never_returned_and_can_be_stored_again() {
    let (dir, pack) = folder_with_three_chunks();
    pack.write_all_at(b"rot", 15_000).unwrap();
    let store = open(dir.path());
    assert_eq!(held(&store), [0, 2]);
    store.writer().put_chunk(&chunk(1)).unwrap();
    assert_eq!(held(&store), [0, 1, 2]);
}

#[test]
fn folder_without_its_packs_is_a_new_incarnation() {
    let (dir, _) = folder_with_three_chunks();
    let before =
        serde_yaml::from_slice::<serde_yaml::Value>(&fs::read(dir.path().join("label.yaml")).unwrap());
    fs::remove_dir_all(dir.path().join("packs")).unwrap();
    let store = open(dir.path());
    assert!(store.holder().incarnation > before.unwrap()["incarnation"].as_u64().unwrap());
    assert!(!store.has_chunk(chunk(0).reference().id).unwrap());
}

#[test]
fn folder_refuses_a_second_node_another_name_and_a_later_format() {
    let dir = tempfile::tempdir().unwrap();
    let refusal = |name: &str| Store::open(dir.path(), &name.parse().unwrap()).unwrap_err().to_string();
    let store = open(dir.path());
    assert_eq!(refusal("a.lab"), "another node is using this folder");
    drop(store);
    assert_eq!(refusal("b.lab"), "it belongs to a.lab, not to b.lab");
    fs::write(dir.path().join("label.yaml"), "{format: 3, laterField: 1}").unwrap();
    assert_eq!(
        refusal("a.lab"),
        "it has format 3, and this release reads up to 2; run the release that last used it"
    );
}

/// Stores a version made of these chunks.
fn put_version(writer: &Writer, fills: &[u8]) -> VersionKey {
    put_chunks(writer, fills.iter().copied().map(chunk))
}

/// A short chunk that differs for each number.
fn numbered(number: u32) -> Chunk {
    Chunk::new(number.to_be_bytes().repeat(100).into())
}

fn put_chunks(writer: &Writer, chunks: impl Iterator<Item = Chunk>) -> VersionKey {
    let (mut tree, mut pages) = (TreeBuilder::default(), Vec::new());
    for chunk in chunks {
        writer.put_chunk(&chunk).unwrap();
        tree.push(chunk.reference(), &mut pages);
    }
    let root = tree.finish(&mut pages);
    pages.iter().for_each(|page| writer.put_chunk(page).unwrap());
    let names: Names = "/hydra".parse().unwrap();
    let manifest = Manifest::new("/a".parse().unwrap(), UnixTime::now(), root, FileDigest([0; 32]));
    let signed = manifest.sign(&names, &Identity::new_anchor(&names, UnixTime::now()));
    writer.put_manifest(&signed).unwrap();
    signed.key()
}

/// The versions to keep, and something that happens between the mark and the sweep.
struct Keep<'a>(&'a [&'a VersionKey], &'a dyn Fn());

impl Needs for Keep<'_> {
    fn entries(&self) -> impl Iterator<Item = (VersionEntry, bool)> {
        self.0.iter().map(|key| (VersionEntry::new((*key).clone()), true))
    }

    fn kept(&self) -> Option<RestartPoint> {
        self.1();
        Some(RestartPoint::default())
    }
}

fn reclaim(store: &Store, keep: &[&VersionKey]) -> Reclaimed {
    store.reclaim(&Keep(keep, &|| {}), false).unwrap()
}

/// The versions that a store keeps. Like a node's view, it reports each change to the store.
#[derive(Default)]
struct Kept(Vec<VersionKey>);

impl Kept {
    fn add(&mut self, store: &Store, version: VersionKey) {
        store.handle_copy_changed(version.id, true);
        self.0.push(version);
    }

    fn put(&mut self, store: &Arc<Store>, numbers: impl IntoIterator<Item = u32>) -> VersionKey {
        let writer = store.writer();
        let version = put_chunks(&writer, numbers.into_iter().map(numbered));
        self.add(store, version.clone());
        version
    }

    fn remove(&mut self, store: &Store, version: &VersionKey) {
        store.handle_copy_changed(version.id, false);
        self.0.retain(|kept| kept != version);
    }
}

impl Needs for Kept {
    fn entries(&self) -> impl Iterator<Item = (VersionEntry, bool)> {
        self.0.iter().inspect(|_| steps::count()).map(|key| (VersionEntry::new(key.clone()), true))
    }

    fn kept(&self) -> Option<RestartPoint> {
        Some(RestartPoint::default())
    }
}

/// Which of the [`numbered`] chunks below `end` can be read.
fn held_numbers(store: &Store, end: u32) -> Vec<u32> {
    (0..end).filter(|number| store.chunk(numbered(*number).reference().id).unwrap().is_some()).collect()
}

/// Inverts one byte of a record. Doing so again makes the record intact again.
fn flip_byte(store: &Store, start: Place, byte: u32) {
    let pack = File::options().read(true).write(true).open(pack::path(&store.packs, start.pack)).unwrap();
    let (mut value, at) = ([0], u64::from(start.offset + byte));
    pack.read_exact_at(&mut value, at).unwrap();
    pack.write_all_at(&[!value[0]], at).unwrap();
}

#[test]
fn reclaim_frees_what_no_kept_version_shares_and_survives_a_rebuild() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let [gone, kept] = [&[0, 1, 2, 3][..], &[2, 4]].map(|fills| put_version(&store.writer(), fills));
    assert!((30_000..32_000).contains(&reclaim(&store, &[&kept]).freed));
    assert_eq!((held(&store), store.manifest(gone.id).unwrap()), (vec![2, 4], None));
    assert_eq!(store.used_bytes(), pack::sizes(&store.packs).unwrap().values().sum::<u64>());
    assert_eq!((reclaim(&store, &[&kept]), store.damage_count()), (Reclaimed::default(), 0));
    drop(store);
    lose_index(dir.path());
    assert!(open(dir.path()).has_version(kept.id).unwrap());
}

#[test]
fn garbage_that_a_transfer_counts_on_stays_whenever_the_transfer_finds_it() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    put_version(&store.writer(), &[0, 1]);
    let running = store.writer();
    assert!(running.has_chunk(chunk(0).reference().id).unwrap());
    assert!(reclaim(&store, &[]).is_deferred);
    drop(running);

    let whole_upload = || drop(put_version(&store.writer(), &[0, 5]));
    assert!(store.reclaim(&Keep(&[], &whole_upload), false).unwrap().is_deferred);
    assert_eq!(held(&store), [0, 5]);
    reclaim(&store, &[]);
    assert_eq!(held(&store), [0; 0]);
}

#[test]
fn pin_follows_a_chunk_into_the_pack_that_it_is_moved_to() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let [_, kept] = [&[0, 1][..], &[2]].map(|fills| put_version(&store.writer(), fills));
    // The garbage leaves the index, as if a crash had come before the rewrite.
    store.sync().unwrap();
    for key in [0, 1].map(|fill| keys::chunk(chunk(fill).reference().id)) {
        store.index.remove(&key, store.locate(&key).unwrap().unwrap()).unwrap();
    }
    let running = store.writer();
    assert!(running.has_chunk(chunk(2).reference().id).unwrap());
    assert!(reclaim(&store, &[&kept]).freed > 20_000);
    reclaim(&store, &[]);
    assert_eq!(held(&store), [2]);
}

#[test]
fn no_chunk_is_swept_while_a_kept_version_cannot_be_walked() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let kept = put_version(&store.writer(), &[0, 1]);
    store.sync().unwrap();
    let root = keys::chunk(store.manifest(kept.id).unwrap().unwrap().body().root.id);
    store.index.remove(&root, store.locate(&root).unwrap().unwrap()).unwrap();
    assert!(reclaim(&store, &[&kept]).is_blind);
    assert_eq!(held(&store), [0, 1]);
}

#[test]
fn no_pack_is_removed_until_its_damage_is_mended() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let [kept, _] = [&[0, 1][..], &[2, 3]].map(|fills| put_version(&store.writer(), fills));
    store.sync().unwrap();
    let path = dir.path().join("packs/00000001.pack");
    File::options().write(true).open(&path).unwrap().write_all_at(b"rot", 15_000).unwrap();
    assert!(reclaim(&store, &[&kept]).awaits_mending && path.exists());

    store.writer().put_chunk(&chunk(1)).unwrap();
    store.set_note(Note::Damage, None).unwrap();
    assert!(!reclaim(&store, &[&kept]).awaits_mending && !path.exists());
    assert_eq!(held(&store), [0, 1]);
}

#[test]
fn packs_that_have_lost_their_label_are_kept_until_their_copies_are_announced() {
    let (dir, _) = folder_with_three_chunks();
    assert!(!open(dir.path()).has_unannounced_copies());
    fs::remove_file(dir.path().join("label.yaml")).unwrap();
    assert!(open(dir.path()).has_unannounced_copies());
    open(dir.path()).mark_announced().unwrap();
    assert!(!open(dir.path()).has_unannounced_copies());
}

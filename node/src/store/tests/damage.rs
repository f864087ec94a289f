//! Giving space back while some damage is not mended.

use hydra_protocol::group::GroupMessage;

use super::*;

/// Stores a version in a pack of its own, and returns it with that pack.
fn put_alone(store: &Arc<Store>, fills: &[u8]) -> (VersionKey, PathBuf) {
    let number = store.close_pack(&mut store.tail.lock()).unwrap();
    let version = put_version(&store.writer(), fills);
    store.close_pack(&mut store.tail.lock()).unwrap();
    store.sync().unwrap();
    (version, pack::path(&store.packs, number))
}

/// Inverts the last byte of a record. Doing so again makes the record intact again.
fn flip(store: &Store, Location { start, len }: Location) {
    let pack = File::options().read(true).write(true).open(pack::path(&store.packs, start.pack)).unwrap();
    let (mut byte, at) = ([0], u64::from(start.offset + len - 1));
    pack.read_exact_at(&mut byte, at).unwrap();
    pack.write_all_at(&[!byte[0]], at).unwrap();
}

/// Damages a record, and lets the store find that out.
fn damage(store: &Store, key: &[u8]) -> Location {
    let location = store.locate(key).unwrap().unwrap();
    flip(store, location);
    assert_eq!(store.get(key).unwrap(), None);
    location
}

fn chunk_key(fill: u8) -> Key {
    keys::chunk(chunk(fill).reference().id)
}

fn root_key(store: &Store, version: &VersionKey) -> Key {
    keys::chunk(store.manifest(version.id).unwrap().unwrap().body().root.id)
}

#[derive(Clone, Copy, Debug)]
enum Interruption {
    None,
    Restart,
    Rebuild,
}

impl Interruption {
    const ALL: [Self; 3] = [Self::None, Self::Restart, Self::Rebuild];

    fn apply(self, store: Arc<Store>, dir: &Path) -> Arc<Store> {
        if let Self::None = self {
            return store;
        }
        store.close().unwrap();
        drop(store);
        if let Self::Rebuild = self {
            lose_index(dir);
        }
        open(dir)
    }
}

#[test]
fn lost_chunk_keeps_only_the_pack_that_it_was_in() {
    for interruption in Interruption::ALL {
        let dir = tempfile::tempdir().unwrap();
        let store = open(dir.path());
        let (_, older) = put_alone(&store, &[0, 1]);
        put_version(&store.writer(), &[2, 3]);
        let kept = put_version(&store.writer(), &[4, 5]);
        store.sync().unwrap();
        let damaged = pack::path(&store.packs, damage(&store, &chunk_key(4)).start.pack);
        let size = damaged.metadata().unwrap().len();

        let store = interruption.apply(store, dir.path());
        put_version(&store.writer(), &[6, 7]);
        let outcome = reclaim(&store, &[&kept]);
        assert!(outcome.freed > 40_000 && outcome.awaits_mending, "{interruption:?}: {outcome:?}");
        assert!(!older.exists(), "{interruption:?}");
        assert_eq!((held(&store), damaged.metadata().unwrap().len()), (vec![5], size), "{interruption:?}");
    }
}

#[test]
fn lost_page_or_manifest_keeps_every_older_chunk_and_no_later_one() {
    let hiders: [fn(&Store, &VersionKey) -> Key; 2] = [root_key, |_, version| keys::manifest(version.id)];
    for (hider, interruption) in hiders.into_iter().flat_map(|hider| Interruption::ALL.map(|i| (hider, i))) {
        let dir = tempfile::tempdir().unwrap();
        let store = open(dir.path());
        // The damaged copy shares chunk 0 with a version that is gone.
        put_alone(&store, &[0, 1]);
        let (kept, _) = put_alone(&store, &[0, 2]);
        let location = damage(&store, &hider(&store, &kept));
        assert!(reclaim(&store, &[&kept]).is_blind);
        let (_, later) = put_alone(&store, &[3, 4]);

        let store = interruption.apply(store, dir.path());
        assert!(reclaim(&store, &[&kept]).freed > 20_000 && !later.exists(), "{interruption:?}");
        assert_eq!(held(&store), [0, 1, 2], "{interruption:?}");

        flip(&store, location);
        let store = Interruption::Rebuild.apply(store, dir.path());
        assert!(!reclaim(&store, &[&kept]).is_blind && store.has_version(kept.id).unwrap());
        assert_eq!(held(&store), [0, 2], "{interruption:?}");
    }
}

#[test]
fn second_lost_page_keeps_the_chunks_that_came_after_the_first_was_lost() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let (first, _) = put_alone(&store, &[0]);
    damage(&store, &root_key(&store, &first));
    reclaim(&store, &[&first]);
    let (second, _) = put_alone(&store, &[1]);
    damage(&store, &root_key(&store, &second));
    reclaim(&store, &[&first, &second]);
    assert_eq!(held(&store), [0, 1]);
    reclaim(&store, &[&first]);
    assert_eq!(held(&store), [0]);
}

#[test]
fn record_that_can_be_read_again_is_taken_back_before_its_pack_goes() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    put_version(&store.writer(), &[0, 1]);
    let kept = put_version(&store.writer(), &[2, 3]);
    store.sync().unwrap();
    let location = damage(&store, &chunk_key(2));
    assert_eq!(reclaim(&store, &[&kept]).freed, 0);

    flip(&store, location);
    assert!(reclaim(&store, &[&kept]).freed > 20_000);
    assert_eq!(held(&store), [2, 3]);
}

#[test]
fn pack_goes_once_its_own_damage_is_mended() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let [(mended, mended_pack), (lost, lost_pack)] = [[0, 1], [2, 3]].map(|fills| put_alone(&store, &fills));
    [0, 2].into_iter().for_each(|fill| _ = damage(&store, &chunk_key(fill)));
    assert_eq!(reclaim(&store, &[&mended, &lost]).freed, 0);
    store.writer().put_chunk(&chunk(0)).unwrap();
    assert!(reclaim(&store, &[&mended, &lost]).awaits_mending);
    assert_eq!((mended_pack.exists(), lost_pack.exists(), held(&store)), (false, true, vec![0, 1, 3]));
}

#[test]
fn damage_that_a_rewrite_meets_keeps_that_pack_and_no_other() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    put_version(&store.writer(), &[0, 1]);
    let damaged = put_version(&store.writer(), &[2]);
    store.close_pack(&mut store.tail.lock()).unwrap();
    put_version(&store.writer(), &[3, 4]);
    let whole = put_version(&store.writer(), &[5, 6]);
    flip(&store, store.locate(&chunk_key(2)).unwrap().unwrap());
    reclaim(&store, &[&damaged, &whole]);
    assert_eq!([1, 2].map(|number| pack::path(&store.packs, number).exists()), [true, false]);
}

#[test]
fn pack_stays_while_the_log_needs_a_damaged_message_in_it() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let (names, author): (Names, _) = ("/hydra".parse().unwrap(), store.holder().clone());
    let message =
        GroupMessage { author: author.clone(), sequence: 1, policy_version: 0, records: Vec::new() };
    let signed = message.sign(&names, &Identity::new_anchor(&names, UnixTime::now()));
    store.writer().put_message(&signed).unwrap();
    put_version(&store.writer(), &[0]);
    store.sync().unwrap();
    let location = damage(&store, &keys::message(&author, 1));
    reclaim(&store, &[]);

    flip(&store, location);
    assert!(reclaim(&store, &[]).freed > 10_000 && store.message(&author, 1).unwrap().is_some());
}

#[test]
fn pack_stays_while_it_has_a_damaged_record_of_an_unknown_kind() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    store.append(b"future".into(), b"value").unwrap();
    put_version(&store.writer(), &[0]);
    store.sync().unwrap();
    let location = damage(&store, b"future");
    // No copy lacks anything, so the mending finds nothing to do.
    store.report_mended(store.damage_count()).unwrap();
    assert_eq!(reclaim(&store, &[]).freed, 0);

    flip(&store, location);
    assert!(reclaim(&store, &[]).freed > 10_000 && store.get(b"future").unwrap().is_some());
}

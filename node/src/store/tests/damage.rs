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
    flip_byte(store, start, len - 1);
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

#[test]
fn counted_chunk_that_can_be_read_again_is_taken_back_and_garbage_is_not() {
    let dir = tempfile::tempdir().unwrap();
    let (store, mut kept) = (open(dir.path()), Kept::default());
    let [gone, _] = [0..10, 10..12].map(|numbers| kept.put(&store, numbers));
    store.reclaim_changes(&kept, false).unwrap();
    let location = damage(&store, &keys::chunk(numbered(10).reference().id));
    kept.remove(&store, &gone);
    assert_eq!(store.reclaim_changes(&kept, false).unwrap().freed, 0);

    flip(&store, location);
    assert!(store.reclaim_changes(&kept, false).unwrap().freed > 4000);
    assert_eq!(held_numbers(&store, 12), [10, 11]);
}

#[test]
fn damaged_header_of_garbage_hides_neither_the_garbage_nor_the_live_records_after_it() {
    // The marker, the length of the value, and the key.
    for byte in [0, 7, 20] {
        let dir = tempfile::tempdir().unwrap();
        let (store, mut kept) = (open(dir.path()), Kept::default());
        let [gone, _] = [0..10, 10..12].map(|numbers| kept.put(&store, numbers));
        store.reclaim_changes(&kept, false).unwrap();
        let key = keys::chunk(numbered(3).reference().id);
        flip_byte(&store, store.locate(&key).unwrap().unwrap().start, byte);
        kept.remove(&store, &gone);
        store.reclaim_changes(&kept, false).unwrap();
        assert_eq!(held_numbers(&store, 12), [10, 11], "byte {byte}");
        // A record whose key is damaged is met only by the rewrite, which cannot tell that it is garbage.
        assert_eq!(pack::path(&store.packs, 1).exists(), byte == 20, "byte {byte}");
    }
}

#[test]
fn lost_chunk_leads_to_its_version_and_needs_a_search_only_while_others_may_lack_it() {
    let dir = tempfile::tempdir().unwrap();
    let (store, mut kept) = (open(dir.path()), Kept::default());
    let first = kept.put(&store, [0, 1]);
    store.count_changes(&kept).unwrap();
    let second = kept.put(&store, [1, 2]);
    store.count_changes(&kept).unwrap();
    let lose = |number| {
        damage(&store, &keys::chunk(numbered(number).reference().id));
        store.take_leads().unwrap()
    };

    let own = lose(0);
    assert!(own.versions.iter().eq([&first]) && !store.may_have_other_damage(&own).unwrap());
    let shared = lose(1);
    assert!(shared.versions.iter().eq([&second]) && store.may_have_other_damage(&shared).unwrap());
    store.writer().put_chunk(&numbered(1)).unwrap();
    assert!(!store.may_have_other_damage(&shared).unwrap());

    // A copy that is not counted yet may use any chunk.
    kept.put(&store, [2, 3]);
    assert!(store.may_have_other_damage(&lose(2)).unwrap());
    store.report_damage().unwrap();
    assert!(store.may_have_other_damage(&store.take_leads().unwrap()).unwrap());
}

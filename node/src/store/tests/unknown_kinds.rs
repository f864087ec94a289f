//! Records that a later release may write, and that this one must carry along.

use hydra_protocol::policy::Policy;

use super::*;
use crate::rescue::{Mending, fsck};
use crate::services::credentials::POLICY_FILE;

/// Keys of every kind that is not in use, including those that sort among and after the index's own.
fn unknown_keys() -> impl Iterator<Item = Key> {
    let kinds = (0..=u8::MAX).filter(|kind| !b"cdklmp".contains(kind));
    kinds.map(|kind| vec![kind; 33]).chain([Vec::new()])
}

fn put_unknown_records(store: &Store) {
    unknown_keys().for_each(|key| _ = store.append(key.clone(), &key).unwrap());
}

#[track_caller]
fn assert_has_unknown_records(store: &Store) {
    let is_lost = |key: &Key| store.get(key).unwrap().as_deref() != Some(key);
    let lost: Vec<_> = unknown_keys().filter(is_lost).map(|key| key.first().copied()).collect();
    assert_eq!(lost, [], "records of these kinds are gone");
}

#[test]
fn reclaim_moves_a_record_of_an_unknown_kind_and_never_drops_it() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    put_unknown_records(&store);
    put_version(&store.writer(), &[0, 1]);
    reclaim(&store, &[]);
    assert!(!pack::path(&store.packs, 1).exists());
    assert_has_unknown_records(&store);
}

#[test]
fn index_that_fsck_makes_has_the_records_of_unknown_kinds() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    put_unknown_records(&store);
    put_version(&store.writer(), &[0, 1]);
    store.close().unwrap();
    drop(store);
    let names: Names = "/hydra".parse().unwrap();
    let anchor = Identity::new_anchor(&names, UnixTime::now());
    let policy = Policy::new(anchor.certificate().clone()).sign(&names, &anchor);
    fs::write(dir.path().join(POLICY_FILE), policy.data().wire()).unwrap();

    assert_eq!(fsck(dir.path(), Mending::Index).unwrap().unreadable_bytes, 0);
    let store = open(dir.path());
    assert!(!store.was_rebuilt() && reclaim(&store, &[]).freed > 20_000);
    assert_has_unknown_records(&store);
}

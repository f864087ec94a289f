//! A holder of a spread version stores the top of its index, and none of its chunks.

use hydra_protocol::index::IndexEntry;
use hydra_protocol::manifest::Role;
use hydra_protocol::names::SpreadId;

use super::*;

/// Stores a spread version whose two extents are on other nodes.
fn put_top(writer: &Writer) -> VersionKey {
    let extents = [1, 2].map(|fill| IndexEntry { chunk: chunk(fill).reference(), span: 4 << 20 });
    let mut pages = Vec::new();
    let root = TreeBuilder::top_of(extents, &mut pages);
    pages.iter().for_each(|page| writer.put_chunk(page).unwrap());
    let (names, now): (Names, _) = ("/hydra".parse().unwrap(), UnixTime::now());
    let manifest = Manifest::new("/a".parse().unwrap(), now, root, FileDigest([0; 32]));
    let publisher = Identity::new_anchor(&names, now);
    let times = manifest.clone().sign(&names, &publisher).times();
    let signed = manifest.sign_as(Role::Spread(SpreadId([7; 16])), times, &names, &publisher);
    writer.put_manifest(&signed).unwrap();
    signed.key()
}

#[test]
fn top_of_a_spread_version_is_a_whole_copy() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let top = put_top(&store.writer());
    put_version(&store.writer(), &[3, 4]);
    let outcome = reclaim(&store, &[&top]);
    assert!(!outcome.is_blind && outcome.freed > 20_000, "{outcome:?}");
    assert!(store.has_version(top.id).unwrap());
}

#[test]
fn format_is_raised_by_a_spread_version_and_not_by_a_whole_one() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let label = || fs::read_to_string(dir.path().join("label.yaml")).unwrap();
    put_version(&store.writer(), &[0]);
    assert!(label().contains("format: 1"));
    put_top(&store.writer());
    assert!(label().contains("format: 2"));
}

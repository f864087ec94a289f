//! Random changes, made to the table and to the model alike.

use hydra_protocol::Namespace;
use hydra_protocol::catalogue::{Page, VersionEntry};
use hydra_protocol::group::{GroupMessage, Standing, Usage};
use hydra_protocol::manifest::VersionId;
use hydra_protocol::peer::Position;

use super::*;
use crate::catalogue::Table;
use crate::decide::view::ViewMut;

const NODES: [&str; 3] = ["a.lab", "b.lab", "c.lab"];
const PREFIXES: [&str; 4] = ["/", "/a", "/a/b", "/many"];

/// Half of the records are about the first this many manifests.
const OFTEN_CHANGED: usize = 24;
/// More than are marked in one batch.
const MANY_EXTENTS: u64 = 150;

/// Names that are prefixes of each other, some with spread versions, and one name with more versions than a batch of
/// a scan copies.
fn manifests() -> Vec<Signed<Manifest>> {
    let few = ["/a", "/a b", "/a-b", "/a/b", "/a/b/c", "/ab", "/é"].into_iter();
    let few = few.flat_map(|name| [1, 2].map(|generation| manifest(name, generation)));
    let spread = [("/a", 3), ("/a", 4), ("/a/b", 3)].into_iter();
    let spread = spread.flat_map(|(name, generation)| spread_manifests(name, generation, 2));
    let many =
        (1..100).flat_map(|number| [manifest("/a/c", number), manifest(&format!("/many/{number}"), 1)]);
    few.chain(spread).chain(spread_manifests("/ab", 3, MANY_EXTENTS)).chain(many).collect()
}

fn random_record(rng: &mut fastrand::Rng, manifests: &[Signed<Manifest>]) -> Record {
    let among = if rng.bool() { OFTEN_CHANGED } else { manifests.len() };
    let manifest = &manifests[rng.usize(..among)];
    let (key, at) = (manifest.key(), UnixTime(EPOCH.0 + rng.u64(..8)));
    match rng.u8(..20) {
        0..6 => insert(manifest, &NODES[rng.usize(..=3)..]),
        6..14 => Record::Store(key),
        14 => Record::Claim(key),
        15 => Record::Release(key),
        16 if !key.name.is_of_extent() => delete(&key),
        16 => Record::Release(key),
        17 => Record::Use(Usage { key, at }),
        18 => Record::Unused(Usage { key, at }),
        _ => Record::Leave(if rng.bool() { Standing::Leaving } else { Standing::Active }),
    }
}

#[test]
fn table_answers_as_the_model_does_whenever_it_is_flushed() {
    let (manifests, prefixes) = (manifests(), PREFIXES.map(|prefix| prefix.parse::<Namespace>().unwrap()));
    let mut most_extents = 0;
    for seed in 0..12 {
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut table, mut model) = (Table::create(None, None).unwrap(), GlobalView::default());
        // Another node, which misses some messages and is the source of the pages.
        let mut other = GlobalView::default();
        for sequence in 1..80 {
            let key = manifests[rng.usize(..manifests.len())].key();
            let records = (0..rng.usize(1..40)).map(|_| random_record(&mut rng, &manifests)).collect();
            let message =
                GroupMessage { author: holder(NODES[rng.usize(..3)]), sequence, policy_version: 1, records };
            if rng.bool() {
                other.apply(&message);
            }
            match rng.u8(..16) {
                0 | 1 => table.begin_flush(None),
                2 | 3 => drop(table.finish_flush()),
                4 => {
                    table.forget(table.entry(&key).unwrap());
                    model.forget(&key);
                }
                5 => {
                    let metered = &prefixes[rng.usize(..prefixes.len())..];
                    table.meter(metered).unwrap();
                    model.meter(metered);
                }
                6 => {
                    let entries = other.entries(Some(&key)).take(rng.usize(..50)).collect();
                    let applied = vec![Position { author: message.author, sequence }];
                    let page = Page { applied, entries, last: rng.bool(), ..Page::default() };
                    table.merge_page(Some(&key), &page).unwrap();
                    model.merge_page(Some(&key), &page);
                }
                _ => assert_eq!(table.apply(&message).unwrap(), model.apply(&message)),
            }
            assert_eq!(table.entry(&key), View::entry(&model, &key));
            assert_eq!(table.versions(&key.name), View::versions(&model, &key.name));
            let (selection, start) = (SELECTIONS[rng.usize(..3)], Start::after(Some(&key)));
            assert!(table.scan(selection, start).eq(View::scan(&model, selection, start)));
            let (prefix, after) = (&prefixes[rng.usize(..prefixes.len())], rng.bool().then_some(&key.name));
            assert!(table.list(prefix, after).eq(View::list(&model, prefix, after)));
            most_extents = most_extents.max(table.summary().extents.versions);
        }
        assert_same(&table, &model);
    }
    assert!(most_extents > 6, "only {most_extents} extents were ever in a version");
}

#[test]
fn all_extents_count_while_their_version_exists_and_at_no_other_time() {
    let manifests = spread_manifests("/a", 1, MANY_EXTENTS);
    let (version, extents) = manifests.split_first().unwrap();
    let store = |manifest: &Signed<Manifest>| [insert(manifest, &NODES), Record::Store(manifest.key())];
    let (early, late) = extents.split_at(extents.len() - 2);
    let steps = [
        (early.iter().flat_map(store).collect(), 0),
        (store(version).into(), MANY_EXTENTS - 2),
        (store(&late[0]).into(), MANY_EXTENTS - 1),
        (vec![delete(&version.key())], 0),
        (store(&late[1]).into(), 0),
    ];
    let (mut table, mut model) = (Table::create(None, None).unwrap(), GlobalView::default());
    for (sequence, (records, counted)) in (1..).zip(steps) {
        let message = GroupMessage { author: holder("a.lab"), sequence, policy_version: 1, records };
        table.apply(&message).unwrap();
        model.apply(&message);
        table.begin_flush(None);
        let _kept_in_memory = table.finish_flush();
        assert_eq!(table.summary().extents.versions, counted, "after message {sequence}");
        assert_same(&table, &model);
    }
}

#[test]
fn changes_beyond_every_bound_are_neither_lost_nor_repeated() {
    let key = |number: u32| VersionKey {
        name: format!("/n/{:05}", number / 3).parse().unwrap(),
        id: VersionId([(number % 3) as u8; 32]),
    };
    let (mut table, mut model) = (Table::create(None, None).unwrap(), GlobalView::default());
    let author = holder("a.lab");
    for sequence in 1..=13 {
        let records = (0..1000).map(|number| Record::Store(key(number * 13 + sequence as u32))).collect();
        let message = GroupMessage { author: author.clone(), sequence, policy_version: 1, records };
        table.apply(&message).unwrap();
        model.apply(&message);
    }
    assert!(table.file().held().unwrap().1 > 1 << 20, "the writer has flushed for itself");
    assert_same(&table, &model);

    // A sender that has read those messages and has only one other entry has forgotten all of them.
    let (applied, entries) = (vec![Position { author, sequence: 13 }], vec![VersionEntry::new(key(0))]);
    table.merge_page(None, &Page { applied, entries, last: true, ..Page::default() }).unwrap();
    let left: Vec<_> =
        table.scan(Selection::All, Start::default()).map(|entry| entry.unwrap().key.clone()).collect();
    assert_eq!((left, table.summary().tombstones), (vec![key(0)], 1));
}

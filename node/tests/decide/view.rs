use std::sync::LazyLock;

use hydra_node::decide::view::{CopyState, GlobalView};
use hydra_protocol::catalogue::Page;
use hydra_protocol::extent::SpreadId;
use hydra_protocol::group::{GroupMessage, Record, Standing};
use hydra_protocol::manifest::{Manifest, Role};
use hydra_protocol::signed::Signed;
use hydra_protocol::{FileName, Namespace};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::cast::*;

const NODES: [&str; 3] = ["a.lab", "b.lab", "c.lab"];

/// Every kind of record, about a few versions that conflict, by users who may and may not delete them.
static RECORDS: LazyLock<Vec<Record>> = LazyLock::new(|| {
    let users = [user("one"), user("two")];
    let mut records: Vec<_> = [Standing::Active, Standing::Leaving, Standing::Left].map(Record::Leave).into();
    for (name, generation, by) in [("/a", 1, 0), ("/a", 1, 1), ("/a", 2, 0), ("/b", 1, 1)] {
        let manifest = manifest(name, generation, records.len() as u64, &users[by]);
        let key = manifest.key();
        records.extend([insert(&manifest, &NODES[..2]), insert(&manifest, &NODES[1..])]);
        records.extend([delete(&key, &users[0], false), delete(&key, &users[1], by == 0)]);
        records.extend([Record::Claim(key.clone()), Record::Store(key.clone()), Record::Release(key)]);
    }
    records
});

/// A spread version of two bytes, its two extents, and three that are not part of it.
static SPREAD: LazyLock<[Signed<Manifest>; 6]> = LazyLock::new(|| {
    let (owner, spread) = (user("one"), SpreadId([1; 16]));
    let extent = |spread, start, by: &_| manifest_as(Role::Extent { spread, start }, "/a", 1, by);
    [
        manifest_as(Role::Spread(spread), "/a", 2, &owner),
        extent(spread, 0, &owner),
        extent(spread, 1, &owner),
        extent(spread, 2, &owner),
        extent(spread, 0, &user("two")),
        extent(SpreadId([2; 16]), 0, &owner),
    ]
});

/// The records about [`SPREAD`].
static SPREAD_RECORDS: LazyLock<Vec<Record>> = LazyLock::new(|| {
    let about = |manifest: &Signed<Manifest>| {
        [insert(manifest, &NODES), Record::Store(manifest.key()), Record::Release(manifest.key())]
    };
    let deletes = ["one", "two"].map(|by| delete(&SPREAD[0].key(), &user(by), false));
    SPREAD.iter().flat_map(about).chain(deletes).collect()
});

/// Each message is from one of the nodes, and has a few of `records`.
fn messages_of(records: &'static [Record]) -> impl Strategy<Value = Vec<GroupMessage>> {
    vec((0..NODES.len(), vec(0..records.len(), 1..4)), 1..40).prop_map(|drawn| {
        let records = |picks: &[usize]| picks.iter().map(|pick| records[*pick].clone()).collect();
        let numbered = drawn.iter().zip(1..);
        numbered.map(|((node, picks), sequence)| message(NODES[*node], sequence, records(picks))).collect()
    })
}

fn fold<'a>(messages: impl IntoIterator<Item = &'a GroupMessage>) -> GlobalView {
    let mut view = GlobalView::default();
    messages.into_iter().for_each(|message| drop(view.apply(message)));
    view
}

fn labels(view: &GlobalView, name: &str) -> Vec<u64> {
    view.versions(&name.parse().unwrap()).iter().map(|version| version.facts.version).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn same_messages_in_any_order_with_any_repeats_give_the_same_view(
        messages in prop_oneof![messages_of(&RECORDS), messages_of(&SPREAD_RECORDS)],
        seed: u64,
    ) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut shuffled: Vec<_> = messages.iter().flat_map(|message| vec![message; rng.usize(1..4)]).collect();
        rng.shuffle(&mut shuffled);
        prop_assert_eq!(fold(shuffled), fold(&messages));
    }

    #[test]
    fn extent_counts_only_if_its_version_exists_and_has_its_signer_and_its_bytes(
        messages in messages_of(&SPREAD_RECORDS),
    ) {
        let mut view = GlobalView::default();
        for message in &messages {
            view.apply(message);
            let exists = |place: usize| view.version(&SPREAD[place].key()).is_some();
            for (place, extent) in SPREAD.iter().enumerate().skip(1) {
                let has_arrived = view.entry(&extent.key()).is_some_and(|entry| entry.facts.is_some());
                prop_assert_eq!(exists(place), place <= 2 && has_arrived && exists(0));
            }
        }
    }

    #[test]
    fn page_with_other_marks_gives_the_view_that_its_messages_give(
        ours in messages_of(&SPREAD_RECORDS),
        theirs in messages_of(&SPREAD_RECORDS),
        entries_per_page in 1..4usize,
    ) {
        let theirs: Vec<_> = theirs.into_iter().map(|it| GroupMessage { sequence: it.sequence + 100, ..it }).collect();
        let (mut view, entries) = (fold(&ours), fold(&theirs).entries(None).collect::<Vec<_>>());
        let mut after = None;
        for page in entries.chunks(entries_per_page) {
            view.merge_page(after, &Page { entries: page.to_vec(), ..Page::default() });
            after = page.last().map(|entry| &entry.key);
        }
        prop_assert_eq!(view, fold(ours.iter().chain(&theirs)));
    }
}

#[test]
fn generation_decides_the_current_version_and_the_clock_does_not() {
    let publisher = user("one");
    let versions = [(1, 900), (2, 100), (1, 500)]
        .map(|(generation, label)| manifest("/a", generation, label, &publisher));
    let view = fold(&[message("a.lab", 1, versions.iter().map(|version| insert(version, &[])).collect())]);
    let (winner, loser) = if versions[0].key() > versions[2].key() { (900, 500) } else { (500, 900) };
    assert_eq!(labels(&view, "/a"), [100, winner, loser]);
}

#[test]
fn delete_removes_only_what_it_names_and_its_signer_may_remove() {
    let (owner, other) = (user("one"), user("two"));
    let [old, new] = [1, 2].map(|generation| manifest("/a", generation, generation.into(), &owner));
    let inserts = message("a.lab", 1, vec![insert(&old, &[]), insert(&new, &[])]);
    let after = |record| labels(&fold([&message("b.lab", 1, vec![record]), &inserts]), "/a");
    assert_eq!(after(delete(&old.key(), &owner, false)), [2]);
    assert_eq!(after(delete(&old.key(), &other, false)), [2, 1]);
    assert_eq!(after(delete(&new.key(), &other, true)), [1]);
    let under_another_name =
        hydra_protocol::manifest::VersionKey { name: "/b".parse().unwrap(), ..old.key() };
    assert_eq!(after(delete(&under_another_name, &owner, false)), [2, 1]);
}

#[test]
fn holders_own_word_outranks_a_claim_made_for_it() {
    let version = manifest("/a", 1, 1, &user("one"));
    let view = fold(&[
        message("b.lab", 1, vec![Record::Store(version.key())]),
        message("a.lab", 9, vec![insert(&version, &NODES)]),
    ]);
    let states = NODES.map(|node| view.version(&version.key()).unwrap().state_at(&holder(node)).unwrap());
    assert_eq!(states, [CopyState::Claimed, CopyState::Stored, CopyState::Claimed]);
}

#[test]
fn listing_matches_whole_parts_and_resumes_after_a_name() {
    let publisher = user("one");
    let files = ["/a", "/lab", "/lab-2/x", "/lab/x", "/lab/y", "/labs/x"];
    let view =
        fold(&[message("a.lab", 1, files.map(|name| insert(&manifest(name, 1, 1, &publisher), &[])).into())]);
    let list = |prefix: &str, after: Option<&str>| {
        let (prefix, after): (Namespace, Option<FileName>) =
            (prefix.parse().unwrap(), after.map(|name| name.parse().unwrap()));
        view.list(&prefix, after.as_ref()).map(|(name, _)| name.to_string()).collect::<Vec<_>>()
    };
    assert_eq!(list("/", None), files);
    assert_eq!(list("/lab", None), ["/lab", "/lab/x", "/lab/y"]);
    assert_eq!(list("/lab", Some("/a")), ["/lab", "/lab/x", "/lab/y"]);
    assert_eq!(list("/lab", Some("/lab/x")), ["/lab/y"]);
}

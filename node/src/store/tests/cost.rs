//! How the work of freeing space and of mending grows with the store. Work is counted in look-ups, and not timed.

use super::*;

const CHUNKS_PER_VERSION: u32 = 50;

struct Filled {
    store: Arc<Store>,
    kept: Kept,
    dir: tempfile::TempDir,
}

/// A store whose versions are all counted, with about three in each pack.
fn filled(versions: u32) -> Filled {
    let dir = tempfile::tempdir().unwrap();
    let (store, mut kept) = (open(dir.path()), Kept::default());
    for version in 0..versions {
        kept.put(&store, version * CHUNKS_PER_VERSION..(version + 1) * CHUNKS_PER_VERSION);
        if version % 3 == 2 {
            store.close_pack(&mut store.tail.lock()).unwrap();
        }
    }
    // No pack then counts as small.
    store.pack_bytes.store(100_000, Ordering::Relaxed);
    store.reclaim_changes(&kept, false).unwrap();
    Filled { store, kept, dir }
}

/// The steps that `work` takes in a store, and in one that is ten times as large.
fn steps_at_two_sizes(work: impl Fn(Filled) -> u64) -> [u64; 2] {
    [9, 90].map(|versions| work(filled(versions)))
}

#[test]
fn freeing_a_version_takes_no_more_steps_in_a_larger_store() {
    let [small, large] = steps_at_two_sizes(|Filled { store, mut kept, dir: _dir }| {
        kept.remove(&store, &kept.0[1].clone());
        steps::during(|| assert!(store.reclaim_changes(&kept, false).unwrap().freed > 20_000))
    });
    assert!(large <= small + small / 10, "{small} and {large} steps");
}

#[test]
fn freeing_a_failed_upload_takes_no_more_steps_in_a_larger_store() {
    let [small, large] = steps_at_two_sizes(|Filled { store, kept, dir: _dir }| {
        let writer = store.writer();
        (10_000..10_050).for_each(|number| writer.put_chunk(&numbered(number)).unwrap());
        drop(writer);
        steps::during(|| assert!(store.reclaim_changes(&kept, false).unwrap().freed > 20_000))
    });
    assert_eq!(small, large);
}

#[test]
fn finding_the_version_of_a_lost_chunk_takes_a_few_steps_in_any_store() {
    let [small, large] = steps_at_two_sizes(|Filled { store, kept, dir: _dir }| {
        let key = keys::chunk(numbered(0).reference().id);
        store.set_aside(&key, store.locate(&key).unwrap().unwrap()).unwrap();
        steps::during(|| {
            let leads = store.take_leads().unwrap();
            assert!(leads.versions.iter().eq(&kept.0[..1]) && !store.may_have_other_damage(&leads).unwrap());
        })
    });
    assert!(small.max(large) < 10, "{small} and {large} steps");
}

#[test]
fn counting_everything_again_takes_steps_in_proportion_to_the_store() {
    let [small, large] = steps_at_two_sizes(|Filled { store, kept, dir }| {
        store.close().unwrap();
        drop(store);
        fs::remove_dir_all(dir.path().join("index").join(reclaim::REFERENCES_FOLDER)).unwrap();
        let store = open(dir.path());
        store.pack_bytes.store(100_000, Ordering::Relaxed);
        steps::during(|| assert_eq!(store.reclaim_changes(&kept, false).unwrap(), Reclaimed::default()))
    });
    assert!(large <= 11 * small, "{small} and {large} steps");
}

#[test]
fn pass_does_not_read_through_an_upload_that_is_under_way() {
    let Filled { store, kept, dir: _dir } = filled(3);
    let writer = store.writer();
    (10_000..10_200).for_each(|number| writer.put_chunk(&numbered(number)).unwrap());
    store.sync().unwrap();
    let steps = steps::during(|| assert!(store.reclaim_changes(&kept, false).unwrap().is_deferred));
    assert!(steps < 20, "{steps} steps");
}

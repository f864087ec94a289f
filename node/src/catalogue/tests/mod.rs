//! The table against the model, and against what can happen to its files and to the packs.

mod folder;
mod model;

use std::sync::LazyLock;
use std::time::Duration;

use hydra_ndn::time::UnixTime;
use hydra_protocol::Names;
use hydra_protocol::chunk::Chunk;
use hydra_protocol::command::Deletion;
use hydra_protocol::extent::SpreadId;
use hydra_protocol::group::{Holder, Insertion, Record};
use hydra_protocol::identity::Identity;
use hydra_protocol::index;
use hydra_protocol::manifest::{FileDigest, Manifest, Role, Times, VersionKey};
use hydra_protocol::signed::Signed;

use crate::decide::view::{GlobalView, Selection, Start, View};

const EPOCH: UnixTime = UnixTime(1_800_000_000_000);
const SELECTIONS: [Selection; 3] = [Selection::All, Selection::Tombstones, Selection::Unsettled];

static NAMES: LazyLock<Names> = LazyLock::new(|| "/hydra".parse().unwrap());
static ANCHOR: LazyLock<Identity> = LazyLock::new(|| Identity::new_anchor(&NAMES, EPOCH));
static USER: LazyLock<Identity> = LazyLock::new(|| {
    ANCHOR.issue(&NAMES.user(&"one@example.edu".parse().unwrap()), EPOCH, Duration::from_secs(60))
});

fn holder(name: &str) -> Holder {
    Holder { node: name.parse().unwrap(), incarnation: 1 }
}

fn manifest(name: &str, generation: u32) -> Signed<Manifest> {
    let root = index::IndexEntry { chunk: Chunk::new(Default::default()).reference(), span: 1 };
    let first = Manifest::new(name.parse().unwrap(), EPOCH, root, FileDigest([0; 32]));
    Manifest { generation, copies: 2, ..first }.sign(&NAMES, &USER)
}

/// A spread version, followed by its extents of one byte each.
fn spread_manifests(name: &str, generation: u8, extents: u64) -> Vec<Signed<Manifest>> {
    let (spread, whole) = (SpreadId([generation; 16]), manifest(name, generation.into()));
    let times = Times::all(EPOCH);
    let sign = |role, size| Manifest { size, ..whole.body().clone() }.sign_as(role, times, &NAMES, &USER);
    let parts = (0..extents).map(|start| sign(Role::Extent { spread, start }, 1));
    [sign(Role::Spread(spread), extents)].into_iter().chain(parts).collect()
}

fn insert(manifest: &Signed<Manifest>, placed: &[&str]) -> Record {
    Record::Insert(Insertion {
        manifest: manifest.clone(),
        placed: placed.iter().copied().map(holder).collect(),
    })
}

fn delete(key: &VersionKey) -> Record {
    let deletion =
        Deletion { name: key.name.clone(), versions: vec![key.id], created: EPOCH, as_admin: false };
    Record::Delete(deletion.sign(&NAMES, &USER))
}

#[track_caller]
fn assert_same(view: &impl View, model: &GlobalView) {
    assert_eq!(view.summary(), model.summary());
    for selection in SELECTIONS {
        let expected: Vec<_> = View::scan(model, selection, Start::default()).collect();
        assert_eq!(view.scan(selection, Start::default()).collect::<Vec<_>>(), expected, "{selection:?}");
    }
}

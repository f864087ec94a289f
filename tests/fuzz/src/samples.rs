//! Valid inputs for each target.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_node::decide::view::GlobalView;
use hydra_node::store::Store;
use hydra_protocol::catalogue::{self, Snapshot};
use hydra_protocol::chunk::Chunk;
use hydra_protocol::command::{Deletion, UploadId};
use hydra_protocol::group::{GroupMessage, Holder, Insertion, Record, Standing, Usage};
use hydra_protocol::heartbeat::Heartbeat;
use hydra_protocol::identity::Identity;
use hydra_protocol::index::{IndexEntry, Page, TreeBuilder};
use hydra_protocol::manifest::{FileDigest, Manifest};
use hydra_protocol::names::Verb;
use hydra_protocol::policy::{Admin, Policy};
use hydra_protocol::put::Put;
use hydra_protocol::signed::{self, Signed};
use hydra_protocol::trust::Trust;
use hydra_protocol::{Email, Names};

pub struct Cast {
    pub trust: Trust,
    pub manifest: Signed<Manifest>,
    user: Identity,
    deletion: Signed<Deletion>,
    message: Signed<GroupMessage>,
}

pub static CAST: LazyLock<Cast> = LazyLock::new(|| {
    let (names, email): (Names, Email) = ("/hydra".parse().unwrap(), "admin@localhost".parse().unwrap());
    let (now, year) = (UnixTime::now(), Duration::from_secs(365 * 86_400));
    let (anchor, author) =
        (Identity::new_anchor(&names, now), Holder { node: "a.lab".parse().unwrap(), incarnation: 1 });
    let [user, node] =
        [names.user(&email), names.node(&author.node)].map(|name| anchor.issue(&name, now, year));
    let admins = vec![Admin { user: email, ended: false }];
    let policy = Policy { admins, ..Policy::new(anchor.certificate().clone()) }.sign(&names, &anchor);
    let root = hydra_protocol::index::IndexEntry { chunk: chunk(0).reference(), span: 1000 };
    let manifest = Manifest {
        media_type: Some("text/plain".into()),
        subject: Some("a line".into()),
        parent: Some("/lab/b".parse().unwrap()),
        ..Manifest::new("/lab/a".parse().unwrap(), now, root, FileDigest([1; 32]))
    };
    let manifest = manifest.sign(&names, &user);
    let key = manifest.key();
    let deletion = Deletion { name: key.name.clone(), versions: vec![key.id], created: now, as_admin: false };
    let deletion = deletion.sign(&names, &user);
    let records = vec![
        Record::Insert(Insertion { manifest: manifest.clone(), placed: vec![author.clone()] }),
        Record::Store(key.clone()),
        Record::Use(Usage { key, at: now }),
        Record::Delete(deletion.clone()),
        Record::Leave(Standing::Leaving),
    ];
    let message = GroupMessage { author, sequence: 1, policy_version: 1, records }.sign(&names, &node);
    Cast {
        trust: Trust::new(names, anchor.certificate(), policy).unwrap(),
        manifest,
        user,
        deletion,
        message,
    }
});

fn chunk(fill: u8) -> Chunk {
    Chunk::new(vec![fill; 300].into())
}

pub fn packets() -> Vec<Bytes> {
    let name = CAST.trust.names().service(&Verb::Delete.into());
    let command = signed::command(name, &CAST.deletion, &CAST.user, UnixTime::now());
    let rows = include_str!("nfd-and-tools.tsv").lines().filter(|row| !row.starts_with('#'));
    let recorded = rows.map(|row| hex::decode(row.split('\t').nth(3).unwrap()).unwrap().into());
    recorded.chain([command.encode(), CAST.user.certificate().data().wire().clone()]).collect()
}

pub fn manifests() -> Vec<Bytes> {
    let entries = (0..3).map(|fill| IndexEntry { chunk: chunk(fill).reference(), span: 300 }).collect();
    let page = [&900u64.to_be_bytes(), &Page { level: 0, entries }.encode().bytes()[..]].concat();
    vec![CAST.manifest.data().wire().clone(), CAST.manifest.body().to_value(), page.into(), put().to_value()]
}

fn put() -> Put {
    let (mut tree, mut chunks) = (TreeBuilder::default(), vec![chunk(1)]);
    tree.push(chunk(1).reference(), &mut chunks);
    let root = tree.finish(&mut chunks);
    let manifest = Manifest { root: root.chunk, size: root.span, ..CAST.manifest.body().clone() };
    let put = Put::new(UploadId([1; 16]), manifest.sign(CAST.trust.names(), &CAST.user), &chunks, false);
    assert_eq!(put.checked_chunks().map(|chunks| chunks.len()), Ok(2));
    put
}

pub fn messages() -> Vec<Bytes> {
    let mut view = GlobalView::default();
    view.apply(CAST.message.body());
    let (entries, profiles) = (view.entries(None).collect(), view.profiles().cloned().collect());
    let snapshot = Snapshot {
        page: catalogue::Page { entries, profiles, last: true, ..Default::default() },
        manifests: vec![CAST.manifest.clone()],
        deletions: vec![CAST.deletion.clone()],
        policy_version: 1,
    };
    assert_eq!(CAST.trust.check_snapshot(&snapshot), Ok(()));
    let message = &CAST.message;
    vec![
        message.data().wire().clone(),
        message.body().to_value(),
        snapshot.to_value(),
        Heartbeat::default().to_value(),
    ]
}

pub fn packs() -> Vec<Bytes> {
    let dir = tempfile::tempdir().unwrap();
    let store = Arc::new(Store::open(dir.path(), &"a.lab".parse().unwrap()).unwrap());
    (0..3).for_each(|fill| store.writer().put_chunk(&chunk(fill)).unwrap());
    store.writer().put_manifest(&CAST.manifest).unwrap();
    vec![std::fs::read(dir.path().join("packs/00000001.pack")).unwrap().into()]
}

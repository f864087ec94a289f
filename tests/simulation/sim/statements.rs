//! Certificates, manifests and deletions. Nothing is really signed, so one seed always gives the same version ids.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::LazyLock;

use hydra_ndn::packet::Validity;
use hydra_ndn::security::{Certificate, DigestSigner, PublicKey, SigningKey};
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::{Field, Writer, types};
use hydra_ndn::{Data, Name};
use hydra_protocol::chunk::Chunk;
use hydra_protocol::command::{Deletion, DeletionAdditions, Insert};
use hydra_protocol::extent::SpreadId;
use hydra_protocol::index::IndexEntry;
use hydra_protocol::manifest::{FileDigest, Manifest, Role};
use hydra_protocol::signed::{Signed, Statement};
use hydra_protocol::{Extended, Names, NodeName};

/// The time of day at which every run begins.
pub const EPOCH: UnixTime = UnixTime(1_800_000_000_000);
/// The user who inserts every file.
pub const PUBLISHER: &str = "user";

pub static NAMES: LazyLock<Names> = LazyLock::new(|| "/hydra".parse().unwrap());

hydra_ndn::tlv_struct! {
    /// The fields in which a manifest gives its role. The protocol writes them only with a real signature.
    struct RoleFields {
        145 => spread: Option<SpreadId>,
        146 => start: Option<u64>,
    }
}

pub fn certificate(user: &str) -> Certificate {
    certificate_of(&NAMES.prefix().child(user))
}

pub fn node_certificate(node: &NodeName) -> Certificate {
    certificate_of(&NAMES.node(node))
}

/// The manifest of the file that `insert` announces. `version` is its label.
pub fn manifest(insert: &Insert, version: u64, created: UnixTime) -> Signed<Manifest> {
    manifest_as(Role::Whole, FileDigest([0; 32]), insert, version, created)
}

/// Like [`manifest`], for any role.
pub fn manifest_as(
    role: Role,
    sha256: FileDigest,
    insert: &Insert,
    version: u64,
    created: UnixTime,
) -> Signed<Manifest> {
    let root =
        IndexEntry { chunk: Chunk::new(Default::default()).reference(), span: insert.size.unwrap_or(0) };
    let manifest = Manifest {
        version,
        generation: insert.generation,
        copies: insert.copies,
        ..Manifest::new(insert.name.clone(), created, root, sha256)
    };
    let added = match role {
        Role::Whole => RoleFields { spread: None, start: None },
        Role::Spread(spread) => RoleFields { spread: Some(spread), start: None },
        Role::Extent { spread, start } => RoleFields { spread: Some(spread), start: Some(start) },
    };
    let name = role.packet_name(&NAMES, &manifest.name, version);
    Signed::from_data(statement(name, PUBLISHER, &Extended { base: manifest, added }).data().clone()).unwrap()
}

pub fn deletion(user: &str, deletion: &Deletion) -> Signed<Deletion> {
    statement(NAMES.deletion(&deletion.name), user, deletion)
}

/// Like [`deletion`], for one that skips the trash.
pub fn purge(user: &str, deletion: &Deletion) -> Signed<Deletion> {
    let mut body = Extended { base: deletion.clone(), added: DeletionAdditions::default() };
    body.added.is_purge = true;
    Signed::from_data(statement(NAMES.deletion(&deletion.name), user, &body).data().clone()).unwrap()
}

fn statement<T: Statement>(name: Name, user: &str, body: &T) -> Signed<T> {
    let mut content = Writer::new();
    certificate(user).put(types::DATA, &mut content);
    body.put(T::TYPE, &mut content);
    Signed::from_data(Data::builder(name).content(content.finish()).sign(&DigestSigner)).unwrap()
}

fn certificate_of(identity: &Name) -> Certificate {
    thread_local!(static MADE: RefCell<BTreeMap<Name, Certificate>> = RefCell::default());
    let make = || {
        // The key's random part is overwritten, so that every run has the same certificates.
        let mut der = SigningKey::generate().public_key().to_spki().to_vec();
        der.iter_mut().rev().take(64).for_each(|byte| *byte = 1);
        let key = PublicKey::from_spki(&der).unwrap();
        let validity = Validity { not_before: EPOCH, not_after: EPOCH };
        Certificate::issue(&key.name_under(identity), &key, "sim", EPOCH, validity, &DigestSigner).unwrap()
    };
    MADE.with_borrow_mut(|made| made.entry(identity.clone()).or_insert_with(make).clone())
}

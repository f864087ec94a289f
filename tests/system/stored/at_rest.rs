//! What can be read with no key and no federation.

use std::io::Read;
use std::time::Instant;

use hydra_node::decide::Core;
use hydra_node::decide::restore::Saved;
use hydra_node::store::Store;
use hydra_protocol::identity::load_certificate;
use hydra_protocol::policy::Policy;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::Trust;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], archive_holds_no_signing_key);
    suite.once(&[], node_is_restored_from_its_checkpoint_and_logs);
    suite.once(&[], joiner_is_restored_from_its_snapshot_pages);
    suite.once(&[], node_passes_fsck_and_exports_every_byte);
}

fn unpacked() -> tempfile::TempDir {
    let home = tempfile::tempdir().unwrap();
    unpack(home.path());
    home
}

/// Opens a node's folder as a node does when it starts.
fn restore(home: &Path, folder: &str) -> (Store, Core) {
    let (dir, anchor) = (home.join(folder), load_certificate(&home.join("noc/anchor.cert")).unwrap());
    let policy = Signed::<Policy>::decode(fs::read(dir.join("policy")).unwrap().into()).unwrap();
    let trust = Trust::new("/hydra".parse().unwrap(), &anchor, policy).unwrap();
    let store = Store::open(&dir, &"node1.local".parse().unwrap()).unwrap();
    let mut core =
        Core::new(Instant::now(), trust.names().clone(), store.holder().clone(), trust.policy(), 0);
    core.restore(Instant::now(), &store).unwrap();
    assert_eq!(store.skipped_bytes(), 0);
    (store, core)
}

/// Each version's name and generation, and what kind it is.
fn versions(store: &Store, core: &Core) -> Vec<String> {
    let mut found = Vec::new();
    for (name, version) in core.view().all() {
        let signed = store.manifest(version.id).unwrap().unwrap();
        let encrypted = if signed.body().is_sealed() { " encrypted" } else { "" };
        let kind = if signed.body().is_directory() { "directory" } else { "file" };
        found.push(format!("{name} {}{encrypted} {kind}", version.facts.generation));
    }
    found.sort();
    found
}

fn deleted(core: &Core) -> Vec<&str> {
    let tombstones = core.view().tombstones().iter().filter(|key| core.view().is_deleted(key));
    tombstones.map(|key| key.name.as_str()).collect()
}

/// The names in the pages of checkpoints, or else in those of snapshots.
fn names_in_pages(store: &Store, of_checkpoints: bool) -> Vec<String> {
    let keys = store.page_keys().unwrap().into_iter().filter(|key| key.is_checkpoint == of_checkpoints);
    let entries = keys.flat_map(|key| store.page(key).unwrap().unwrap().entries);
    entries.map(|entry| entry.key.name.to_string()).collect()
}

const IN_PAGES: [&str; 5] =
    ["/lab/deleted-early", "/lab/notes.txt", "/lab/notes.txt", "/lab/reads.txt", "/lab/run"];

fn archive_holds_no_signing_key() {
    for mut entry in archive().entries().unwrap().map(Result::unwrap) {
        let (path, mut bytes) = (entry.path().unwrap().into_owned(), Vec::new());
        entry.read_to_end(&mut bytes).unwrap();
        let has_key = path.ends_with("key.pem") || String::from_utf8_lossy(&bytes).contains("PRIVATE KEY");
        assert!(!has_key, "{path:?}");
    }
}

fn node_is_restored_from_its_checkpoint_and_logs() {
    let home = unpacked();
    let (store, core) = restore(home.path(), "node");
    assert!(!store.was_rebuilt() && store.damage_count() == 0, "the release's index was not used");
    assert!(core.restart_point().series > 0 && store.has_checkpoint(core.restart_point().series).unwrap());
    assert_eq!(names_in_pages(&store, true), IN_PAGES);
    assert_eq!(deleted(&core), ["/lab/deleted-early", "/lab/deleted-late"]);
    assert_eq!(
        versions(&store, &core),
        [
            "/lab/letter.txt 1 encrypted file",
            "/lab/notes.txt 1 file",
            "/lab/notes.txt 2 file",
            "/lab/notes.txt 3 file",
            "/lab/patients 1 encrypted directory",
            "/lab/reads.txt 1 file",
            "/lab/run 1 directory",
        ]
    );
}

fn joiner_is_restored_from_its_snapshot_pages() {
    let home = unpacked();
    let (store, core) = restore(home.path(), "joiner");
    assert_eq!(names_in_pages(&store, false), IN_PAGES);
    assert!(names_in_pages(&store, true).is_empty() && !core.is_loading());
    assert_eq!(deleted(&core), ["/lab/deleted-early"]);
    assert_eq!(
        versions(&store, &core),
        ["/lab/notes.txt 1 file", "/lab/notes.txt 2 file", "/lab/reads.txt 1 file", "/lab/run 1 directory"]
    );
}

fn node_passes_fsck_and_exports_every_byte() {
    let home = unpacked();
    let found = hydra(home.path()).args(["fsck", "node", "--json"]).json();
    assert!(
        found["intact"] == 7 && found["index_is_good"] == true && found["log_is_whole"] == true,
        "{found}"
    );
    let done = hydra(home.path()).args(["export", "node", "out", "--secret-file", "secret", "--json"]).json();
    assert!(done["files"] == 7 && done["catalogue_is_damaged"] == false, "{done}");
    assert_same_tree(&home.path().join("published"), &home.path().join("out"));
}

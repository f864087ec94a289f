use std::os::unix::fs::FileExt;

use super::*;

fn open(dir: &Path) -> Store {
    Store::open(dir, &"a.lab".parse().unwrap()).unwrap()
}

fn chunk(fill: u8) -> Chunk {
    Chunk::new(vec![fill; 10_000].into())
}

fn held(store: &Store) -> Vec<u8> {
    let intact =
        |fill: &u8| store.chunk(chunk(*fill).reference().id).unwrap().as_ref() == Some(chunk(*fill).bytes());
    (0..10).filter(intact).collect()
}

/// A folder whose only pack holds chunks 0, 1 and 2, and that pack.
fn folder_with_three_chunks() -> (tempfile::TempDir, File) {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    (0..3).for_each(|fill| store.put_chunk(&chunk(fill)).unwrap());
    store.close().unwrap();
    let pack = File::options().write(true).open(dir.path().join("packs/00000001.pack")).unwrap();
    (dir, pack)
}

fn lose_index(dir: &Path) {
    fs::remove_dir_all(dir.join("index")).unwrap();
}

#[test]
fn chunk_is_stored_once_and_enters_the_index_only_when_synced() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let key = index::chunk_key(chunk(1).reference().id);
    store.put_chunk(&chunk(1)).unwrap();
    let used = store.used_bytes();
    assert_eq!((held(&store), store.index.get(&key).unwrap()), (vec![1], None));
    store.sync().unwrap();
    assert!(store.index.get(&key).unwrap().is_some());
    store.put_chunk(&chunk(1)).unwrap();
    assert_eq!(store.used_bytes(), used);
}

#[test]
fn lost_index_is_rebuilt_from_the_packs_under_the_same_incarnation() {
    let (dir, _) = folder_with_three_chunks();
    let label = fs::read(dir.path().join("label.yaml")).unwrap();
    lose_index(dir.path());
    assert_eq!(held(&open(dir.path())), [0, 1, 2]);
    assert_eq!(fs::read(dir.path().join("label.yaml")).unwrap(), label);
}

#[test]
fn torn_tail_is_left_out_and_writing_goes_on() {
    let (dir, pack) = folder_with_three_chunks();
    pack.set_len(pack.metadata().unwrap().len() - 100).unwrap();
    lose_index(dir.path());
    let store = open(dir.path());
    assert_eq!(held(&store), [0, 1]);
    store.put_chunk(&chunk(7)).unwrap();
    store.close().unwrap();
    drop(store);
    lose_index(dir.path());
    assert_eq!(held(&open(dir.path())), [0, 1, 7]);
}

#[test]
fn record_after_a_hole_is_not_recovered() {
    let (dir, pack) = folder_with_three_chunks();
    pack.write_all_at(&[0; 4096], 12_288).unwrap();
    lose_index(dir.path());
    assert_eq!(held(&open(dir.path())), [0]);
}

#[test]
fn damaged_chunk_is_never_returned_and_can_be_stored_again() {
    let (dir, pack) = folder_with_three_chunks();
    pack.write_all_at(b"rot", 15_000).unwrap();
    let store = open(dir.path());
    assert_eq!(held(&store), [0, 2]);
    store.put_chunk(&chunk(1)).unwrap();
    assert_eq!(held(&store), [0, 1, 2]);
}

#[test]
fn folder_without_its_packs_is_a_new_incarnation() {
    let (dir, _) = folder_with_three_chunks();
    let before =
        serde_yaml::from_slice::<serde_yaml::Value>(&fs::read(dir.path().join("label.yaml")).unwrap());
    fs::remove_dir_all(dir.path().join("packs")).unwrap();
    let store = open(dir.path());
    assert!(store.holder().incarnation > before.unwrap()["incarnation"].as_u64().unwrap());
    assert!(!store.has_chunk(chunk(0).reference().id).unwrap());
}

#[test]
fn folder_refuses_a_second_node_another_name_and_a_later_format() {
    let dir = tempfile::tempdir().unwrap();
    let refusal = |name: &str| Store::open(dir.path(), &name.parse().unwrap()).unwrap_err().to_string();
    let store = open(dir.path());
    assert_eq!(refusal("a.lab"), "another node is using this folder");
    drop(store);
    assert_eq!(refusal("b.lab"), "it belongs to a.lab, not to b.lab");
    fs::write(dir.path().join("label.yaml"), "{format: 2, node: a.lab, incarnation: 1}").unwrap();
    assert_eq!(refusal("a.lab"), "it has format 2, and this release reads 1");
}

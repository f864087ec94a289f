//! Every way of publishing and reading, on versions that no node could hold.

use std::os::unix::fs::FileExt;

use super::*;
use crate::datasets::{create_sample_tree, write};

pub fn register(suite: &mut Suite) {
    suite.in_every_setup(&[], file_larger_than_any_node_is_read_whole_and_in_ranges);
    suite.once(&[], stream_directory_and_encrypted_data_are_spread);
    suite.on_each_forwarder(&[Need::Program("ndnget")], true, ndnget_reads_a_spread_file);
    suite.once(&[Need::Fuse], mount_reads_a_spread_file);
}

const SIZE: usize = 14 * MIB + 12_345;

/// Six nodes, none of which could hold the file `/lab/big`.
fn with_big_file(setup: Setup) -> (Federation, Vec<u8>) {
    let (federation, bytes) = (Federation::of_small_nodes(setup, &[14; 6]), random_bytes(1, SIZE));
    federation.insert_command("/lab/big", &bytes).succeeds();
    assert!(number(&federation.spread("/lab/big"), "extents") >= 4);
    (federation, bytes)
}

fn file_larger_than_any_node_is_read_whole_and_in_ranges(setup: Setup) {
    let (federation, bytes) = with_big_file(setup);
    federation.hydra(&["fetch", "/lab/big"]).succeeds();
    assert!(fs::read(federation.path("big")).unwrap() == bytes);
    assert_eq!(federation.listed(&["files"]), ["/lab/big"]);

    let nodes = federation.nodes();
    assert!(nodes[0].request("GET /files/lab/big", &[]).body == bytes);
    // Each range is longer than the shortest extent, and together they cross every boundary.
    for (node, first) in nodes.iter().zip((1..).step_by(7 * MIB / 3)) {
        let last = (first + 5 * MIB / 2).min(SIZE - 1);
        let part = node.request("GET /files/lab/big", &[&format!("Range: bytes={first}-{last}")]);
        assert!(part.code == 206 && part.body == bytes[first..=last], "from {first} at {}", node.name);
    }
    let (client, name) = (federation.client(), "/lab/big".parse().unwrap());
    let opened = block_on(client.open_version(&name, &Default::default())).unwrap();
    assert!(block_on(opened.read(5_000_001..11_000_000)).unwrap() == bytes[5_000_001..11_000_000]);
}

fn stream_directory_and_encrypted_data_are_spread() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[64; 4]);
    let bytes = random_bytes(7, 9 * MIB);
    federation.pipe_in("/lab/piped", &bytes).succeeds();
    federation.assert_holds("/lab/piped", &bytes);
    assert!(number(&federation.spread("/lab/piped"), "extents") > 1);
    federation.pipe_in("/lab/short", &bytes[..MIB / 2]).succeeds();
    federation.assert_holds("/lab/short", &bytes[..MIB / 2]);
    assert!(federation.spread("/lab/short").is_null());

    federation.insert_command("/lab/whole", &bytes).arg("--whole").succeeds();
    federation.assert_holds("/lab/whole", &bytes);
    assert!(federation.spread("/lab/whole").is_null());

    create_sample_tree(&federation.path("tree"));
    write(federation.path("tree/more"), random_bytes(8, 4 * MIB));
    for (name, flags) in [("/plain", &[][..]), ("/sealed", &["--encrypt"])] {
        federation.publish("tree", name, flags);
        assert!(number(&federation.spread(name), "extents") > 1);
        federation.hydra(&["fetch", name]).succeeds();
        federation.assert_same_tree("tree", &name[1..]);
        federation.assert_holds(&format!("{name}/lanes/two/counts.tsv"), b"gene\t7\n");
        assert_eq!(federation.publish("tree", name, flags)["unchanged"], true);
    }
    assert!(federation.nodes()[3].request("GET /files/plain/more", &[]).body == random_bytes(8, 4 * MIB));
}

fn ndnget_reads_a_spread_file(setup: Setup) {
    let (federation, bytes) = with_big_file(setup);
    assert!(federation.ndnget(&federation.nodes()[0], "/hydra/lab/big").succeeds() == bytes);
}

fn mount_reads_a_spread_file() {
    let (federation, bytes) = with_big_file(Setup::DEFAULT);
    fs::create_dir(federation.path("mounted")).unwrap();
    let _mount = federation.mount(&["/lab", "mounted"]);
    let mut tail = vec![0; 1000];
    let file = fs::File::open(federation.path("mounted/big")).unwrap();
    file.read_exact_at(&mut tail, SIZE as u64 - 1000).unwrap();
    assert_eq!(tail, bytes[SIZE - 1000..]);
    assert!(fs::read(federation.path("mounted/big")).unwrap() == bytes);
}

//! Sparse files.

use std::os::unix::fs::FileExt;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.in_own_namespaces(&[], holes_stay_holes_and_what_fits_is_not_refused);
}

const SIZE: usize = 24 * MIB;

fn holes_stay_holes_and_what_fits_is_not_refused() {
    let federation = Federation::single_node();
    fs::create_dir(federation.path("tree")).unwrap();
    let file = fs::File::create(federation.path("tree/image")).unwrap();
    file.set_len(SIZE as u64).unwrap();
    // Most chunks have some data, but less than a twentieth of the blocks do.
    for place in (MIB..SIZE - 4 * MIB).step_by(300_000) {
        file.write_all_at(&random_bytes(place as u64, 5000), place as u64).unwrap();
    }
    let (bytes, allocated) =
        (fs::read(federation.path("tree/image")).unwrap(), file.metadata().unwrap().blocks());
    federation.publish("tree/image", "/lab/image", &[]);
    federation.publish("tree", "/lab/tree", &[]);
    federation.publish("tree", "/lab/sealed", &["--encrypt"]);
    let assert_sparse = |path: &str| {
        assert!(fs::read(federation.path(path)).unwrap() == bytes, "{path} differs");
        let blocks = federation.metadata(path).blocks();
        assert!(
            blocks <= allocated + allocated / 4,
            "{path} has {blocks} blocks, and its source {allocated}"
        );
    };

    fs::create_dir(federation.path("small")).unwrap();
    federation.tool("mount").args(["-t", "tmpfs", "-o", "size=16m", "none", "small"]).succeeds();
    federation.line("fetch /lab/image /lab/tree small/").succeeds();
    federation.line("fetch /lab/image small/ --force").succeeds();
    federation.line("sync /lab small/mirror").succeeds();
    ["image", "tree/image", "mirror/image", "mirror/sealed/image"]
        .iter()
        .for_each(|path| assert_sparse(&format!("small/{path}")));

    // An older copy, or what an earlier fetch left, may have no holes, and other bytes where the holes belong.
    ["dense/image", "dense/tree/image"].iter().for_each(|path| write(federation.path(path), &bytes));
    federation.line("fetch /lab/image /lab/tree dense/ --force").succeeds();
    let left = [&bytes[..SIZE / 2], &random_bytes(1, SIZE)].concat();
    write(federation.path("resumed/.hydra-6105d6cc76af4003.part"), left);
    let resumed = federation.line("fetch /lab/image resumed/ --json").json();
    assert!(number(&resumed, "received_bytes") < SIZE / 2 + MIB, "{resumed}");
    ["dense/image", "dense/tree/image", "resumed/image"].into_iter().for_each(assert_sparse);

    federation.stop_for_export();
    federation.line("export node small/exported").succeeds();
    ["small/exported/lab/image", "small/exported/lab/tree/image"].into_iter().for_each(assert_sparse);
}

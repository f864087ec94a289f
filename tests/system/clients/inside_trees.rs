//! A file inside a published directory, over HTTP and by the stock NDN tools.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], http_serves_files_and_listings_inside_a_tree);
    suite.on_each_forwarder(&[Need::Program("ndnget")], true, ndnget_fetches_a_file_inside_a_tree);
}

/// A federation with a tree, and the bytes of `/lab/run/lanes/reads.bam` in it.
fn with_tree(setup: Setup) -> (Federation, Vec<u8>) {
    let (federation, reads) = (Federation::start(setup, 4), random_bytes(1, 2 * MIB));
    ["tree/lanes", "tree/many"]
        .iter()
        .for_each(|folder| fs::create_dir_all(federation.path(folder)).unwrap());
    fs::write(federation.path("tree/lanes/reads.bam"), &reads).unwrap();
    fs::write(federation.path("tree").join(OsStr::from_bytes(b"caf\xe9.csv")), "a,b").unwrap();
    (0..1100).for_each(|number| fs::write(federation.path(&format!("tree/many/{number:04}")), "x").unwrap());
    std::os::unix::fs::symlink("/etc/hostname", federation.path("tree/link")).unwrap();
    federation.hydra(&["insert", "tree", "/lab/run", "--wait", "all"]).succeeds();
    federation.nodes().iter().for_each(|node| federation.wait_until_known(node, "/lab/run"));
    (federation, reads)
}

fn http_serves_files_and_listings_inside_a_tree() {
    let (federation, reads) = with_tree(Setup::DEFAULT);
    for node in federation.nodes() {
        let get = |path: &str, headers: &[&str]| node.request(&format!("GET /files/lab/run{path}"), headers);
        assert!(get("/lanes/reads.bam", &[]).body == reads);
        assert!(get("/lanes/reads.bam", &["Range: bytes=1000000-1000099"]).body == reads[1_000_000..][..100]);
        let table = get("/caf%E9.csv", &[]);
        assert_eq!((&table.body[..], &table.headers["content-type"][..]), (&b"a,b"[..], "text/csv"));
        assert_eq!(["/link", "/absent", "/lanes/reads.bam/x"].map(|path| get(path, &[]).code), [404; 3]);

        let list = |path: &str| serde_json::from_slice::<serde_json::Value>(&get(path, &[]).body).unwrap();
        assert_eq!(list("")["entries"][0]["href"], "caf%E9.csv");
        let rest = list(&format!("/many?from={}", list("/many")["next"].as_str().unwrap()));
        assert!(rest["entries"][0]["name"] == "1000" && rest["next"].is_null(), "{rest}");
    }
}

fn ndnget_fetches_a_file_inside_a_tree(setup: Setup) {
    let (federation, reads) = with_tree(setup);
    for node in federation.nodes() {
        assert!(federation.ndnget(&node, "/hydra/lab/run/lanes/reads.bam").succeeds() == reads);
        assert_eq!(federation.ndnget(&node, "/hydra/lab/run/caf%E9.csv").succeeds(), b"a,b");
        assert!(!federation.ndnget(&node, "/hydra/lab/run/lanes").finish().status.success());
    }
}

//! The programs that walk index pages, on real data.

use std::fs;

use super::site::{FSSPEC, Site, WGET};
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[&BAM_TOOLS[..], &[WGET]].concat(), wget_copies_a_tree_whole_and_then_only_what_changed);
    suite.once(&[&FSSPEC[..], &[READS]].concat(), fsspec_lists_globs_and_copies_a_tree);
    let zarr = [READS, Need::Python("xarray"), Need::Python("zarr")];
    suite.once(&[&FSSPEC[..], &zarr].concat(), xarray_opens_a_zarr_store_without_consolidated_metadata);
}

/// Fills the local folder `tree` with real reads, and with names that a link could get wrong.
fn write_tree(site: &Site) {
    site.write("tree/lanes/1/reads.fq.gz", fs::read(format!("{EXAMPLES}/reads/reads_1.fq.gz")).unwrap());
    site.write("tree/1/2/3/4/5/6/7/empty", "");
    site.write("tree/web/index.html", "<a href='absent'>the publisher's own page</a>");
    for name in
        ["a b/é=1", "100%", "#1?a&amp;b", "it's \"x\"", "<script>", "a:b/c", "http/httpd.conf", "a\\b;c"]
    {
        site.write(format!("tree/{name}"), name);
    }
}

fn wget_copies_a_tree_whole_and_then_only_what_changed() {
    let site = Site::start();
    let federation = &site.federation;
    write_tree(&site);
    federation.make_bam();
    for file in ["a.bam", "a.bam.bai"] {
        fs::rename(federation.path(&format!("made/{file}")), federation.path(&format!("tree/{file}")))
            .unwrap();
    }
    site.publish_each("tree", "/names");
    site.wget("/files/names/", "names").succeeds();
    site.assert_same_files("names", "tree");

    site.write(b"tree/caf\xe9/\xff", "not UTF-8");
    fs::create_dir(federation.path("tree/nothing")).unwrap();
    site.link("tree/latest", "lanes/1");
    let endless = [("tree/lanes/up", ".."), ("tree/out", "../made")];
    endless.iter().for_each(|(path, target)| site.link(path, target));
    let first = site.publish("tree", "/tree");
    endless.iter().for_each(|(path, _)| fs::remove_file(federation.path(path)).unwrap());
    site.wget("/files/tree/", "copy").arg("-N").succeeds();
    site.assert_same_files("copy", "tree");
    assert!(federation.path("copy/nothing").is_dir());
    site.wget("/files/tree/lanes", "no-slash").succeeds();
    assert!(
        federation.path("no-slash/1/reads.fq.gz").is_file() && !federation.path("no-slash/a.bam").exists()
    );

    site.write("tree/100%", "same");
    site.publish("tree", "/tree");
    let again = site.wget("/files/tree/", "copy").arg("-N").finish();
    let log = String::from_utf8_lossy(&again.stderr);
    assert!(again.status.success(), "{log}");
    site.assert_same_files("copy", "tree");
    assert!(log.contains("copy/100%") && !log.contains("a.bam") && !log.contains("reads.fq.gz"), "{log}");
    site.wget(&format!("/api/v1/versions/{first}/tree/"), "first").succeeds();
    assert_eq!(fs::read(federation.path("first/100%")).unwrap(), b"100%");

    // Versions that follow each other within a second have times that are ahead of the clock.
    for content in ["1", "2", "3", "4"] {
        site.federation.insert_command("/quick/a", content.as_bytes()).arg("--new-version").succeeds();
        site.wget("/files/quick/", "quick").arg("-N").succeeds();
        assert_eq!(fs::read(federation.path("quick/a")).unwrap(), content.as_bytes());
    }

    for copy in ["names", "copy", "first"] {
        let view =
            federation.tool("samtools").args(["view", &format!("{copy}/a.bam"), "lambda:1-900"]).finish();
        assert!(
            view.stdout.len() > 10_000 && view.stderr.is_empty(),
            "{}",
            String::from_utf8_lossy(&view.stderr)
        );
    }

    // A disk cannot hold a file and a folder under one name, and wget must say so.
    federation.insert_command("/both/a", b"file").succeeds();
    federation.insert_command("/both/a/b", b"below").succeeds();
    let both = site.wget("/files/both", "both").finish();
    assert!(!both.status.success() && String::from_utf8_lossy(&both.stderr).contains("Is a directory"));
    assert_eq!(fs::read(federation.path("both/a/b")).unwrap(), b"below");
}

fn fsspec_lists_globs_and_copies_a_tree() {
    let site = Site::start();
    write_tree(&site);
    site.write("tree/%41", "not the letter A");
    site.publish("tree", "/lab/directory");
    site.publish_each("tree", "/lab/names");
    let mut python = site.federation.tool("python3");
    python.args(["-c", include_str!("fsspec_walk.py"), "tree"]);
    python.args(["/files/lab/directory", "/files/lab/names"].map(|path| site.url(path))).succeeds();
}

fn xarray_opens_a_zarr_store_without_consolidated_metadata() {
    let site = Site::start();
    let run = |arguments: &[String]| {
        let mut python = site.federation.tool("python3");
        python.args(["-c", include_str!("zarr_store.py"), &format!("{EXAMPLES}/reads/reads_1.fq.gz")]);
        python.args(arguments).succeeds();
    };
    run(&[]);
    site.publish("stores", "/directory");
    site.publish_each("stores", "/names");
    run(&["/files/directory", "/files/names"].map(|path| site.url(path)));
}

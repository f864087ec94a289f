//! Folders with more entries than the node holds in memory at once.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use super::site::{FSSPEC, HTML, Site, WGET};
use crate::rig::*;

const LIST: &str =
    "import fsspec, sys; print('\\n'.join(fsspec.filesystem('http').ls(sys.argv[1], detail=False)))";

pub fn register(suite: &mut Suite) {
    suite.once(&[&FSSPEC[..], &[WGET]].concat(), huge_directory_is_listed_whole_or_the_tool_fails);
    suite.once(&FSSPEC, long_prefix_is_listed_whole);
}

#[track_caller]
fn assert_lists(site: &Site, path: &str, names: impl Iterator<Item = String>) {
    let url = site.url(path);
    let listed = site.federation.tool("python3").args(["-c", LIST, &url]).succeeds();
    let (listed, wanted) = (String::from_utf8(listed).unwrap(), names.map(|name| format!("{url}/{name}")));
    assert!(listed.lines().eq(wanted), "{} entries were listed", listed.lines().count());
}

fn huge_directory_is_listed_whole_or_the_tool_fails() {
    let site = Site::start();
    let names = || (0..100_000).map(|number| format!("tile-{number:06}.png"));
    fs::create_dir(site.federation.path("tiles")).unwrap();
    names().for_each(|name| drop(File::create(site.federation.path("tiles").join(name)).unwrap()));
    site.publish("tiles", "/tiles");
    assert_lists(&site, "/files/tiles", names());
    let head = site.node.request("HEAD /files/tiles/", &[HTML]);
    assert!(head.code == 200 && !head.headers.contains_key("content-length"), "{:?}", head.headers);

    // The only copy of a later page of the directory is damaged.
    let (path, name) = (site.node.dir.join("packs/00000001.pack"), b"tile-009000.png");
    let at = fs::read(&path).unwrap().windows(name.len()).position(|window| window == name).unwrap();
    File::options().write(true).open(path).unwrap().write_all_at(b"!", at as u64).unwrap();
    let links = site.links("/files/tiles/");
    assert!(links.len() > 1000 && links.last().unwrap() == "?listing-is-incomplete");
    let mut fsspec = site.federation.tool("python3");
    fsspec.args(["-c", LIST, &site.url("/files/tiles")]).fails_with("ClientPayloadError");
    let wget = site.wget("/files/tiles/", "copy").args(["--reject", "*.png"]).finish();
    assert_eq!(wget.status.code(), Some(8), "{}", String::from_utf8_lossy(&wget.stderr));
}

fn long_prefix_is_listed_whole() {
    let site = Site::start();
    let child = |number| format!("{number:04}{}", if number % 3 == 0 { "/" } else { "" });
    let names = (0..1100).map(child).flat_map(|child| match child.ends_with('/') {
        true => vec![format!("/many/{child}a"), format!("/many/{child}b/c")],
        false => vec![format!("/many/{child}")],
    });
    site.federation.plant(names);
    site.federation.up();
    assert_lists(&site, "/files/many", (0..1100).map(child));
    let first = site.node.api("folders/many?limit=1000");
    let rest = site.node.api(&format!("folders/many?limit=1000&from={}", first["next"].as_str().unwrap()));
    assert!(rest["entries"][0]["name"] == "1000" && rest["next"].is_null());
}

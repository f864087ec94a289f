//! Index pages and the JSON of folders, request by request.

use std::fs;

use serde_json::{Value, json};

use super::site::{HTML, Site};
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], scripts_keep_their_json_and_walkers_get_the_page);
    suite.once(&[], page_offers_every_name_that_can_be_fetched_and_no_other);
    suite.once(&[], name_that_is_not_found_gets_the_cause);
    suite.once(&[], links_resolve_inside_their_version);
}

fn scripts_keep_their_json_and_walkers_get_the_page() {
    let site = Site::start();
    site.write("run/<b>", "first");
    let version = site.publish("run", "/lab/run");
    let (curl, wget, fsspec) =
        ("User-Agent: curl/7.88.1", "User-Agent: Wget/1.21.3", "User-Agent: Python/3 aiohttp/3");
    let (any, json) = ("Accept: */*", "Accept: application/json");
    for (path, headers, expected) in [
        ("/lab/run", &[][..], "json"),
        ("/lab/run/", &[], "json"),
        ("/lab/run/", &[any, curl], "json"),
        ("/lab/run", &[any, wget], "json"),
        ("/lab/run/", &[json, fsspec], "json"),
        ("/lab/run/?from=00", &[any, wget], "json"),
        ("/lab/", &[any, curl], "json"),
        ("/lab", &[json], "json"),
        ("/lab/run/", &[any, wget], "json"),
        ("/lab/run/", &[any, wget, "Referer: http://node/files/lab/"], "page"),
        ("/lab/run/", &[any, fsspec], "page"),
        ("/lab/run/", &[HTML, curl], "page"),
        ("/", &[HTML], "page"),
        ("", &[HTML], "./files/"),
        ("/lab", &[any, wget], "./lab/"),
        ("/lab/run?x=1", &[any, fsspec], "./run/?x=1"),
    ] {
        let response = site.node.request(&format!("GET /files{path}"), headers);
        let form = match (response.code, serde_json::from_slice::<Value>(&response.body)) {
            (200, Ok(listing)) if listing["entries"].as_array().unwrap().len() == 1 => "json",
            (200, _) if response.text().starts_with("<!doctype html>") => "page",
            (302, _) => &response.headers["location"],
            _ => panic!("{path} with {headers:?}: {}", response.text()),
        };
        assert_eq!(
            (form, &*response.headers["vary"]),
            (expected, "Accept, User-Agent, Referer"),
            "{path} with {headers:?}"
        );
        let is_html = response.headers.get("content-type").is_some_and(|stated| stated.contains("html"));
        assert!(!(is_html && response.text().contains("<b>")), "{path} with {headers:?}");
    }
    for (condition, code) in [("If-None-Match: *", 304), ("If-Match: \"a\"", 412), ("Range: bytes=0-0", 200)]
    {
        assert_eq!(site.node.request("GET /files/lab/", &[HTML, condition]).code, code, "{condition}");
    }

    site.write("run/new/b", "second");
    let later = site.publish("run", "/lab/run");
    assert_eq!(
        site.links(&format!("/files/lab/run/?version={version}")),
        ["../", &format!("%3Cb%3E?version={version}")]
    );
    let pinned = ["../", "b"].map(|link| format!("{link}?version={later}"));
    assert_eq!(site.links(&format!("/files/lab/run/new/?version={later}")), pinned);
    assert_eq!(site.links(&format!("/api/v1/versions/{version}/lab/run/")), ["%3Cb%3E"]);
}

fn page_offers_every_name_that_can_be_fetched_and_no_other() {
    let site = Site::start();
    let (federation, node) = (&site.federation, &site.node);
    assert!(site.links("/files/").is_empty());
    for path in ["run/hidden", "run/sub/inside", "run/z"] {
        site.write(path, "in the directory");
    }
    fs::create_dir(federation.path("run/empty")).unwrap();
    site.publish("run", "/lab/run");
    for name in
        ["a", "a b", "a.txt", "a/b", "a/c/d", "a0", "gone/x", "run/hidden", "run/sub/added", "secret/x"]
    {
        federation.insert_command(&format!("/lab/{name}"), name.as_bytes()).succeeds();
    }
    federation.insert_command("/lab.txt", b"").succeeds();
    federation.insert_command("/lab/secret", b"x").args(["--encrypt", "--new-secret"]).succeeds();
    federation.hydra(&["delete", "/lab/gone/x"]).succeeds();

    assert_eq!(site.links("/files/"), ["lab.txt", "lab/"]);
    assert_eq!(site.links("/files/lab/"), ["../", "a/", "a", "a%20b", "a.txt", "a0", "run/", "secret/"]);
    assert!(node.request("GET /files/lab/", &[HTML]).text().contains("secret <small>(it is encrypted)"));
    assert_eq!(site.links("/files/lab/secret/"), ["../", "x"]);
    assert_eq!(site.links("/files/lab/a/"), ["../", "b", "c/"]);
    assert_eq!(node.request("GET /files/lab/a", &[HTML]).body, b"a");
    assert_eq!(node.request("GET /files/lab/./a/b", &[]).body, b"a/b");
    assert_eq!(node.request("GET /files/lab/./a/", &[HTML]).code, 400);
    assert_eq!(site.links("/files/lab/run/"), ["../", "hidden", "sub/", "empty/", "z"]);
    assert_eq!(site.links("/files/lab/run/sub/"), ["../", "added", "inside"]);
    assert_eq!(site.links("/files/lab/run/empty/"), ["../"]);
    assert_eq!(node.request("GET /files/lab/gone/", &[HTML]).code, 404);

    let names = |listing: &Value| -> Vec<Value> {
        listing["entries"].as_array().unwrap().iter().map(|entry| entry["name"].clone()).collect()
    };
    let released = serde_json::from_slice(&node.request("GET /files/lab/run/sub", &[]).body).unwrap();
    assert_eq!(names(&released), ["inside"]);
    for folder in ["lab", "lab/run"] {
        let (mut paged, mut from) = (Vec::new(), json!(""));
        while let Some(start) = from.as_str() {
            let page = node.api(&format!("folders/{folder}?limit=1&from={start}"));
            paged.extend(names(&page));
            from = page["next"].clone();
        }
        assert_eq!(paged, names(&node.api(&format!("folders/{folder}"))));
    }

    let paths =
        ["/files/", "/files/lab/", "/files/absent/", "/files/lab", "/api/v1/folders/lab", "/files/lab/run/"];
    let codes = || paths.map(|path| node.request(&format!("GET {path}"), &[HTML]).code);
    federation.declare("queriesOff: [files]");
    assert_eq!(codes(), [403, 200, 404, 302, 200, 200]);
    federation.declare("queriesOff: [prefix]");
    assert_eq!(codes(), [200, 403, 403, 404, 403, 200]);
    assert_eq!(site.links("/files/lab/run/sub/"), ["../", "inside"]);
    federation.declare("{queriesOff: [], httpOff: true}");
    assert_eq!(codes(), [403; 6]);
}

fn name_that_is_not_found_gets_the_cause() {
    let site = Site::start();
    site.federation.declare("trashFor: 7d");
    for name in ["/cafe\u{301}/a", "/lab/old"] {
        site.federation.insert_command(name, b"x").succeeds();
    }
    site.federation.hydra(&["delete", "/lab/old"]).succeeds();
    for (path, words) in [("caf%C3%A9/a", "Unicode"), ("caf%C3%A9/", "Unicode"), ("lab/old", "in the trash")]
    {
        let response = site.node.request(&format!("GET /files/{path}"), &[HTML]);
        assert!(response.code == 404 && response.text().contains(words), "{path}: {}", response.text());
    }
    assert_eq!(site.links("/files/"), ["cafe%CC%81/"]);
}

fn links_resolve_inside_their_version() {
    let site = Site::start();
    site.write("run/a/data.csv", "a,b");
    site.write("run/b/other", "other");
    site.write("outside", "private");
    for (path, target) in [
        ("a/alias.csv", "data.csv"),
        ("a/dangling", "absent"),
        ("a/here", "."),
        ("a/out", "../../outside"),
        ("a/self", "self"),
        ("a/to-b", "../b"),
        ("a/up", ".."),
        ("b/to-a", "../a"),
    ] {
        site.link(&format!("run/{path}"), target);
    }
    site.publish("run", "/run");
    let get = |path: &str| site.node.request(&format!("GET /files/run/{path}"), &[]);
    for path in ["a/alias.csv", "b/to-a/alias.csv", "a/up/a/here/data.csv"] {
        assert_eq!(
            (get(path).text(), &*get(path).headers["content-type"]),
            ("a,b".into(), "text/csv"),
            "{path}"
        );
    }
    for (path, words) in [("a/out", "leads outside"), ("a/self", "loop"), ("a/dangling", "leads to nothing")]
    {
        assert!(get(path).code == 404 && get(path).text().contains(words), "{}", get(path).text());
    }
    assert_eq!(site.links("/files/run/a/"), ["../", "alias.csv", "data.csv", "to-b/"]);
    assert_eq!(site.links("/files/run/b/"), ["../", "other", "to-a/"]);
    assert_eq!(site.links("/files/run/a/to-b/"), ["../", "other"]);
    let alias = &site.node.api("folders/run/a")["entries"][0];
    assert_eq!(
        (&alias["kind"], &alias["leads_to"]),
        (&json!("symlink"), &json!({"kind": "file", "size": 3}))
    );
}

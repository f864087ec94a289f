//! Files, the JSON API and the metrics, request by request.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Stdio;
use std::time::Duration;

use hydra_client::InsertOptions;
use hydra_ndn::security::sha256;
use hydra_protocol::manifest::FileDigest;
use serde_json::json;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.in_every_setup(&[], any_node_serves_any_file_and_any_range_of_it);
    suite.once(&[], conditions_versions_and_mistakes_get_their_statuses);
    suite.once(&[RELEASED], date_that_two_versions_share_resumes_no_download);
    suite.once(&[], damaged_chunk_is_never_served);
    suite.once(&[], stalled_downloads_are_bounded_and_hold_up_nothing_else);
    suite.once(&[], api_pages_searches_and_agrees_with_the_command);
    suite.once(&[], policy_turns_queries_and_http_off);
    suite.once(&[], stored_page_is_no_page_and_a_subject_stays_text);
    suite.once(&[], metrics_show_an_acknowledged_write_at_once);
    suite.once(&[Need::Program("promtool")], metrics_pass_promtool_and_follow_events);
}

fn any_node_serves_any_file_and_any_range_of_it(setup: Setup) {
    let federation = Federation::start(setup, 4);
    // A file of the last size has several index pages.
    for size in [0, 1, (128 << 10) + 1, 40 * MIB] {
        let (bytes, get) =
            (random_bytes(size as u64, size), format!("GET /files/lab/%C3%A9%20%25%3F+{size}"));
        for node in federation.insert_and_pick_nodes(&format!("/lab/é %?+{size}"), &bytes) {
            let whole = node.request(&get, &[]);
            assert!(whole.code == 200 && whole.body == bytes, "{size} bytes from {}", node.name);
            assert_eq!(whole.headers["etag"], format!("\"{}\"", FileDigest(sha256(&bytes))));
            let mut rng = fastrand::Rng::with_seed(1);
            for first in (0..size.min(8)).map(|_| rng.usize(..size)).collect::<Vec<_>>() {
                let last = (first + rng.usize(..MIB)).min(size - 1);
                let part = node.request(&get, &[&format!("Range: bytes={first}-{last}")]);
                assert!(part.code == 206 && part.body == bytes[first..=last], "{first}-{last} of {size}");
                assert_eq!(part.headers["content-range"], format!("bytes {first}-{last}/{size}"));
            }
        }
    }
}

fn conditions_versions_and_mistakes_get_their_statuses() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (node, get) = (federation.node("node1.local"), "GET /files/lab/a");
    federation.insert_command("/lab/a", b"hello").succeeds();
    let head = node.request("HEAD /files/lab/a", &[]);
    assert_eq!((head.code, &*head.headers["content-length"], head.body.len()), (200, "5", 0));
    assert_eq!(head.headers["repr-digest"], "sha-256=:LPJNul+wow4m6DsqxbninhsWHlwfp0JecwQzYpOLmCQ=:");
    let [tag, date, version] = ["etag", "last-modified", "hydra-version"].map(|name| &head.headers[name]);
    let (past, tail) = ("Sat, 01 Jan 2000 00:00:00 GMT", "Range: bytes=-2");
    let future = "Fri, 01 Jan 2100 00:00:00 GMT";
    for (headers, code, body) in [
        (&[&*format!("If-None-Match: \"other\", W/{tag}")][..], 304, ""),
        (&[&format!("If-Modified-Since: {date}")], 304, ""),
        (&[&format!("If-Modified-Since: {date}"), "If-None-Match: \"other\""], 200, "hello"),
        (&["If-Match: \"other\""], 412, ""),
        (&[&format!("If-Unmodified-Since: {past}")], 412, ""),
        (&[&format!("If-Range: {tag}"), tail], 206, "lo"),
        (&["If-Range: \"other\"", tail], 200, "hello"),
        (&[&format!("If-Range: {past}"), tail], 200, "hello"),
        (&[&format!("If-Range: {date}"), tail], 206, "lo"),
        (&[&format!("If-Range: {future}"), tail], 200, "hello"),
        (&[&format!("If-Range: W/{tag}"), tail], 200, "hello"),
        (&["If-Range: soon", tail], 200, "hello"),
        (&["If-Range: \"other\"", "Range: bytes=5-"], 200, "hello"),
        (&[&format!("If-Match: W/{tag}")], 412, ""),
        (&["If-Match: *", &format!("If-Unmodified-Since: {past}")], 200, "hello"),
        (&["If-Match: \"other\"", "If-None-Match: *"], 412, ""),
        (&["If-None-Match: *", "Range: bytes=5-"], 304, ""),
        (&["If-Modified-Since: soon", "If-Unmodified-Since: soon"], 200, "hello"),
        (&["Range: bytes=0-0", "Range: bytes=2-2"], 200, "hello"),
        (&["Range: bytes=5-"], 416, ""),
    ] {
        let response = node.request(get, headers);
        assert_eq!((response.code, &response.body[..]), (code, body.as_bytes()), "{headers:?}");
    }

    let unchanged = node.request(get, &["If-None-Match: *"]).headers;
    assert!(unchanged["etag"] == *tag && !unchanged.contains_key("content-length"), "{unchanged:?}");
    assert_eq!(node.request("HEAD /files/lab/a", &["Range: bytes=0-"]).code, 206);
    federation.insert_command("/lab/empty", b"").succeeds();
    assert_eq!(node.request("GET /files/lab/empty", &[tail]).code, 200);
    let beyond = node.request("GET /files/lab/empty", &["Range: bytes=0-"]);
    assert_eq!((beyond.code, &*beyond.headers["content-range"]), (416, "bytes */0"));
    for (line, code) in [
        ("OPTIONS /files/lab/a", 204),
        ("OPTIONS *", 204),
        ("POST /api/v1/files", 405),
        ("PUT /files/lab/", 405),
    ] {
        let response = node.request(line, &[]);
        assert_eq!((response.code, &*response.headers["allow"]), (code, "GET, HEAD, OPTIONS"), "{line}");
    }

    federation.insert_command("/lab/a", b"later").arg("--new-version").succeeds();
    assert_eq!(node.request(get, &[&format!("If-None-Match: {tag}")]).body, b"later");
    assert_eq!(node.request(&format!("{get}?version={version}"), &[]).body, b"hello");
    for (line, code, words) in [
        ("GET /files/lab/a?version=7", 404, "has no version 7"),
        ("GET /files/lab/a?version=latest", 400, "version: invalid digit"),
        ("GET /files/lab", 404, "no file has that name, but it is a prefix"),
        ("GET /files/lab/?version=7", 404, "a prefix has no versions"),
        ("GET /files/la/", 404, "no file has that name"),
        ("GET /api/v1/versions/latest/lab/a", 400, "<version>/<name>"),
        ("GET /api/v1/folders/lab/a", 404, "it is a file"),
        ("GET /api/v1/folders/lab?from=z", 400, "of the page before"),
        ("GET /files/lab/../label.yaml", 400, "cannot be parts of it"),
        ("GET /files/lab/%FF", 400, "UTF-8"),
        ("GET /lab/a", 404, "files are under /files/"),
        ("PUT /files/lab/a", 405, "read-only"),
        ("DELETE /files/lab/a", 405, "read-only"),
    ] {
        let response = node.request(line, &[]);
        let body = String::from_utf8(response.body).unwrap();
        assert!(response.code == code && body.contains(words), "{line}: {} {body}", response.code);
    }
    federation.hydra(&["delete", "/lab/a"]).succeeds();
    assert_eq!(node.request(get, &[]).code, 404);
}

/// The first release's command can give two versions the same second.
fn date_that_two_versions_share_resumes_no_download() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (node, mut dates) = (federation.node("node1.local"), Vec::new());
    wait_for("two versions in one second", || {
        std::fs::write(federation.path("a"), format!("version {}", dates.len())).unwrap();
        federation.released(&["insert", "a", "/lab/a", "--new-version"]).succeeds();
        dates.push(node.request("HEAD /files/lab/a", &[]).headers["last-modified"].clone());
        matches!(&dates[..], [.., before, last] if before == last)
    });
    let condition = format!("If-Range: {}", dates.last().unwrap());
    assert_eq!(node.request("GET /files/lab/a", &[&condition, "Range: bytes=2-"]).code, 200);
}

fn damaged_chunk_is_never_served() {
    let (federation, bytes) = (Federation::start(Setup::DEFAULT, 2), random_bytes(1, 4 * MIB));
    let nodes = federation.nodes();
    for (name, bytes) in [("/lab/a", &bytes[..2 * MIB]), ("/lab/b", &bytes[2 * MIB..])] {
        federation.insert_command(name, bytes).succeeds();
    }
    let damage = |node: &Node, offset: usize| {
        let path = node.dir.join("packs/00000001.pack");
        let wanted = &bytes[offset..offset + 16];
        let at = std::fs::read(&path).unwrap().windows(16).position(|window| window == wanted).unwrap();
        let pack = std::fs::File::options().write(true).open(path).unwrap();
        std::os::unix::fs::FileExt::write_all_at(&pack, &[!wanted[0]], at as u64).unwrap();
    };
    damage(&nodes[0], MIB);
    assert!(nodes[0].request("GET /files/lab/a", &[]).body == bytes[..2 * MIB]);

    nodes.iter().for_each(|node| damage(node, 3 * MIB));
    let cut_short = nodes[0].request("GET /files/lab/b", &[]);
    assert_eq!(cut_short.headers["content-length"], (2 * MIB).to_string());
    assert!(cut_short.body.len() <= MIB && bytes[2 * MIB..].starts_with(&cut_short.body));
    assert_eq!(nodes[0].request("GET /files/lab/b", &[&format!("Range: bytes={MIB}-")]).code, 503);
}

fn stalled_downloads_are_bounded_and_hold_up_nothing_else() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let node = federation.node("node1.local");
    federation.insert_command("/lab/a", &vec![0; 64 * MIB]).succeeds();
    let mut silent = TcpStream::connect(node.http.strip_prefix("http://").unwrap()).unwrap();
    let stall = |_| {
        let mut stream = TcpStream::connect(node.http.strip_prefix("http://").unwrap()).unwrap();
        stream.write_all(b"GET /files/lab/a HTTP/1.0\r\n\r\n").unwrap();
        stream.peek(&mut [0]).unwrap();
        stream
    };
    let byte = || node.request("GET /files/lab/a", &["Range: bytes=0-0"]);
    let mut stalled: Vec<_> = (0..127).map(stall).collect();
    assert_eq!(byte().code, 206);
    wait_for("the node to be full", || {
        stalled.push(stall(0));
        matches!(byte(), busy if busy.code == 503 && busy.headers.contains_key("retry-after"))
    });
    assert!(node.is_ready());
    drop(stalled);
    wait_for("their places to be free", || byte().code == 206);
    silent.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
    silent.read_to_end(&mut Vec::new()).expect("the node closes a connection that asks nothing");
}

fn api_pages_searches_and_agrees_with_the_command() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let node = federation.node("node1.local");
    let all = ["/lab/A&b.bam", "/lab/b.txt", "/lab/c.BAM", "/labs/d.bam"];
    all.iter().for_each(|name| drop(federation.insert_command(name, b"x").succeeds()));
    let page = |parameters: &str| {
        let page = node.api(&format!("files?{parameters}"));
        json!([
            page["files"].as_array().unwrap().iter().map(|file| &file["name"]).collect::<Vec<_>>(),
            page["next"]
        ])
    };
    assert_eq!(page("limit=2"), json!([all[..2], all[1]]));
    assert_eq!(page("limit=2&after=/lab/b.txt"), json!([all[2..], null]));
    assert_eq!(page("prefix=/lab&search=bam+LAB&limit=1"), json!([[all[0]], all[0]]));
    assert_eq!(page("prefix=/lab&search=bam+LAB&after=/lab/A%26b.bam"), json!([[all[2]], null]));
    for wrong in ["limit=0", "limit=1001", "prefx=/lab", "after=/"] {
        assert_eq!(node.get(&format!("/api/v1/files?{wrong}")).unwrap().0, 400, "{wrong}");
    }
    assert_eq!(node.api("files")["files"], federation.hydra(&["query", "files", "--json"]).json());
    assert_eq!(node.api("files/lab/b.txt"), federation.hydra(&["query", "file", all[1], "--json"]).json());
    assert_eq!(
        (&node.api("nodes")[0]["name"], &node.api("nodes")[0]["files"]),
        (&json!(node.name), &json!(4))
    );
}

fn policy_turns_queries_and_http_off() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let node = federation.node("node1.local");
    federation.insert_command("/lab/hush", b"x").succeeds();
    let paths = ["files", "files?prefix=/lab", "files/lab/hush", "nodes", "summary"]
        .map(|path| format!("/api/v1/{path}"));
    let paths = [&paths[..], &["/files/lab/hush", "/readyz", "/metrics"].map(String::from)].concat();
    let codes = || paths.iter().map(|path| node.get(path).unwrap().0).collect::<Vec<_>>();
    assert!(node.api("summary").to_string().contains("hush"));
    federation.declare("queriesOff: [files, nodes]");
    assert_eq!(codes(), [403, 200, 200, 403, 200, 200, 200, 200]);
    assert!(!node.api("summary").to_string().contains("hush"));
    federation.declare("queriesOff: [prefix, file]");
    assert_eq!(codes(), [200, 403, 403, 200, 200, 200, 200, 200]);
    federation.declare("{queriesOff: [], httpOff: true}");
    assert_eq!(codes(), [403, 403, 403, 403, 403, 403, 200, 200]);
}

fn stored_page_is_no_page_and_a_subject_stays_text() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (node, client) = (federation.node("node1.local"), federation.client());
    let opaque = "application/octet-stream";
    let types =
        [("text/csv", "text/csv"), ("Text/HTML", opaque), ("image/svg+xml", opaque), ("a/b\r\nX: y", opaque)];
    for ((stated, served), number) in types.into_iter().zip(0..) {
        let mut options = InsertOptions::default();
        (options.media_type, options.subject) = (Some(stated.into()), Some("\x1b[2J\u{9b}2J\n".into()));
        let name = format!("/{number}/\"a\";é.html").parse().unwrap();
        block_on(client.insert_from(&b"<script></script>"[..], &name, options)).unwrap();
        let headers = node.request(&format!("GET /files/{number}/%22a%22;%C3%A9.html"), &[]).headers;
        assert_eq!((&*headers["content-type"], &*headers["x-content-type-options"]), (served, "nosniff"));
        assert!(headers["content-disposition"].starts_with("attachment; filename=\"_a___.html\";"));
        assert!(headers["content-security-policy"].starts_with("sandbox;"));
    }
    for format in [&[][..], &["--json"]] {
        let shown = federation.hydra(&["query", "file", "/3/\"a\";é.html"]).args(format).succeeds();
        let shown = String::from_utf8(shown).unwrap();
        assert!(shown.contains("2J") && !shown.contains(|c: char| c.is_control() && c != '\n'), "{shown:?}");
    }
}

fn metrics_show_an_acknowledged_write_at_once() {
    let federation = Federation::single_node();
    let node = &federation.nodes()[0];
    for count in 1..=3 {
        federation.insert(&format!("/lab/{count}"), b"x");
        assert_eq!(node.series("hydra_files"), Some(count));
    }
}

fn metrics_pass_promtool_and_follow_events() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let [holder, spare] = federation.insert_and_pick_nodes("/lab/a", &random_bytes(1, 100_000));
    let shows = |node: &Node, line: &str| {
        wait_for(line, || node.get("/metrics").unwrap().1.lines().any(|found| found == line))
    };
    spare.request("GET /files/lab/a", &[]);
    shows(&spare, "hydra_sent_bytes_total{via=\"http\"} 100000");
    shows(&federation.node("node1.local"), "hydra_transfers_total{kind=\"insert\",outcome=\"done\"} 1");
    federation.kill(&holder.name);
    shows(&spare, "hydra_nodes{state=\"dead\"} 1");
    shows(&spare, "hydra_transfers_total{kind=\"repair\",outcome=\"done\"} 1");
    federation
        .holders("/lab/a")
        .iter()
        .filter(|name| **name != spare.name)
        .for_each(|name| federation.kill(name));
    shows(&spare, "hydra_files_short 1");

    let mut promtool = federation.tool("promtool");
    let mut promtool =
        promtool.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(spare.get("/metrics").unwrap().1.as_bytes()).unwrap();
    promtool.succeeds();
}

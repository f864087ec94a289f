//! Reading from a web page of another origin.

use std::collections::BTreeSet;

use super::site::{HTML, Site};
use crate::rig::*;

const DRIVER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/browser/genome_browser.py");
const IGV: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/browser/node_modules/igv");
const ALLOW_ORIGIN: &str = "access-control-allow-origin";

pub fn register(suite: &mut Suite) {
    let browser =
        [Need::Program("chromium"), Need::Python("playwright"), Need::File(IGV, "tests/browser/install")];
    suite.once(&[], only_the_listed_origins_may_read);
    suite.once(&[BAM_TOOLS, browser].concat(), igv_draws_reads_once_the_policy_allows_its_origin);
}

fn only_the_listed_origins_may_read() {
    let site = Site::start();
    site.federation.insert_command("/lab/a", b"hello").succeeds();
    let (listed, other) = ("https://igv.example", "https://igv.example.net");
    let from = |origin: &str, line: &str, headers: &[&str]| {
        site.node.request(line, &[&[&*format!("Origin: {origin}")], headers].concat())
    };
    let asks = ["Access-Control-Request-Method: GET", "Access-Control-Request-Headers: if-range,range"];
    let assert_refused = |origin| {
        assert!(!from(origin, "GET /files/lab/a", &[]).headers.contains_key(ALLOW_ORIGIN));
        let preflight = from(origin, "OPTIONS /files/lab/a", &asks);
        assert!(preflight.text().contains("corsOrigins") && !preflight.headers.contains_key(ALLOW_ORIGIN));
    };
    assert_refused(listed);

    site.federation.declare(&format!("corsOrigins: ['{listed}']"));
    [other, "http://igv.example", "null"].into_iter().for_each(assert_refused);
    assert_eq!(site.node.request("GET /files/lab/a", &[]).headers["vary"], "Origin");
    assert_eq!(
        from(listed, "OPTIONS /files/lab/a", &asks).headers["access-control-allow-headers"],
        "if-range,range"
    );
    for (line, headers, code) in [
        ("OPTIONS /api/v1/files", &asks[..], 204),
        ("GET /files/lab/a", &["Range: bytes=1-2"], 206),
        ("GET /files/lab/a", &["Range: bytes=9-"], 416),
        ("GET /files/lab/a", &["If-None-Match: *"], 304),
        ("GET /files/lab/absent", &[], 404),
        ("GET /files/lab", &[HTML], 302),
        ("PUT /files/lab/a", &[], 405),
        ("GET /api/v1/files?limit=0", &[], 400),
        ("GET /api/v1/summary", &[], 200),
    ] {
        let response = from(listed, line, headers);
        assert_eq!((response.code, &*response.headers[ALLOW_ORIGIN]), (code, listed), "{line}");
        assert!(response.headers["vary"].ends_with("Origin"), "{line}");
        assert!(response.headers["access-control-expose-headers"].contains("Content-Range"), "{line}");
    }

    site.federation.declare("{corsOrigins: ['*'], httpOff: true}");
    let refusal = from(other, "GET /files/lab/a", &[]);
    assert_eq!((refusal.code, &*refusal.headers[ALLOW_ORIGIN]), (403, "*"));
    for line in ["GET /status", "GET /metrics"] {
        assert!(!from(other, line, &[]).headers.contains_key(ALLOW_ORIGIN), "{line}");
    }
}

fn igv_draws_reads_once_the_policy_allows_its_origin() {
    let (site, locus) = (Site::start(), "lambda:33501-34000");
    site.federation.make_bam();
    site.publish("made/a.bam", "/lab/a.bam");
    site.publish("made/a.bam.bai", "/lab/a.bam.bai");
    let show = || {
        site.federation
            .tool("python3")
            .args([DRIVER, &site.url("/files/lab/a.bam"), "made/lambda.fa", locus])
            .json()
    };
    let refused = show();
    assert!(refused["reads"][0].is_null() && refused["console"].to_string().contains("CORS"), "{refused}");

    site.federation.declare("corsOrigins: ['*']");
    let shown = show();
    let drawn: BTreeSet<_> =
        shown["reads"].as_array().unwrap().iter().map(|name| name.as_str().unwrap()).collect();
    let mapped = site.federation.tool("samtools").args(["view", "-F", "4", "made/a.bam", locus]).succeeds();
    let mapped = String::from_utf8(mapped).unwrap();
    assert_eq!(drawn, mapped.lines().map(|line| line.split('\t').next().unwrap()).collect(), "{shown}");
    assert!(drawn.len() > 100 && shown["painted_pixels"].as_u64().unwrap() > 10_000, "{shown}");
    assert!(shown["statuses"].as_array().unwrap().contains(&206.into()), "{shown}");
}

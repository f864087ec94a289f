//! The HTTP clients that researchers use, each through a node that does not hold the file.

use std::fs;
use std::io::{self, Read};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[READS, Need::Program("curl"), Need::Program("wget")], curl_and_wget_fetch_and_resume);
    suite.once(&[READS, Need::Python("fsspec"), Need::Python("aiohttp")], fsspec_seeks_and_reads);
    suite.once(&BAM_TOOLS, samtools_reads_only_a_region);
}

/// A federation with real reads in it, their URL, and their bytes.
fn published_reads() -> (Federation, String, Vec<u8>) {
    let (federation, bytes) =
        (Federation::start(Setup::DEFAULT, 4), fs::read(format!("{EXAMPLES}/reads/reads_1.fq.gz")).unwrap());
    let [_, relay] = federation.insert_and_pick_nodes("/lambda/reads.fq.gz", &bytes);
    (federation, format!("{}/files/lambda/reads.fq.gz", relay.http), bytes)
}

fn curl_and_wget_fetch_and_resume() {
    let (federation, url, bytes) = published_reads();
    let copy = federation.path("reads.fq.gz");
    for (program, flags) in [("curl", &["-fsS", "-O", "-C", "-"][..]), ("wget", &["-nv", "-c", "--no-hsts"])]
    {
        // The partial file holds other bytes than the real one. If they are still there afterwards, the tool resumed
        // and did not start again.
        for kept in [0, 500_000] {
            fs::write(&copy, vec![b'x'; kept]).unwrap();
            federation.tool(program).args(flags).arg(&url).succeeds();
            assert!(
                fs::read(&copy).unwrap() == [&vec![b'x'; kept], &bytes[kept..]].concat(),
                "{program} after {kept}"
            );
        }
    }
}

fn fsspec_seeks_and_reads() {
    let (federation, url, bytes) = published_reads();
    let read = federation.tool("python3").args(["-c", include_str!("fsspec_read.py"), &url]).succeeds();
    assert!(read == [&bytes[bytes.len() - 1000..], &bytes[700_000..700_100], &bytes].concat());
}

/// Returns the URL of a proxy for `node` that closes each connection after `limit` bytes of responses.
fn limited_proxy(node: &Node, limit: u64) -> String {
    let (listener, target) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), node.http["http://".len()..].to_owned());
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(&target).unwrap();
            let (mut from, mut to) = (client.try_clone().unwrap(), server.try_clone().unwrap());
            thread::spawn(move || io::copy(&mut from, &mut to));
            thread::spawn(move || {
                let _ = io::copy(&mut (&server).take(limit), &mut &client);
                (client.shutdown(Shutdown::Both), server.shutdown(Shutdown::Both))
            });
        }
    });
    url
}

fn samtools_reads_only_a_region() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    federation.make_bam();
    let [bam, index] = ["made/a.bam", "made/a.bam.bai"].map(|name| fs::read(federation.path(name)).unwrap());
    federation.insert("/lambda/a.bam.bai", &index);
    let [_, relay] = federation.insert_and_pick_nodes("/lambda/a.bam", &bam);
    federation.wait_until_known(&relay, "/lambda/a.bam.bai");

    // The region is in the last third of the file, which no connection reaches without seeking.
    let url = format!("{}/files/lambda/a.bam", limited_proxy(&relay, bam.len() as u64 / 4));
    let view = |arguments: &[&str]| federation.tool("samtools").arg("view").args(arguments).finish();
    let (local, remote) = (view(&["made/a.bam", "lambda:33500-34000"]), view(&[&url, "lambda:33500-34000"]));
    assert!(remote.status.success(), "{}", String::from_utf8_lossy(&remote.stderr));
    assert!(local.stdout.len() > 10_000 && remote.stdout == local.stdout);
    assert!(!view(&["-c", &url]).status.success());
}

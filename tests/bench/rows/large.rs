//! A file of ten times the size, moved once: the rate should hold, and memory should not grow.

use std::fs;

use hydra_client::config::ByteSize;

use super::{NAME, Plan, Source, node_mib, timed};
use crate::figures::*;
use crate::peers;
use crate::rig::{Federation, Setup, sha256sum};

pub fn measure(plan: &Plan, figures: &mut Figures) {
    // The disk must hold three copies, one more outside the federation, and the space that nodes keep free.
    let (size, space) = (plan.large_size, rustix::fs::statvfs(std::env::temp_dir()).unwrap());
    let (needed, free) =
        (ByteSize(size * 4 + size / 10 + (2 << 30)), ByteSize(space.f_bavail * space.f_frsize));
    if free.0 < needed.0 {
        return figures
            .skip("the large file", format_args!("it needs {needed} in $TMPDIR, which has {free}"));
    }
    if figures.rate(INSERT).is_none() {
        super::disk::measure(plan, figures);
    }
    eprintln!(" once, {}", ByteSize(size));
    let source = Source::new(size);
    let digest = sha256sum(&source.path);
    figures.time(LARGE_DD, size, peers::dd(&source.path, 1));
    let federation = Federation::start(Setup::DEFAULT, 4);
    let insert = timed(&federation, &["insert", source.text(), NAME, "--wait", "all"]);
    figures.transfer(LARGE_INSERT, size, &insert);
    fs::remove_file(&source.path).unwrap();
    let fetch = timed(&federation, &["fetch", NAME]);
    figures.transfer(LARGE_FETCH, size, &fetch);
    assert_eq!(sha256sum(&federation.path("file")), digest);
    figures.others.add(LARGE_NODE_MEMORY, node_mib(&federation));
    figures.others.add(LARGE_CLIENT_MEMORY, insert.peak_mib.max(fetch.peak_mib));
}

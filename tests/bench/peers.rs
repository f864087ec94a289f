//! What Hydra is measured beside: the disk, and ndn-tools through NFD.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::measure::{check_and_remove, cost};
use crate::rig::{Node, wait_for};

/// Seconds for `count` synced copies, one after another.
pub fn dd(source: &Path, count: usize) -> f64 {
    let copies: Vec<_> = (0..count).map(|number| source.with_extension(format!("dd{number}"))).collect();
    let copy = |to: &Path| {
        let operands = [format!("if={}", source.display()), format!("of={}", to.display())];
        cost(Command::new("dd").args(operands).args(["bs=4M", "conv=fsync", "status=none"])).seconds
    };
    let seconds = copies.iter().map(|to| copy(to)).sum();
    copies.iter().for_each(|copy| fs::remove_file(copy).unwrap());
    seconds
}

/// Seconds for `ndnget` to fetch `source` from `ndnserve` through a node's NFD, to a file that is not synced.
pub fn ndnget(source: &Path, beside: &Node) -> f64 {
    let tool = |program: &str| {
        let mut tool = Command::new(program);
        tool.env("NDN_CLIENT_TRANSPORT", format!("unix://{}", beside.socket));
        tool.env("NDN_CLIENT_PIB", "pib-memory:").env("NDN_CLIENT_TPM", "tpm-memory:");
        tool
    };
    let mut server =
        tool("ndnserve").args(["-q", "/bench/file"]).stdin(File::open(source).unwrap()).spawn().unwrap();
    wait_for("ndnserve to have read the file", || {
        let mut peek = tool("ndnpeek");
        peek.args(["-P", "-w", "500", "/bench/file"]).stdout(Stdio::null()).status().unwrap().success()
    });
    let copy = source.with_extension("ndnget");
    let seconds =
        cost(tool("ndnget").args(["-q", "/bench/file"]).stdout(File::create(&copy).unwrap())).seconds;
    server.kill().unwrap();
    server.wait().unwrap();
    check_and_remove(source, &copy);
    seconds
}

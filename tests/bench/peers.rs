//! What Hydra is measured beside: the disk, SHA-256, nginx, and ndn-tools through NFD.

use std::fs::{self, File};
use std::hint::black_box;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use crate::measure::{check_and_remove, cost};
use crate::rig::{Node, Running, free_address, wait_for};

/// A shell script whose arguments are the URL and the file to save it in.
pub const CURL_AND_SYNC: &str = "curl --noproxy '*' -fsS -o \"$1\" \"$0\" && sync \"$1\"";

/// Seconds for one core to hash `size` bytes that are in its cache, with the code that Hydra uses.
pub fn sha256(size: u64) -> f64 {
    let (block, started) = (vec![1; 64 << 10], Instant::now());
    (0..size)
        .step_by(block.len())
        .for_each(|_| _ = black_box(hydra_ndn::security::sha256(black_box(&block))));
    started.elapsed().as_secs_f64()
}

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

fn unix_face(node: &Node) -> String {
    format!("unix://{}", node.socket)
}

fn ndn_tool(program: &str, face: &str) -> Command {
    let mut tool = Command::new(program);
    tool.env("NDN_CLIENT_TRANSPORT", face);
    tool.env("NDN_CLIENT_PIB", "pib-memory:").env("NDN_CLIENT_TPM", "tpm-memory:");
    tool
}

/// Seconds for `ndnget` to fetch `name`, which holds `source`, through a node's NFD to a file that is not synced.
pub fn ndnget(source: &Path, name: &str, beside: &Node) -> f64 {
    ndnget_at(source, name, &unix_face(beside))
}

/// Like [`ndnget`], through any face.
pub fn ndnget_at(source: &Path, name: &str, face: &str) -> f64 {
    let copy = source.with_extension("ndnget");
    let seconds =
        cost(ndn_tool("ndnget", face).args(["-q", name]).stdout(File::create(&copy).unwrap())).seconds;
    check_and_remove(source, &copy);
    seconds
}

/// Serves `source` as `name` through a node's NFD. Every segment is signed by the time that this returns.
pub fn ndnserve(source: &Path, name: &str, beside: &Node) -> Running {
    let mut server = ndn_tool("ndnserve", &unix_face(beside));
    let server = Running(server.args(["-q", name]).stdin(File::open(source).unwrap()).spawn().unwrap());
    wait_for("ndnserve to have read the file", || {
        let mut peek = ndn_tool("ndnpeek", &unix_face(beside));
        peek.args(["-P", "-w", "500", name]).stdout(Stdio::null()).status().unwrap().success()
    });
    server
}

/// Seconds for `curl` to fetch `url`, which holds `source`, to a file that is then synced.
pub fn curl(source: &Path, url: &str) -> f64 {
    let copy = source.with_extension("curl");
    let seconds = cost(Command::new("sh").args(["-c", CURL_AND_SYNC, url]).arg(&copy)).seconds;
    check_and_remove(source, &copy);
    seconds
}

pub fn curl_from_nginx(source: &Path) -> f64 {
    let address = free_address();
    let _server = nginx(source, address);
    curl(source, &format!("http://{address}/{}", source.file_name().unwrap().display()))
}

/// Serves the folder of `source`.
pub fn nginx(source: &Path, address: SocketAddr) -> Running {
    let folder = source.parent().unwrap();
    let paths: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path .;"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; user root; events {{}}
        http {{ {paths} access_log off; sendfile on; server {{ listen {address}; root .; }} }}"
    );
    fs::write(folder.join("nginx.conf"), config).unwrap();
    let mut nginx = Command::new("nginx");
    let server =
        Running(nginx.args(["-e", "nginx.log", "-c", "nginx.conf", "-p"]).arg(folder).spawn().unwrap());
    wait_for("nginx", || std::net::TcpStream::connect(address).is_ok());
    server
}

//! A local federation that is stopped and removed when the case ends.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use hydra_client::{Client, Settings};
use rustix::process::Signal;
use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::ports::Reservation;
use super::{Need, Setup, block_on, signal, wait_for};

const HYDRA: &str = env!("CARGO_BIN_EXE_hydra");
/// Where `tests/build-first-release` puts that release's command.
pub const RELEASED_HYDRA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/first-release/hydra");
pub const RELEASED: Need = Need::File(RELEASED_HYDRA, "tests/build-first-release");

/// The `hydra` command with `home` as its home and working folder, so that it cannot see the real user's settings.
pub fn hydra(home: &Path) -> Command {
    hydra_from(Path::new(HYDRA), home)
}

fn hydra_from(program: &Path, home: &Path) -> Command {
    let mut command = Command::new(program);
    for name in [
        "HYDRA_CONFIG",
        "NDN_CLIENT_TRANSPORT",
        "HYDRA_SECRET_FILE",
        "XDG_CACHE_HOME",
        "XDG_CONFIG_HOME",
        "XDG_DATA_HOME",
    ] {
        command.env_remove(name);
    }
    // Discovery is off, because only a case that has its own network namespace may send multicast.
    command.current_dir(home).env("HOME", home).env(hydra_client::discovery::SWITCH, "off");
    command
}

/// Running a command to its end, and checking how it went.
pub trait Run {
    fn finish(self) -> Output;

    /// Asserts that it succeeds, and returns its standard output.
    #[track_caller]
    fn succeeds(self) -> Vec<u8>
    where
        Self: Sized,
    {
        let output = self.finish();
        assert!(output.status.success(), "{}: {}", output.status, String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    #[track_caller]
    fn json(self) -> Value
    where
        Self: Sized,
    {
        serde_json::from_slice(&self.succeeds()).unwrap()
    }

    /// Checks that it fails cleanly, with nothing on standard output and `words` in its error.
    #[track_caller]
    fn fails_with(self, words: &str)
    where
        Self: Sized,
    {
        let output = self.finish();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(matches!(output.status.code(), Some(1 | 2)), "{}, and not {words:?}: {error}", output.status);
        assert!(error.contains(words), "{words:?} is not in: {error}");
        assert_eq!(String::from_utf8_lossy(&output.stdout), "");
    }
}

impl Run for &mut Command {
    fn finish(self) -> Output {
        self.output().unwrap()
    }
}

impl Run for Child {
    fn finish(self) -> Output {
        self.wait_with_output().unwrap()
    }
}

/// The status code and the body of an HTTP GET, or `None` if nothing listens.
pub fn http_get(address: impl ToSocketAddrs, path: &str) -> Option<(u16, String)> {
    let mut stream = TcpStream::connect(address).ok()?;
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").ok()?;
    let mut response = String::new();
    stream.read_to_string(&mut response).ok()?;
    Some((response.get(9..12)?.parse().ok()?, response.split_once("\r\n\r\n")?.1.into()))
}

/// One entry of `hydra local status --json`.
#[derive(Clone, Debug, Deserialize)]
pub struct Node {
    pub name: String,
    pub pid: Option<u32>,
    pub forwarder_pid: Option<u32>,
    pub dir: PathBuf,
    pub face: String,
    pub http: String,
    pub socket: String,
}

impl Node {
    /// A file beside the node's folder, such as `node.yaml`.
    pub fn file(&self, name: &str) -> PathBuf {
        self.dir.with_file_name(name)
    }

    /// As [`http_get`], at the node's HTTP port.
    pub fn get(&self, path: &str) -> Option<(u16, String)> {
        http_get(self.http.strip_prefix("http://")?, path)
    }

    pub fn is_ready(&self) -> bool {
        self.get("/readyz").is_some_and(|(code, _)| code == 200)
    }

    pub fn stored_bytes(&self) -> usize {
        let packs = fs::read_dir(self.dir.join("packs")).unwrap();
        // Compaction may remove a pack that has just been listed.
        packs.filter_map(|pack| pack.unwrap().metadata().ok()).map(|pack| pack.len() as usize).sum()
    }
}

pub struct Federation {
    home: TempDir,
    ports: Reservation,
}

impl Federation {
    pub fn start(setup: Setup, nodes: usize) -> Self {
        Self::start_from(Path::new(HYDRA), setup, nodes)
    }

    /// Starts a federation whose processes all run `program`.
    pub fn start_from(program: &Path, setup: Setup, nodes: usize) -> Self {
        let mut federation = Self { home: tempfile::tempdir().unwrap(), ports: Reservation::default() };
        federation.reserve_ports(nodes);
        let data_path = if setup.direct { "direct" } else { "forwarder" };
        let mut up = hydra_from(program, federation.home.path());
        up.args(["local", "up", "--detach", "--nodes", &nodes.to_string(), "--data-path", data_path]);
        up.args(setup.nfd.then_some("--nfd")).succeeds();
        federation
    }

    /// Writes reserved ports into the federation's folder. `hydra local up` keeps the ports that it finds there.
    fn reserve_ports(&mut self, nodes: usize) {
        let mut port = || self.ports.add_port();
        let nodes: Vec<_> =
            (0..nodes).map(|_| json!({"face": port(), "direct": port(), "http": port()})).collect();
        let layout =
            json!({"format": 1, "nfd": false, "dataPath": "Direct", "nodes": nodes, "nocPort": port()});
        fs::DirBuilder::new().recursive(true).mode(0o700).create(self.dir()).unwrap();
        fs::write(self.dir().join("federation.json"), layout.to_string()).unwrap();
    }

    /// A path in the folder that commands run in.
    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    /// The federation's own folder, which is the default one of its user.
    pub fn dir(&self) -> PathBuf {
        self.path(".local/share/hydra/local")
    }

    pub fn hydra(&self, arguments: &[&str]) -> Command {
        let mut command = hydra(self.home.path());
        command.args(arguments);
        command
    }

    /// The first release's command.
    pub fn released(&self, arguments: &[&str]) -> Command {
        self.hydra_from(Path::new(RELEASED_HYDRA), arguments)
    }

    /// Like [`Self::hydra`], but runs `program`.
    pub fn hydra_from(&self, program: &Path, arguments: &[&str]) -> Command {
        let mut command = hydra_from(program, self.home.path());
        command.args(arguments);
        command
    }

    /// Starts a command with all three of its streams piped.
    pub fn spawn(&self, arguments: &[&str]) -> Child {
        self.hydra(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    }

    pub fn settings(&self) -> Settings {
        Settings::load(&self.dir().join("client.yaml")).unwrap()
    }

    pub fn client(&self) -> Client {
        block_on(Client::connect(&self.settings())).unwrap()
    }

    /// Starts whatever is down.
    pub fn up(&self) {
        self.hydra(&["local", "up", "--detach"]).succeeds();
    }

    pub fn down(&self) {
        self.hydra(&["local", "down"]).succeeds();
    }

    pub fn nodes(&self) -> Vec<Node> {
        serde_json::from_value(self.hydra(&["local", "status", "--json"]).json()["nodes"].take()).unwrap()
    }

    pub fn node(&self, name: &str) -> Node {
        self.nodes().into_iter().find(|node| node.name == name).unwrap()
    }

    /// Sends SIGKILL to a node and to its forwarder, and waits until they are gone.
    pub fn kill(&self, name: &str) {
        let node = self.node(name);
        node.pid.into_iter().chain(node.forwarder_pid).for_each(|pid| signal(pid, Signal::KILL));
        wait_for("the processes to end", || {
            matches!(self.node(name), Node { pid: None, forwarder_pid: None, .. })
        });
    }

    /// Sends a signal to a node alone, and waits until it is gone.
    pub fn end_node(&self, name: &str, how: Signal) {
        signal(self.node(name).pid.unwrap(), how);
        wait_for("the node to end", || self.node(name).pid.is_none());
    }

    pub fn kill_forwarder(&self, name: &str) {
        signal(self.node(name).forwarder_pid.unwrap(), Signal::KILL);
        wait_for("the forwarder to end", || self.node(name).forwarder_pid.is_none());
    }

    /// Writes `bytes` to a file, and returns the command that inserts it.
    pub fn insert_command(&self, name: &str, bytes: &[u8]) -> Command {
        let (mut file, path) = tempfile::NamedTempFile::new_in(self.home.path()).unwrap().keep().unwrap();
        file.write_all(bytes).unwrap();
        self.hydra(&["insert", path.to_str().unwrap(), name, "--json"])
    }

    /// Inserts `bytes`, waits for every copy, and returns the holders.
    #[track_caller]
    pub fn insert(&self, name: &str, bytes: &[u8]) -> Vec<String> {
        serde_json::from_value(
            self.insert_command(name, bytes).args(["--wait", "all"]).json()["holders"].take(),
        )
        .unwrap()
    }

    #[track_caller]
    pub fn assert_holds(&self, name: &str, bytes: &[u8]) {
        assert!(self.hydra(&["fetch", name, "-"]).succeeds() == bytes, "{name} came back different");
    }

    #[track_caller]
    pub fn holders(&self, name: &str) -> Vec<String> {
        serde_json::from_value(self.hydra(&["query", "file", name, "--json"]).json()["holders"].take())
            .unwrap()
    }

    /// The names in the answer to a query for files.
    #[track_caller]
    pub fn listed(&self, query: &[&str]) -> Vec<String> {
        let files = self.hydra(&["query", "--json"]).args(query).json();
        files.as_array().unwrap().iter().map(|file| file["name"].as_str().unwrap().into()).collect()
    }
}

impl Drop for Federation {
    fn drop(&mut self) {
        let _ = self.hydra(&["local", "down"]).output();
        if std::thread::panicking() {
            self.home.disable_cleanup(true);
            eprintln!("the logs are kept in {}", self.dir().display());
        }
    }
}

//! Insert and fetch of the same file by the released Python Hydra, on one NFD, and by this Hydra.

use std::fs;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::{NAME, Plan, Source, fetch_and_check, timed};
use crate::figures::*;
use crate::measure::cost;
use crate::rig::{Federation, Run, Running, Setup};

const MAX_SIZE: u64 = 100 << 20;
/// The Python Hydra refuses an insert when it has fewer nodes.
const NODES: usize = 4;
const COPIES: usize = 2;
const SEGMENT_BYTES: usize = 8192;
/// The Python nodes count each other as alive only after three heartbeats that are 20 s apart.
const TIMEOUT: Duration = Duration::from_secs(900);

pub fn measure(plan: &Plan, figures: &mut Figures) {
    if !figures
        .can_run("the Python Hydra", &["ndn-hydra-repo", "ndn-hydra-client", "pyndnsec", "nfd", "nfdc"])
    {
        return;
    }
    let source = Source::new(plan.size.min(MAX_SIZE));
    let python = Python::start();
    for run in plan.each_run(source.size) {
        figures.time(PYTHON_INSERT, source.size, python.insert(&source, run));
        figures.time(PYTHON_FETCH, source.size, python.fetch(&source, run));
        let federation = Federation::start(Setup { nfd: true, direct: true }, NODES);
        let insert = timed(&federation, &["insert", source.text(), NAME, "--copies", &COPIES.to_string()]);
        figures.transfer(SHORT_INSERT, source.size, &insert);
        figures.transfer(SHORT_FETCH, source.size, &fetch_and_check(&federation, &source.path));
    }
}

struct Python {
    nodes: Vec<Running>,
    socket: String,
    /// The Python nodes use this federation's NFD and its folder, and nothing else of it.
    host: Federation,
}

impl Python {
    fn start() -> Self {
        let host = Federation::start(Setup { nfd: true, direct: false }, 1);
        let mut python = Self { nodes: Vec::new(), socket: host.nodes().remove(0).socket, host };
        python.tool("pyndnsec Init-Pib").succeeds();
        python.tool("pyndnsec New-Item /client").succeeds();
        let mut nfdc = python.tool("nfdc strategy set /python/group /localhost/nfd/strategy/multicast");
        nfdc.env("NDN_CLIENT_PIB", "pib-memory:").env("NDN_CLIENT_TPM", "tpm-memory:").succeeds();
        for number in 0..NODES {
            let mut node = python.tool(&format!("ndn-hydra-repo -rp /python -n n{number}"));
            python.nodes.push(Running(node.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()));
            // NFD refuses two commands that one key signed in the same millisecond.
            std::thread::sleep(Duration::from_secs(2));
        }
        for number in 0..NODES {
            wait(Duration::from_secs(2), "the Python nodes to meet", || {
                let mut query =
                    python.tool(&format!("ndn-hydra-client query -r /python -q /nodes -n n{number}"));
                String::from_utf8_lossy(&query.finish().stdout).matches("'/n").count() == NODES
            });
        }
        python
    }

    fn tool(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let mut tool = Command::new(words.next().unwrap());
        tool.args(words).current_dir(self.host.path("")).env("HOME", self.host.path(""));
        tool.env("NDN_CLIENT_TRANSPORT", format!("unix://{}", self.socket));
        tool
    }

    /// The Python client cannot tell when an insert is done, so this watches the nodes' logs.
    fn insert(&self, source: &Source, run: u8) -> f64 {
        let has_stored = |number: &usize| {
            let log = fs::read_to_string(self.host.path(&format!(".ndn/repo/python/n{number}/session.log")));
            let began = format!("[ACT][FETCH]*  \n\tFile name=/file{run};");
            log.unwrap().split_once(&began).is_some_and(|(_, rest)| rest.contains("[ACT][FETCHED]*"))
        };
        let mut client = self.tool(&format!("ndn-hydra-client insert -r /python -f /file{run} -w 900 -p"));
        let started = Instant::now();
        let _client =
            Running(client.arg(&source.path).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        wait(Duration::from_millis(100), "the Python insert", || {
            (0..NODES).filter(has_stored).count() >= COPIES
        });
        started.elapsed().as_secs_f64()
    }

    fn fetch(&self, source: &Source, run: u8) -> f64 {
        let mut client = self.tool(&format!("ndn-hydra-client fetch -r /python -f /file{run} -p copy"));
        let seconds = cost(client.stdout(Stdio::null()).stderr(Stdio::null())).seconds;
        // If the Python client first asks a node that has no copy, it saves that node's redirect as the first
        // segment. So the first segment is not compared.
        let [original, copy] = [&source.path, &self.host.path("copy")].map(|path| fs::read(path).unwrap());
        assert!(copy.ends_with(&original[SEGMENT_BYTES..]), "the Python client fetched other bytes");
        fs::remove_file(self.host.path("copy")).unwrap();
        seconds
    }
}

fn wait(pause: Duration, what: &str, condition: impl Fn() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(pause);
    }
}

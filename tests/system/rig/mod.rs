//! What the cases are built from: a suite, a federation, a faulty link, and waiting.

mod balancer;
mod failure;
mod federation;
mod hosts;
mod inspect;
mod link;
mod mount;
mod plant;
mod ports;
mod stand_in;
mod suite;
mod tools;

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use balancer::Balancer;
pub use federation::{Federation, Node, RELEASED, RELEASED_HYDRA, Run, http_get, hydra};
pub use hosts::{add_host, ip, on_host};
pub use inspect::Running;
pub use link::{Faults, Link};
pub use mount::assert_same_tree;
pub use ports::free_address;
use rustix::process::{Pid, Signal, kill_process};
pub use stand_in::{Asked, Outcome, StandIn};
pub use suite::{Need, Setup, Suite, enter_own_network};
#[allow(unused_imports, reason = "the benchmark uses them")]
pub use suite::{has_own_network, try_own_network};
pub use tools::{BAM_TOOLS, EXAMPLES, READS};

pub const MIB: usize = 1 << 20;

/// Long enough for a loaded machine. Only a case that fails waits this long.
const WAIT_LIMIT: Duration = Duration::from_secs(90);

/// Runs a future from a case's own thread.
pub fn block_on<F: Future>(future: F) -> F::Output {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> =
        LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
    RUNTIME.block_on(future)
}

/// Waits until `condition` holds.
#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + WAIT_LIMIT;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

/// Pseudo-random bytes. The results for two different seeds have no chunk in common.
pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut block = vec![0; len.min(MIB)];
    fastrand::Rng::with_seed(seed).fill(&mut block);
    let mut bytes = block.repeat(len.div_ceil(MIB));
    bytes.truncate(len);
    // Drawing every byte is slow in a debug build; a counter in each kibibyte makes the repeats differ.
    for (piece, number) in bytes.chunks_exact_mut(1024).zip(0u32..) {
        piece[..4].copy_from_slice(&number.to_le_bytes());
    }
    bytes
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// What `sha256sum` says, or `shasum` where there is none.
pub fn sha256sum(path: &Path) -> String {
    let output = Command::new("sha256sum").arg(path).output();
    let output = output.or_else(|_| Command::new("shasum").args(["-a", "256"]).arg(path).output()).unwrap();
    String::from_utf8(output.stdout).unwrap().trim_start_matches('\\')[..64].to_owned()
}

//! Starting and stopping a local federation's processes.

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::try_join_all;
use hydra_client::noc::{self, Noc, Root};
use hydra_client::{DataPath, Settings};
use hydra_protocol::folder_lock::FolderLock;
use hydra_protocol::identity::load_certificate;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use super::layout::{Layout, Member, loopback};
use super::provision;

const DEFAULT_NODES: usize = 4;
const START_TRIES: usize = 3;
const START_TIMEOUT: Duration = Duration::from_secs(90);

/// The options of `hydra local up`. One that is not given keeps the value stored in the folder.
#[derive(Clone, Copy, Default)]
pub struct UpOptions {
    pub nodes: Option<usize>,
    pub nfd: bool,
    pub data_path: Option<DataPath>,
}

/// Starts whatever is not running. Returns when every node is ready, and can reach the NOC and all other nodes.
pub async fn up(dir: &Path, wanted: UpOptions) -> Result<Layout> {
    // Only the owner may enter the folder. It holds private keys, and sockets on which forwarders take commands.
    let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(dir);
    let dir =
        made.and_then(|()| dir.canonicalize()).with_context(|| format!("cannot make {}", dir.display()))?;
    let lock = FolderLock::try_acquire(&dir).with_context(|| format!("cannot lock {}", dir.display()))?;
    ensure!(lock.is_some(), "another \"hydra local up\" is starting {}", dir.display());

    let mut layout = Layout::load(&dir)?.unwrap_or_else(|| Layout::new(&dir));
    let have = layout.members().len();
    let count = wanted.nodes.unwrap_or(if have == 0 { DEFAULT_NODES } else { have });
    ensure!(
        count >= have,
        "{} has {have} nodes, and dropping one could lose files; use another --dir",
        dir.display()
    );
    let (nfd, data_path) = (layout.nfd || wanted.nfd, wanted.data_path.unwrap_or(layout.data_path));
    if (nfd, data_path) != (layout.nfd, layout.data_path) {
        ensure!(!is_running(&layout), "it is running with other settings; run \"hydra local down\" first");
    }
    let on_path = |program| {
        std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
            .any(|dir| dir.join(program).is_file())
    };
    ensure!(
        !nfd || on_path("nfd"),
        "nfd is not on PATH; install NFD, or leave out --nfd to use the built-in forwarder"
    );
    (layout.nfd, layout.data_path) = (nfd, data_path);

    let (was_running, mut tries_left) = (is_running(&layout), START_TRIES);
    loop {
        layout.assign_ports(count)?;
        layout.save()?;
        provision::provision(&layout)?;
        let Err(cause) = start(&layout).await else { return Ok(layout) };
        if !was_running {
            down(&layout).await?;
        }
        tries_left -= 1;
        // Another program may take a port after it was chosen, so try again with new ports. That error is known only
        // as text, from the log of the process that failed.
        if tries_left == 0 || !cause.to_string().contains("already in use") {
            return Err(cause);
        }
    }
}

pub async fn down(layout: &Layout) -> Result<()> {
    let members = layout.members();
    try_join_all(members.iter().map(|member| member.node.stop())).await?;
    try_join_all(members.iter().map(|member| member.forwarder.stop())).await?;
    members.iter().for_each(|member| _ = fs::remove_file(member.socket()));
    layout.noc().stop().await
}

pub fn is_running(layout: &Layout) -> bool {
    layout.noc().pid().is_some()
        || layout.members().iter().any(|member| member.node.pid().or(member.forwarder.pid()).is_some())
}

async fn start(layout: &Layout) -> Result<()> {
    let (mut members, noc) = (layout.members(), layout.noc());
    let deadline = Instant::now() + START_TIMEOUT;
    if noc.pid().is_none() {
        noc.start(provision::noc_command(layout)?)?;
    }
    let settings = Settings::load(&layout.client_settings())?;
    let (face, root) =
        (noc::dialer(vec![layout.noc_address().into()]), Root::Anchor(load_certificate(&settings.anchor)?));
    let trust = loop {
        if let Ok(reached) = Noc::reach(&face, &settings.prefix, &root).await {
            break reached.trust().clone();
        }
        ensure!(
            noc.pid().is_some() && Instant::now() < deadline,
            "the NOC did not start; {}",
            noc.log_tail()
        );
        sleep(Duration::from_millis(10)).await;
    };
    // Skip the nodes that an admin has removed, which would never become ready. A node that only left enrols again.
    let is_revoked =
        |member: &Member| trust.policy().revocations.contains(&settings.prefix.node(&member.name));
    members.retain(|member| !is_revoked(member) || trust.departed().contains(&member.name));
    for member in &members {
        if member.forwarder.pid().is_none() {
            member.forwarder.start(provision::forwarder_command(layout, member)?)?;
        }
        if member.node.pid().is_none() {
            member.node.start(provision::node_command(member)?)?;
        }
    }
    for member in &members {
        let through_member = noc::dialer(vec![member.face()]);
        let routes_to_noc = async || Noc::reach(&through_member, &settings.prefix, &root).await.is_ok();
        while !(sees_everyone(member, &members).await && routes_to_noc().await) {
            for (role, process) in
                members.iter().flat_map(|m| [("a forwarder", &m.forwarder), ("a node", &m.node)])
            {
                ensure!(process.pid().is_some(), "{role} ended as it started; {}", process.log_tail());
            }
            if Instant::now() > deadline {
                bail!("{} did not become ready; {}", member.name, member.node.log_tail());
            }
            sleep(Duration::from_millis(30)).await;
        }
    }
    Ok(())
}

async fn sees_everyone(member: &Member, members: &[Member]) -> bool {
    let Ok(Ok(status)) = timeout(Duration::from_secs(5), status(member)).await else { return false };
    let seen = status["nodes"].as_array().map(Vec::as_slice).unwrap_or_default();
    let is_alive =
        |other: &Member| seen.iter().any(|node| node["name"] == other.name.as_str() && node["alive"] == true);
    // A node that sees all the others but needs an admin will not become ready by itself, so stop waiting for it.
    let problem = status["viewProblem"].as_str().filter(|_| status["viewNeedsAdmin"] == true);
    let has_started = (status["ready"] == true || problem.is_some()) && members.iter().all(is_alive);
    problem.filter(|_| has_started).inspect(|problem| eprintln!("warning: {problem}; see \"hydra status\""));
    has_started
}

async fn status(member: &Member) -> Result<serde_json::Value> {
    let mut stream = TcpStream::connect(loopback(member.ports.http)).await?;
    stream.write_all(b"GET /status HTTP/1.0\r\n\r\n").await?;
    let mut response = String::new();
    stream.read_to_string(&mut response).await?;
    Ok(serde_json::from_str(response.split_once("\r\n\r\n").unwrap_or_default().1)?)
}

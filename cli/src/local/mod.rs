//! `hydra local`: a federation of real processes on this machine.

pub mod federation;
pub mod layout;
mod process;
mod provision;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use federation::UpOptions;
use hydra_client::config::default_local_dir;
use hydra_client::{DataPath, Settings};
use hydra_ndn::FaceUri;
use layout::{Layout, loopback};
use serde_json::json;

use crate::output::{Output, table};
use crate::signals::{self, Interrupted};

#[derive(clap::Subcommand)]
pub enum LocalCommand {
    /// Start the NOC and the nodes, each with its own forwarder, on free loopback ports; or resume them
    Up {
        #[command(flatten)]
        dir: Dir,
        /// How many nodes [default: 4, or as many as the folder has]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=64))]
        nodes: Option<u8>,
        /// Return once it is ready, and leave it running
        #[arg(long)]
        detach: bool,
        /// Use NFD, from PATH, in place of the built-in forwarder; NFD listens on every address
        #[arg(long)]
        nfd: bool,
    },
    /// Show each node's process and addresses
    Status(Dir),
    /// Stop the processes; the files stay in the folder
    Down(Dir),
}

#[derive(clap::Args)]
pub struct Dir {
    /// The federation's folder [default: ~/.local/share/hydra/local]
    #[arg(long, value_name = "D", value_hint = clap::ValueHint::DirPath)]
    dir: Option<PathBuf>,
}

impl Dir {
    fn path(&self) -> Result<PathBuf> {
        Ok(std::path::absolute(self.dir.clone().unwrap_or_else(default_local_dir))?)
    }

    fn layout(&self) -> Result<Layout> {
        let dir = self.path()?;
        let layout = Layout::load(&dir.canonicalize().unwrap_or(dir.clone()))?;
        layout.with_context(|| {
            format!("{} holds no federation; start one with \"hydra local up\"", dir.display())
        })
    }
}

pub async fn run(command: LocalCommand, data_path: Option<DataPath>, output: Output) -> Result<()> {
    match command {
        LocalCommand::Up { dir, nodes, detach, nfd } => {
            up(&dir, UpOptions { nodes: nodes.map(usize::from), nfd, data_path }, detach, output).await
        }
        LocalCommand::Status(dir) => status(&dir.layout()?, output),
        LocalCommand::Down(dir) => {
            let layout = dir.layout()?;
            federation::down(&layout).await?;
            output.result(
                &describe(&layout),
                format_args!("stopped; the files stay in {}", layout.dir.display()),
            )
        }
    }
}

async fn up(dir: &Dir, wanted: UpOptions, detach: bool, output: Output) -> Result<()> {
    let stop = signals::cleanup_token()?;
    let Some(started) = stop.run_until_cancelled(federation::up(&dir.path()?, wanted)).await else {
        federation::down(&dir.layout()?).await?;
        return Err(Interrupted("the federation is stopped".into()).into());
    };
    let layout = started.context("cannot start the federation")?;
    status(&layout, output)?;
    if !is_what_clients_use(&layout.client_settings()) {
        eprintln!("To use it: export HYDRA_CONFIG='{}'", layout.client_settings().display());
    }
    if detach {
        return Ok(());
    }
    eprintln!("Running; press Ctrl-C to stop it.");
    while !stop.is_cancelled() && federation::is_running(&layout) {
        stop.run_until_cancelled(tokio::time::sleep(Duration::from_millis(500))).await;
    }
    federation::down(&layout).await
}

fn is_what_clients_use(settings: &Path) -> bool {
    Settings::locate(None).is_ok_and(|found| found.canonicalize().is_ok_and(|found| found == settings))
}

fn status(layout: &Layout, output: Output) -> Result<()> {
    let pid = |pid: Option<u32>| pid.map_or("down".into(), |pid| pid.to_string());
    let rows = layout.members().into_iter().map(|member| {
        let http = format!("http://{}", loopback(member.ports.http));
        [
            member.name.to_string(),
            pid(member.node.pid()),
            pid(member.forwarder.pid()),
            member.face().to_string(),
            http,
        ]
    });
    let noc = [
        "(NOC)".into(),
        pid(layout.noc().pid()),
        String::new(),
        FaceUri::from(layout.noc_address()).to_string(),
        String::new(),
    ];
    output.result(&describe(layout), table(["NODE", "PID", "FORWARDER", "FACE", "HTTP"], rows.chain([noc])))
}

fn describe(layout: &Layout) -> serde_json::Value {
    let nodes = layout.members().into_iter().map(|member| {
        json!({
            "name": member.name,
            "pid": member.node.pid(),
            "dir": member.data().to_string_lossy(),
            "face": member.face(),
            "http": format!("http://{}", loopback(member.ports.http)),
            "forwarder_pid": member.forwarder.pid(),
            "socket": member.socket().to_string_lossy(),
        })
    });
    let noc = json!({
        "pid": layout.noc().pid(),
        "dir": layout.noc_folder().to_string_lossy(),
        "face": FaceUri::from(layout.noc_address()),
    });
    json!({"config": layout.client_settings().to_string_lossy(), "noc": noc, "nodes": nodes.collect::<Vec<_>>()})
}

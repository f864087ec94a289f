//! The processes, ports and folders of a local federation, as stored in `federation.json`.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use hydra_client::DataPath;
use hydra_ndn::FaceUri;
use hydra_ndn::security::sha256;
use hydra_protocol::NodeName;
use hydra_protocol::atomic_file::{self, Readers};
use serde::{Deserialize, Serialize};

use super::process::Process;

/// The site that the nodes are named under.
pub const SITE: &str = "local";
const FILE: &str = "federation.json";
const FORMAT: u32 = 1;
/// Ports are chosen below the range that the system uses for outgoing connections. Otherwise a connection could take
/// a port after it was chosen and before a server listens on it.
const PORTS: std::ops::Range<u16> = 10_000..32_000;
const MAX_SOCKET_PATH: usize = 100;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Layout {
    #[serde(skip)]
    pub dir: PathBuf,
    format: u32,
    pub nfd: bool,
    pub data_path: DataPath,
    nodes: Vec<Ports>,
    #[serde(default)]
    noc_port: u16,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Ports {
    pub face: u16,
    pub direct: u16,
    pub http: u16,
}

/// One node and its forwarder.
pub struct Member {
    pub name: NodeName,
    /// Its configuration, logs and pid files.
    pub folder: PathBuf,
    pub ports: Ports,
    pub node: Process,
    pub forwarder: Process,
}

impl Layout {
    pub fn new(dir: &Path) -> Self {
        Self {
            dir: dir.into(),
            format: FORMAT,
            nfd: false,
            data_path: DataPath::default(),
            nodes: Vec::new(),
            noc_port: 0,
        }
    }

    pub fn load(dir: &Path) -> Result<Option<Self>> {
        let path = dir.join(FILE);
        if !path.exists() {
            return Ok(None);
        }
        let read = || anyhow::Ok(serde_json::from_slice::<Self>(&std::fs::read(&path)?)?);
        match read().with_context(|| format!("cannot read {}", path.display()))? {
            layout @ Self { format: FORMAT, .. } => Ok(Some(Self { dir: dir.into(), ..layout })),
            _ => bail!("{} was written by a later release", path.display()),
        }
    }

    pub fn save(&self) -> Result<()> {
        Ok(atomic_file::write(&self.dir.join(FILE), serde_json::to_vec_pretty(self)?, Readers::All)?)
    }

    pub fn client_settings(&self) -> PathBuf {
        self.dir.join("client.yaml")
    }

    /// The NOC's configuration, policy file, registry and log.
    pub fn noc_folder(&self) -> PathBuf {
        self.dir.join("noc")
    }

    pub fn noc(&self) -> Process {
        Process::at(&self.noc_folder(), "noc")
    }

    pub fn noc_address(&self) -> SocketAddr {
        loopback(self.noc_port)
    }

    pub fn members(&self) -> Vec<Member> {
        let member = |(ports, number): (&Ports, usize)| {
            let folder = self.dir.join(format!("node{number}"));
            Member {
                name: format!("node{number}.{SITE}").parse().expect("this is a node name"),
                ports: *ports,
                node: Process::at(&folder, "node"),
                forwarder: Process::at(&folder, "forwarder"),
                folder,
            }
        };
        self.nodes.iter().zip(1..).map(member).collect()
    }

    /// Adds nodes until there are `count`. A stopped process whose port is now taken gets another port.
    pub fn assign_ports(&mut self, count: usize) -> Result<()> {
        self.nodes.resize(count.max(self.nodes.len()), Ports { face: 0, direct: 0, http: 0 });
        let mut used: Vec<u16> =
            self.nodes.iter().flat_map(|ports| [ports.face, ports.direct, ports.http]).collect();
        used.push(self.noc_port);
        let noc = self.noc();
        keep_or_choose(&mut self.noc_port, &noc, &mut used)?;
        for (member, ports) in self.members().iter().zip(&mut self.nodes) {
            for (port, owner) in [
                (&mut ports.face, &member.forwarder),
                (&mut ports.direct, &member.node),
                (&mut ports.http, &member.node),
            ] {
                keep_or_choose(port, owner, &mut used)?;
            }
        }
        Ok(())
    }
}

fn keep_or_choose(port: &mut u16, owner: &Process, used: &mut Vec<u16>) -> Result<()> {
    let is_free = |port: u16| port != 0 && TcpListener::bind(loopback(port)).is_ok();
    if owner.pid().is_none() && !is_free(*port) {
        let mut tries = std::iter::repeat_with(|| fastrand::u16(PORTS)).take(1000);
        *port =
            tries.find(|port| !used.contains(port) && is_free(*port)).context("no loopback port is free")?;
        used.push(*port);
    }
    Ok(())
}

pub fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

impl Member {
    /// The node's own folder: all that it stores.
    pub fn data(&self) -> PathBuf {
        self.folder.join("data")
    }

    pub fn face(&self) -> FaceUri {
        loopback(self.ports.face).into()
    }

    /// The forwarder's Unix socket. It is in the node's folder, or in `/tmp` if that path would be too long for a
    /// socket.
    pub fn socket(&self) -> PathBuf {
        let beside = self.folder.join("nfd.sock");
        let text = beside.as_os_str().as_encoded_bytes();
        // NFD's configuration has no way to quote every character.
        if text.len() <= MAX_SOCKET_PATH
            && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(byte))
        {
            return beside;
        }
        let tag: String = sha256(text)[..8].iter().map(|byte| format!("{byte:02x}")).collect();
        Path::new("/tmp").join(format!("hydra-{tag}.sock"))
    }
}

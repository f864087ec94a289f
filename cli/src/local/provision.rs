//! Writing a local federation's keys, policy and configuration files.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use hydra_client::Settings;
use hydra_ndn::time::UnixTime;
use hydra_ndn::{FaceUri, Name};
use hydra_node::config::{ForwarderConfig, Listen, NodeConfig};
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::heartbeat::Addresses;
use hydra_protocol::identity::{CERTIFICATE_FILE, Identity};
use hydra_protocol::policy::{Admin, Policy};
use hydra_protocol::{Email, Names};

use super::layout::{Layout, Member, loopback};

const HEARTBEAT: Duration = Duration::from_secs(1);
const CERTIFICATE_LIFETIME: Duration = Duration::from_secs(10 * 365 * 86_400);
const CACHE_PACKETS: usize = 4096;

/// Makes whatever is missing. The anchor and the keys that exist are kept.
pub fn provision(layout: &Layout) -> Result<()> {
    let names: Names = "/hydra".parse()?;
    let admin: Email = "admin@localhost".parse()?;
    let members = layout.members();
    let anchor = load_or(&layout.dir.join("anchor"), || Identity::new_anchor(&names, UnixTime::now()))?;
    let issue = |folder: &Path, name: Name| {
        load_or(folder, || anchor.issue(&name, UnixTime::now(), CERTIFICATE_LIFETIME))
    };

    let policy_file = layout.dir.join("policy");
    if !policy_file.exists() {
        let policy = Policy {
            heartbeat: HEARTBEAT,
            min_copies: members.len().min(2) as u8,
            admins: vec![Admin { user: admin.clone(), ended: false }],
            ..Policy::new(anchor.certificate().clone())
        };
        atomic_file::write(&policy_file, policy.sign(&names, &anchor).data().wire(), Readers::All)?;
    }

    let anchor_file = Path::new("anchor").join(CERTIFICATE_FILE);
    for member in &members {
        issue(&member.data().join("identity"), names.node(&member.name))?;
        if !member.data().join("policy").exists() {
            std::fs::copy(&policy_file, member.data().join("policy"))?;
        }
        let config = NodeConfig {
            name: member.name.clone(),
            dir: "data".into(),
            prefix: names.clone(),
            anchor: Path::new("..").join(&anchor_file),
            forwarder: FaceUri::Unix(member.socket()),
            peers: members.iter().filter(|other| other.name != member.name).map(Member::face).collect(),
            noc: None,
            uplinks: Vec::new(),
            announce: Vec::new(),
            listen: Listen {
                direct: Some(loopback(member.ports.direct)),
                http: Some(loopback(member.ports.http)),
            },
            advertise: Addresses {
                forwarder: Some(member.face()),
                direct: Some(loopback(member.ports.direct).into()),
            },
            data_path: layout.data_path,
            location: Default::default(),
            favor: Default::default(),
            follow: Some("live.yaml".into()),
            log: Default::default(),
        };
        write_yaml(&member.folder.join("node.yaml"), &config)?;
    }

    issue(&layout.dir.join("user"), names.user(&admin))?;
    let settings = Settings {
        prefix: names,
        faces: members.iter().map(Member::face).collect(),
        anchor: layout.dir.join(anchor_file),
        identity: Some(layout.dir.join("user")),
        data_path: layout.data_path,
        routable_prefix: None,
    };
    write_yaml(&layout.client_settings(), &settings)
}

pub fn node_command(member: &Member) -> Result<Command> {
    hydra("node", &member.folder.join("node.yaml"))
}

pub fn forwarder_command(layout: &Layout, member: &Member) -> Result<Command> {
    if layout.nfd {
        let path = member.folder.join("nfd.conf");
        let config = (include_str!("nfd.conf").replace("$CACHE", &CACHE_PACKETS.to_string()))
            .replace("$SOCKET", &member.socket().to_string_lossy())
            .replace("$PORT", &member.ports.face.to_string());
        atomic_file::write(&path, config, Readers::All)?;
        let mut nfd = Command::new("nfd");
        // Otherwise NFD opens, or makes, a keychain in the user's home folder.
        nfd.arg("--config")
            .arg(path)
            .env("NDN_CLIENT_PIB", "pib-memory:")
            .env("NDN_CLIENT_TPM", "tpm-memory:");
        return Ok(nfd);
    }
    let path = member.folder.join("forwarder.yaml");
    let (unix, tcp) = (Some(member.socket()), vec![loopback(member.ports.face)]);
    write_yaml(&path, &ForwarderConfig { unix, tcp, cache_packets: CACHE_PACKETS, log: Default::default() })?;
    hydra("forwarder", &path)
}

fn hydra(server: &str, config: &Path) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg(server).arg("--config").arg(config);
    Ok(command)
}

fn load_or(folder: &Path, make: impl FnOnce() -> Identity) -> Result<Identity> {
    if !folder.join(CERTIFICATE_FILE).exists() {
        make().save(folder)?;
    }
    Ok(Identity::load(folder)?)
}

fn write_yaml(path: &Path, value: &impl serde::Serialize) -> Result<()> {
    Ok(atomic_file::write(path, serde_yaml::to_string(value)?, Readers::All)?)
}

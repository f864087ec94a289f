//! Writing a local federation's keys, policy and configuration files.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use hydra_client::Settings;
use hydra_client::config::{Span, load_yaml};
use hydra_ndn::FaceUri;
use hydra_ndn::time::UnixTime;
use hydra_noc::PolicyFile;
use hydra_node::config::{ForwarderConfig, Listen, NodeConfig};
use hydra_protocol::admin::{Rights, Site};
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::heartbeat::Addresses;
use hydra_protocol::identity::{CERTIFICATE_FILE, Identity};
use hydra_protocol::invitation::{Invitation, Token};
use hydra_protocol::{Email, Names};

use super::layout::{Layout, Member, SITE, loopback};

const HEARTBEAT: Duration = Duration::from_secs(1);
const CERTIFICATE_LIFETIME: Duration = Duration::from_secs(10 * 365 * 86_400);
const INVITATION_FILE: &str = "invitation";
const INVITED_FACES: usize = 4;
const CACHE_PACKETS: usize = 4096;

/// Makes whatever is missing. The anchor and the keys that exist are kept.
pub fn provision(layout: &Layout) -> Result<()> {
    let names: Names = "/hydra".parse()?;
    let admin: Email = "admin@localhost".parse()?;
    let members = layout.members();
    let anchor = load_or(&layout.dir.join("anchor"), || Identity::new_anchor(&names, UnixTime::now()))?;
    provision_noc(layout, &names, &anchor, &admin)?;

    let anchor_file = Path::new("anchor").join(CERTIFICATE_FILE);
    for member in &members {
        let config = NodeConfig {
            name: member.name.clone(),
            dir: "data".into(),
            prefix: names.clone(),
            anchor: Some(Path::new("..").join(&anchor_file)),
            join: Some(Path::new("..").join(INVITATION_FILE)),
            forwarder: FaceUri::Unix(member.socket()),
            peers: members.iter().filter(|other| other.name != member.name).map(Member::face).collect(),
            noc: Some(layout.noc_address().into()),
            uplinks: Vec::new(),
            discovery: None,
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
            upkeep: Default::default(),
            follow: Some("live.yaml".into()),
            log: Default::default(),
        };
        write_yaml(&member.folder.join("node.yaml"), &config)?;
    }

    load_or(&layout.dir.join("user"), || {
        anchor.issue(&names.user(&admin), UnixTime::now(), CERTIFICATE_LIFETIME)
    })?;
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

/// Writes the NOC's files. The policy file is written only once, so the user's edits stay. So do edits to
/// `certificates` and `smtp` in `noc.yaml`.
fn provision_noc(layout: &Layout, names: &Names, anchor: &Identity, admin: &Email) -> Result<()> {
    let (folder, members) = (layout.noc_folder(), layout.members());
    if !folder.join("policy.yaml").exists() {
        let token = Token::generate();
        let mut declared = PolicyFile::default();
        declared.heartbeat = Some(Span(HEARTBEAT));
        declared.min_copies = Some(members.len().min(2) as u8);
        declared.sites = vec![Site { name: SITE.into(), token_sha256: token.digest() }];
        declared.users = vec![Rights { email: admin.clone(), namespaces: Vec::new(), admin: true }];
        let invitation = Invitation {
            prefix: names.clone(),
            fingerprint: anchor.certificate().fingerprint(),
            faces: Vec::new(),
            site: Some(SITE.into()),
            email: None,
            token: Some(token),
        };
        atomic_file::write(&layout.dir.join(INVITATION_FILE), format!("{invitation}\n"), Readers::Owner)?;
        write_yaml(&folder.join("policy.yaml"), &declared)?;
    }
    let path = folder.join("noc.yaml");
    let edited: Option<hydra_noc::Config> = path.exists().then(|| load_yaml(&path)).transpose()?;
    let (certificates, smtp) = edited.map(|edited| (edited.certificates, edited.smtp)).unwrap_or_default();
    let config = hydra_noc::Config {
        prefix: names.clone(),
        dir: ".".into(),
        anchor: Some("../anchor".into()),
        listen: hydra_noc::Listen { face: layout.noc_address(), http: None },
        faces: members.iter().take(INVITED_FACES).map(Member::face).collect(),
        discovery: false,
        declared: Some("policy.yaml".into()),
        certificates,
        smtp,
        log: Default::default(),
    };
    write_yaml(&path, &config)
}

pub fn noc_command(layout: &Layout) -> Result<Command> {
    hydra("noc", &layout.noc_folder().join("noc.yaml"))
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

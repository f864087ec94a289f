//! Founding a federation: its anchor, its first admin and the NOC's files.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use hydra_client::config::Span;
use hydra_client::{DataPath, Settings};
use hydra_ndn::FaceUri;
use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::identity::{Identity, save_certificate};
use hydra_protocol::{Email, Names};

use crate::{Config, Lifetimes, Listen, PolicyFile};

const TRASH_FOR: Span = Span(Duration::from_secs(7 * 86_400));

/// What a new federation starts with.
#[derive(Clone, Debug)]
pub struct Founding {
    /// The NDN prefix under which all its names lie.
    pub prefix: Names,
    /// Its first admin, whose key is made along with the anchor.
    pub admin: Email,
    /// Where the NOC will listen.
    pub listen: SocketAddr,
    /// The exposed faces, as far as they are known.
    pub faces: Vec<FaceUri>,
    /// Whether its NOC, nodes and users find each other on the local network.
    pub discovery: bool,
}

/// Makes the anchor in `dir`, with `noc.yaml`, `policy.yaml` and, under `admin/`, the first admin's
/// identity and `client.yaml`. Returns the anchor's certificate. Nothing is ever overwritten.
pub fn found(
    dir: &Path,
    Founding { prefix, admin, listen, faces, discovery }: Founding,
) -> anyhow::Result<Certificate> {
    let config = Config {
        prefix: prefix.clone(),
        dir: ".".into(),
        anchor: None,
        listen: Listen { face: listen, http: None },
        faces: faces.clone(),
        discovery,
        declared: Some("policy.yaml".into()),
        certificates: Lifetimes::default(),
        smtp: None,
        log: Default::default(),
    };
    config.check().map_err(anyhow::Error::msg)?;
    for taken in ["anchor", "registry", "noc.yaml", "policy.yaml", "admin"].map(|name| dir.join(name)) {
        ensure!(!taken.exists(), "{} exists; a NOC is founded once, in a folder of its own", taken.display());
    }
    let now = UnixTime::now();
    let anchor = Identity::new_anchor(&prefix, now);
    anchor.save(&dir.join("anchor"))?;
    anchor.issue(&prefix.user(&admin), now, config.certificates.user.0).save(&dir.join("admin/identity"))?;
    save_certificate(&dir.join("admin/anchor.cert"), anchor.certificate())?;

    // The last face is the NOC's own, so that the admin can reach it before any node exists.
    let own = if listen.ip().is_unspecified() { (Ipv4Addr::LOCALHOST, listen.port()).into() } else { listen };
    let settings = Settings {
        prefix,
        faces: faces.into_iter().chain((!discovery).then(|| own.into())).collect(),
        anchor: "anchor.cert".into(),
        identity: Some("identity".into()),
        data_path: DataPath::default(),
        routable_prefix: None,
    };
    let users = vec![hydra_protocol::admin::Rights { email: admin, namespaces: Vec::new(), admin: true }];
    write_yaml(dir.join("admin/client.yaml"), &settings)?;
    write_yaml(
        dir.join("policy.yaml"),
        &PolicyFile { users, trash_for: Some(TRASH_FOR), ..PolicyFile::default() },
    )?;
    write_yaml(dir.join("noc.yaml"), &config)?;
    Ok(anchor.certificate().clone())
}

fn write_yaml(path: PathBuf, value: &impl serde::Serialize) -> anyhow::Result<()> {
    atomic_file::write(&path, serde_yaml::to_string(value)?, Readers::All)
        .with_context(|| format!("cannot write {}", path.display()))
}

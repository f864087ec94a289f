//! Obtaining a certificate from the NOC with the site's invitation.

use std::time::Duration;

use anyhow::Context;
use hydra_client::discovery;
use hydra_client::noc::{self, Noc, Root};
use hydra_ndn::security::SigningKey;
use hydra_protocol::identity::{Identity, load_certificate};
use hydra_protocol::trust::Trust;
use tokio::time::sleep;

use crate::config::{NodeConfig, read_invitation};
use crate::error::StartError;
use crate::services::credentials::Credentials;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(8);

/// Adds the invitation's faces to the peers. If no face is set for the NOC, the first of them is used for that too.
pub(crate) fn add_invited_faces(config: &mut NodeConfig) {
    for face in read_invitation(config).into_iter().flat_map(|invitation| invitation.faces) {
        if Some(&face) != config.advertise.forwarder.as_ref() && !config.peers.contains(&face) {
            config.noc.get_or_insert_with(|| face.clone());
            config.peers.push(face);
        }
    }
}

/// Loads the credentials from the node's folder. If there are none, it enrols, and waits for the NOC if need be.
pub(crate) async fn credentials(config: &NodeConfig) -> Result<Credentials, StartError> {
    match Credentials::load(config) {
        Err(StartError::Identity(_) | StartError::Io { .. }) if config.join.is_some() => {}
        loaded => return loaded,
    }
    let fingerprint = read_invitation(config).map_err(StartError::Enrolment)?.fingerprint;
    let root = match config.anchor_file() {
        file if config.anchor.is_some() || file.exists() => Root::Anchor(load_certificate(&file)?),
        _ => Root::Fingerprint(fingerprint),
    };
    let (key, mut retries) = (SigningKey::generate(), Retries::default());
    loop {
        match enrol(config, &root, key.clone()).await {
            Ok((identity, trust)) => {
                tracing::info!(certificate = %identity.certificate().name(), "enrolled");
                return Credentials::first(config, identity, &trust);
            }
            Err(cause) => retries.pause("cannot enrol yet", cause).await,
        }
    }
}

pub(crate) async fn enrol(
    config: &NodeConfig,
    root: &Root,
    key: SigningKey,
) -> anyhow::Result<(Identity, Trust)> {
    let token = read_invitation(config)?.token.context("the invitation has no token")?;
    let noc = reach(config, root).await?;
    let identity = noc.enrol(&config.prefix.node(&config.name), key, &token).await?;
    // The policy from before the enrolment revokes the name of a node that had left.
    let has_returned = noc.trust().departed().contains(&config.name);
    let noc = if has_returned { reach(config, root).await? } else { noc };
    Ok((identity, noc.trust().clone()))
}

/// Connects to the NOC. The node dials the faces itself, so enrolment does not wait for its forwarder. That is tried
/// last, in case only an uplink leads to the NOC.
pub(crate) async fn reach(config: &NodeConfig, root: &Root) -> anyhow::Result<Noc> {
    let invited = read_invitation(config).into_iter().flat_map(|invitation| invitation.faces);
    let mut faces = Vec::new();
    for face in config.noc.clone().into_iter().chain(invited).chain(config.peers.clone()) {
        if !faces.contains(&face) {
            faces.push(face);
        }
    }
    let found = if config.discovers() { discovery::find(&config.prefix, root).await } else { Ok(Vec::new()) };
    faces.extend(found.iter().flatten().chain([&config.forwarder]).cloned());
    match (Noc::reach(&noc::dialer(faces), &config.prefix, root).await, found) {
        (Err(cause), Err(not_found)) => Err(anyhow::Error::new(cause).context(not_found)),
        (reached, _) => Ok(reached?),
    }
}

/// Backs off, and logs each cause once rather than at every try.
#[derive(Default)]
pub(crate) struct Retries {
    pause: Duration,
    last_cause: String,
}

impl Retries {
    pub async fn pause(&mut self, what: &str, cause: anyhow::Error) {
        let cause = format!("{cause:#}");
        if cause != self.last_cause {
            tracing::warn!(cause, "{what}");
        }
        *self = Self { pause: (self.pause * 2).clamp(FIRST_PAUSE, MAX_PAUSE), last_cause: cause };
        sleep(self.pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
    }
}

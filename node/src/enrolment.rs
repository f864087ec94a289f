//! Obtaining the node's first certificate with its site's invitation, and keeping it current.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hydra_client::discovery;
use hydra_client::noc::{self, Noc, Root, renewal_is_due};
use hydra_ndn::security::SigningKey;
use hydra_ndn::time::UnixTime;
use hydra_protocol::identity::{Identity, load_certificate};
use hydra_protocol::trust::{Trust, When};
use tokio::time::sleep;

use crate::StartError;
use crate::config::{NodeConfig, read_invitation};
use crate::credentials::Credentials;
use crate::node::Node;

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(8);
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Makes the invitation's faces peers, and the first of them the way to the NOC if none is set.
pub(crate) fn add_invited_faces(config: &mut NodeConfig) {
    for face in read_invitation(config).into_iter().flat_map(|invitation| invitation.faces) {
        if Some(&face) != config.advertise.forwarder.as_ref() && !config.peers.contains(&face) {
            config.noc.get_or_insert_with(|| face.clone());
            config.peers.push(face);
        }
    }
}

/// What the node's folder holds or, failing that, what the NOC issues. It waits for the NOC.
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

/// Renews the certificate when that is due, and enrols again if it has run out or been revoked.
pub(crate) async fn keep_current(node: Arc<Node>) {
    let mut retries = Retries::default();
    loop {
        match successor(&node).await {
            Ok(None) => sleep(CHECK_INTERVAL).await,
            Ok(Some((identity, trust))) => {
                // The certificate may come from an anchor that only the NOC's policy lists.
                crate::tasks::adopt_policy(
                    &node,
                    trust.signed_policy().data().wire().clone(),
                    &node.names().noc(),
                )
                .await;
                tracing::info!(until = %identity.certificate().validity().not_after, "got a new certificate");
                let renewed = node.clone();
                let _ =
                    tokio::task::spawn_blocking(move || renewed.credentials.replace_identity(identity)).await;
                retries = Retries::default();
                sleep(CHECK_INTERVAL).await;
            }
            Err(cause) => retries.pause("cannot renew the certificate", cause).await,
        }
    }
}

async fn successor(node: &Node) -> anyhow::Result<Option<(Identity, Trust)>> {
    let (current, trust, now) = (node.credentials.identity(), node.trust(), UnixTime::now());
    let root = Root::Anchor(trust.anchor().clone());
    if let Err(unusable) = trust.principal(current.certificate(), When::Now(now)) {
        // The others have gone on without it, so it must not answer until it has caught up with one of them.
        if trust.departed().contains(&node.config.name) {
            node.update(|core, _| core.begin_joining());
        }
        let key = if trust.is_revoked(current.certificate()) {
            SigningKey::generate()
        } else {
            current.key().clone()
        };
        return enrol(&node.config, &root, key).await.map(Some).context(unusable.reason);
    }
    if !renewal_is_due(&trust, current.certificate(), now) {
        return Ok(None);
    }
    let noc = reach(&node.config, &root).await?;
    Ok(Some((noc.renew(&current).await?, noc.trust().clone())))
}

async fn enrol(config: &NodeConfig, root: &Root, key: SigningKey) -> anyhow::Result<(Identity, Trust)> {
    let token = read_invitation(config)?.token.context("the invitation has no token")?;
    let noc = reach(config, root).await?;
    let identity = noc.enrol(&config.prefix.node(&config.name), key, &token).await?;
    // The policy from before the enrolment revokes the name of a node that had left.
    let has_returned = noc.trust().departed().contains(&config.name);
    let noc = if has_returned { reach(config, root).await? } else { noc };
    Ok((identity, noc.trust().clone()))
}

/// The node dials for itself, so enrolment waits for no forwarder. Its own comes last, for uplinks.
async fn reach(config: &NodeConfig, root: &Root) -> anyhow::Result<Noc> {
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
struct Retries {
    pause: Duration,
    last_cause: String,
}

impl Retries {
    async fn pause(&mut self, what: &str, cause: anyhow::Error) {
        let cause = format!("{cause:#}");
        if cause != self.last_cause {
            tracing::warn!(cause, "{what}");
        }
        *self = Self { pause: (self.pause * 2).clamp(FIRST_PAUSE, MAX_PAUSE), last_cause: cause };
        sleep(self.pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
    }
}

//! The checks of a node. They read its configuration and its folder, and change neither.

use std::path::Path;

use hydra_client::discovery;
use hydra_client::noc::{self, Noc, Root};
use hydra_ndn::Face;
use hydra_ndn::mgmt::Controller;
use hydra_node::config::NodeConfig;
use hydra_protocol::identity::Identity;

use super::{Findings, client};

pub(super) async fn examine(findings: &mut Findings, path: &Path) -> Option<()> {
    let config = findings.require("settings", NodeConfig::load(path), "correct the file")?;
    findings.ok("settings", format_args!("the node {} of {}", config.name, config.prefix));
    let settings = config.client_settings();
    let face = client::forwarder(findings, &settings).await?;
    let advice =
        "name the forwarder's Unix socket as \"forwarder\", and let it take management commands there";
    findings.require("management", Controller::new(face.clone()).enable_local_fields().await, advice)?;

    peers(findings, &config).await?;
    let identity = match Identity::load(&config.dir.join("identity")) {
        Ok(identity) => identity,
        Err(cause) => return enrolment(findings, &config, &cause.to_string()).await,
    };
    let answer = client::clock_at(&face, &config.prefix.node(&config.name)).await;
    let answer = answer.map_err(|cause| format!("the node does not answer through its forwarder ({cause})"));
    findings.require("node", answer, "start it with \"hydra node --config FILE\", and see its log")?;
    findings.ok("node", "it is running, and its forwarder routes to it");

    let client = client::anchor(findings, &settings).await?;
    let advice = "the node enrols again by itself once \"join\" names a current invitation, the NOC can be \
                  reached, and its name is not barred; see its log";
    client::certificate(findings, &client.trust(), &identity, advice)?;
    client::federation(findings, &client, &face).await
}

/// Whether any configured peer can be reached, and how its clock compares.
async fn peers(findings: &mut Findings, config: &NodeConfig) -> Option<()> {
    let invited = hydra_node::read_invitation(config).into_iter().flat_map(|invitation| invitation.faces);
    let all = config.peers.iter().cloned().chain(invited).chain(config.uplinks.clone());
    let mut failures = Vec::new();
    for uri in all.filter(|uri| Some(uri) != config.advertise.forwarder.as_ref()) {
        let ask = async { client::clock_at(&Face::connect(&uri).await?.0, config.prefix.prefix()).await };
        match ask.await {
            Ok(times) => {
                findings.ok("peers", format_args!("a node answers at {uri}"));
                return client::clock(findings, "that node", times);
            }
            Err(cause) => failures.push(format!("{uri}: {cause}")),
        }
    }
    if !failures.is_empty() {
        let advice = "unless this is the first node, correct \"peers\", or open their ports in the firewalls on the way";
        findings.warn("peers", format_args!("none answers ({})", failures.join("; ")), advice);
    }
    Some(())
}

/// Finds out why a node has no certificate.
async fn enrolment(findings: &mut Findings, config: &NodeConfig, cause: &str) -> Option<()> {
    let advice = "start the node and see its log; its site's token may have been replaced";
    findings.fail("certificate", format_args!("the node has not enrolled ({cause})"), advice);
    let advice = "ask an admin for \"hydra admin invite-site\", and name the file as \"join\"";
    let invitation = findings.require("invitation", hydra_node::read_invitation(config), advice)?;

    let root = Root::Fingerprint(invitation.fingerprint);
    let found =
        if config.discovers() { discovery::find(&config.prefix, &root).await } else { Ok(Vec::new()) };
    let advice = "start the NOC on this network and let UDP port 5353 through, or name its face as \"noc\"";
    let found = found.inspect_err(|cause| findings.warn("discovery", cause, advice)).unwrap_or_default();
    let faces = config
        .noc
        .clone()
        .into_iter()
        .chain(invitation.faces)
        .chain(config.peers.clone())
        .chain(found)
        .chain([config.forwarder.clone()]);
    let reached = Noc::reach(&noc::dialer(faces.collect()), &config.prefix, &root).await;
    findings.require(
        "NOC",
        reached,
        "start the NOC, or correct \"noc\"; the invitation must be this federation's",
    )?;
    findings.ok("NOC", "it answers, and matches the invitation");
    Some(())
}

//! The checks of a client. Most of them are also used for a node.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::join_all;
use hydra_client::config::Span;
use hydra_client::discovery;
use hydra_client::noc::Root;
use hydra_client::{Client, Error, Settings};
use hydra_ndn::security::random;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_ndn::{Face, Interest, Name};
use hydra_protocol::group::Standing;
use hydra_protocol::identity::{Identity, load_certificate};
use hydra_protocol::query::{Contact, NodeInfo};
use hydra_protocol::trust::{MAX_CLOCK_SKEW, Principal, Trust, When};
use hydra_transport::{DirectRoute, NoDirectRoute};

use super::Findings;
use crate::connect::ConnectArgs;
use crate::output::list;

const CLOCK_TRIES: usize = 3;
const CLOCK_INTEREST_LIFETIME: Duration = Duration::from_secs(2);
/// Clocks that differ by more than this get a warning. It is too much to be network delay, though within the limit.
const NOTABLE_SKEW: Duration = Duration::from_secs(60);

/// This machine's time and a node's, at about the same moment.
pub(super) struct Clocks {
    ours: UnixTime,
    theirs: UnixTime,
}

pub(super) async fn examine(findings: &mut Findings, connect: &ConnectArgs) -> Option<()> {
    let advice = "correct the file, or get settings with \"hydra enroll\" or \"hydra local up\"";
    let settings = findings.require("settings", connect.settings(), advice)?;
    findings.ok("settings", format_args!("the federation is {}", settings.prefix));
    let settings = discovered(findings, settings).await?;
    let face = forwarder(findings, &settings).await?;
    let time = findings.require(
        "route",
        clock_at(&face, settings.prefix.prefix()).await.map_err(|cause| format!("no node answers under {} ({cause})", settings.prefix)),
        format_args!(
            "check the prefix and that the nodes are running. If the forwarder is not a node's, give it a route: \
             nfdc route add {} FACE",
            settings.prefix
        ),
    )?;
    findings.ok("route", "a node answers");
    clock(findings, "the nearest node", time)?;
    let client = anchor(findings, &settings).await?;
    match &settings.identity {
        None => findings.ok("certificate", "none, which is enough to read; \"hydra enroll\" gets one"),
        Some(folder) => {
            let advice =
                "enrol again: \"hydra enroll --email ADDRESS\", or with a new invitation from an admin";
            if let Some(identity) = findings.require("certificate", Identity::load(folder), advice) {
                certificate(findings, &client.trust(), &identity, advice);
            }
        }
    }
    federation(findings, &client, &face).await
}

/// Returns the settings. If they rely on discovery, the faces found on the local network are filled in.
async fn discovered(findings: &mut Findings, settings: Settings) -> Option<Settings> {
    if !settings.needs_discovery() {
        return Some(settings);
    }
    let anchor = findings.require("anchor", load_certificate(&settings.anchor), "correct \"anchor\"")?;
    let found = discovery::find(&settings.prefix, &Root::Anchor(anchor)).await;
    let advice =
        "start a node on this network and let UDP port 5353 through, or name a forwarder in \"faces\"";
    let faces = findings.require("discovery", found, advice)?;
    findings.ok("discovery", list(&faces));
    Some(Settings { faces, ..settings })
}

/// Connects to the first forwarder through which a node answers. If no node answers, it returns a forwarder that at
/// least accepted the connection.
pub(super) async fn forwarder(findings: &mut Findings, settings: &Settings) -> Option<Face> {
    let (mut refused, mut connected) = (Vec::new(), None);
    for uri in settings.forwarders() {
        match Face::connect(&uri).await {
            Err(cause) => refused.push(format!("{uri}: {cause}")),
            Ok((face, _)) => {
                let answers = clock_at(&face, settings.prefix.prefix()).await.is_ok();
                // Over UDP only an Interest shows that nothing listens.
                match face.is_closed() {
                    true => refused.push(format!("{uri}: the connection closed")),
                    false => connected = Some((uri, face)),
                }
                if answers {
                    break;
                }
            }
        }
    }
    let advice =
        "start it (nfd, \"hydra forwarder\" or \"hydra local up\"), or correct its address; see any firewall";
    let (uri, face) = findings.require("forwarder", connected.ok_or(refused.join("; ")), advice)?;
    match refused.is_empty() {
        true => findings.ok("forwarder", uri),
        false => {
            findings.warn("forwarder", format_args!("using {uri}, after {}", refused.join("; ")), advice)
        }
    }
    Some(face)
}

/// Asks the node that answers under `prefix` for its time. The answer is not verified, because a wrong clock makes
/// certificates look invalid. It is used only for advice.
pub(super) async fn clock_at(face: &Face, prefix: &Name) -> Result<Clocks> {
    let mut tries_left = CLOCK_TRIES;
    loop {
        let interest =
            Interest::new(prefix.keyword("clock").child(random::<8>())).lasting(CLOCK_INTEREST_LIFETIME);
        tries_left -= 1;
        match face.express(interest).await {
            Ok(data) => {
                let theirs = UnixTime::decode_value(data.content().clone())?;
                return Ok(Clocks { ours: UnixTime::now(), theirs });
            }
            Err(cause) if tries_left == 0 => return Err(cause.into()),
            Err(_) => {}
        }
    }
}

pub(super) fn clock(findings: &mut Findings, whose: &str, Clocks { ours, theirs }: Clocks) -> Option<()> {
    let skew = Duration::from_secs(ours.distance(theirs).as_secs());
    let side = if ours > theirs { "ahead of" } else { "behind" };
    let detail =
        format!("this machine is {} {side} {whose}, and the limit is {}", Span(skew), Span(MAX_CLOCK_SKEW));
    let advice = "set the clock that is wrong, as with \"timedatectl set-ntp true\"";
    match skew {
        _ if skew > MAX_CLOCK_SKEW => findings.fail("clock", detail, advice),
        _ if skew > NOTABLE_SKEW => findings.warn("clock", detail, advice),
        _ => findings.ok("clock", format_args!("within a minute of {whose}")),
    }
    (skew <= MAX_CLOCK_SKEW).then_some(())
}

/// Checks the trust anchor, and returns a client. The client has no identity, so that the checks renew no certificate
/// and change nothing.
pub(super) async fn anchor(findings: &mut Findings, settings: &Settings) -> Option<Client> {
    let advice = "this is not the federation's anchor, or the face leads to another federation; \
                  an admin gets the right one with \"hydra admin anchor\"";
    let anchor = findings.require("anchor", load_certificate(&settings.anchor), advice)?;
    let client = match Client::connect_as(settings, &anchor, None).await {
        wrong @ Err(Error::Untrusted(_)) => findings.require("anchor", wrong, advice)?,
        other => findings.require("route", other, "check that the nodes are running, and see their logs")?,
    };
    let version = client.trust().policy().version;
    findings.ok("anchor", format_args!("{} vouches for policy version {version}", anchor.fingerprint_text()));
    Some(client)
}

pub(super) fn certificate(
    findings: &mut Findings,
    trust: &Trust,
    identity: &Identity,
    advice: &str,
) -> Option<()> {
    let now = When::Now(UnixTime::now());
    let who = trust.principal(identity.certificate(), now).map_err(|refusal| refusal.reason);
    let who = findings.require("certificate", who, advice)?;
    findings.ok("certificate", format_args!("{who}, until {}", identity.certificate().validity().not_after));
    match trust.namespaces(&who, now) {
        _ if matches!(who, Principal::Node(_)) => {}
        none if none.is_empty() => {
            findings.warn("rights", "you may publish nowhere", "ask an admin for \"hydra admin grant\"")
        }
        namespaces => findings.ok("rights", format_args!("you may publish under {}", list(&namespaces))),
    }
    Some(())
}

/// Checks the NOC and the nodes, and that each node can be reached through forwarders and by its direct face.
pub(super) async fn federation(findings: &mut Findings, client: &Client, face: &Face) -> Option<()> {
    match client.noc().await {
        Ok(_) => findings.ok("NOC", "it answers"),
        Err(cause) => findings.warn("NOC", cause, "have an admin start it before certificates run out"),
    }
    let mut nodes = match client.nodes().await {
        Err(off) if off.status() == Some(hydra_protocol::Status::Unauthorized) => {
            findings.ok("nodes", "not examined: the policy turns their list off");
            return Some(());
        }
        listed => findings.require("nodes", listed, "see the log of the node behind this forwarder")?,
    };
    // A node that has left takes no files, and may be switched off.
    nodes.retain(|node| node.state != Standing::Left);
    let (alive, dead): (Vec<_>, Vec<_>) = nodes.iter().partition(|node| node.alive);
    let (trust, detail) = (client.trust(), format!("{} of {} are alive", alive.len(), nodes.len()));
    let dead: Vec<_> = dead.iter().map(|node| &node.name).collect();
    let advice = format!("start more nodes; those that are down: {}", list(&dead));
    match trust.policy().min_copies {
        needed if alive.len() < needed.into() => {
            findings.fail("nodes", format_args!("{detail}, and an insert needs {needed}"), advice)
        }
        _ if !dead.is_empty() => findings.warn("nodes", detail, advice),
        _ => findings.ok("nodes", detail),
    }

    let prefix = |node: &NodeInfo| trust.names().node(&node.name);
    let routed = async |node: &&NodeInfo| {
        clock_at(face, &prefix(node)).await.err().map(|cause| format!("{} ({cause})", node.name))
    };
    let unrouted: Vec<_> = join_all(alive.iter().map(routed)).await.into_iter().flatten().collect();
    if !unrouted.is_empty() {
        let advice =
            "check advertise.forwarder of these nodes, and that the forwarders can connect to each other";
        findings.warn("route", format_args!("no way through forwarders to {}", list(&unrouted)), advice);
    }

    direct_faces(findings, client, &alive).await;
    Some(())
}

/// Reports which path bulk data takes to each node. It finds the path in the same way as a transfer does.
async fn direct_faces(findings: &mut Findings, client: &Client, nodes: &[&NodeInfo]) {
    let find = async |node: &&NodeInfo| {
        let contact = Contact { name: node.name.clone(), direct: node.direct.clone() };
        client.network().peer(&contact).direct_route().await
    };
    let (mut paths, mut blocked) = (BTreeMap::<String, Vec<_>>::new(), Vec::new());
    for (node, found) in nodes.iter().zip(join_all(nodes.iter().map(find)).await) {
        let Some(advertised) = &node.direct else { continue };
        let path = match found {
            Ok(DirectRoute::Tunnel(address)) => format!("through the forwarded port {address}"),
            Ok(DirectRoute::Relayed) => format!("through another node at {advertised}"),
            Ok(_) => "straight".into(),
            Err(NoDirectRoute::Off) => continue,
            Err(cause) => {
                blocked.push(format!("{} at {advertised} ({cause})", node.name));
                continue;
            }
        };
        paths.entry(path).or_default().push(&node.name);
    }
    let paths: Vec<_> = paths.iter().map(|(path, nodes)| format!("{path} to {}", list(nodes))).collect();
    if !paths.is_empty() {
        findings.ok("direct face", format_args!("data goes {}", paths.join("; ")));
    } else if blocked.is_empty() {
        findings.ok("direct face", "not in use; data goes through forwarders");
    }
    if !blocked.is_empty() {
        findings.warn(
            "direct face",
            format_args!("blocked, so data takes the slower way through forwarders: {}", list(&blocked)),
            "open that port in the firewalls on the way, or correct the node's advertise.direct; \
             with \"kubectl port-forward\", forward port 6364 too",
        );
    }
}

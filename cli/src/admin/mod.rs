//! `hydra admin`: sends signed commands to the NOC.

mod show;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hydra_client::Client;
use hydra_client::config::{ByteSize, Span};
use hydra_client::noc::Admin;
use hydra_ndn::Name;
use hydra_protocol::admin::{ForeignRights, Order, Rights};
use hydra_protocol::group::Standing;
use hydra_protocol::identity::load_certificate;
use hydra_protocol::invitation::{Invitation, Token};
use hydra_protocol::policy::Quota;
use hydra_protocol::{Email, Namespace, NodeName};
use serde_json::json;

use crate::connect::ConnectArgs;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum AdminCommand {
    /// Put a user on the allow-list, and print their invitation
    #[command(after_help = "Example:\n  hydra admin invite alice@example.edu /axolotl > alice.txt")]
    Invite {
        #[command(flatten)]
        rights: RightsArgs,
        /// Put a one-time code in the invitation even though the NOC could mail a PIN
        #[arg(long)]
        code: bool,
    },
    /// List the users, their rights and their keys
    Users,
    /// End a user's rights and revoke their certificates; their files stay
    RemoveUser { email: Email },
    /// Let a user publish under more namespaces, or make them an admin
    Grant(RightsArgs),
    /// End some of a user's rights; their files stay
    Withdraw(RightsArgs),
    /// Print an invitation with which a site's nodes enrol; it voids the site's earlier one
    #[command(after_help = "Example:\n  (umask 077; hydra admin invite-site clemson > invitation)")]
    InviteSite {
        /// The last label of its nodes' names
        site: String,
    },
    /// Void a site's invitation; its enrolled nodes stay
    CloseSite { site: String },
    /// Shut a node out at once and bar its name; its copies are made again elsewhere
    RemoveNode { node: NodeName },
    /// Let a removed node's name enrol again
    ReadmitNode { node: NodeName },
    /// Have a node hand its copies over, so that it can be switched off
    Drain {
        node: NodeName,
        /// Return only once it has left
        #[arg(long)]
        wait: bool,
    },
    /// Let a node that was draining stay
    Undrain { node: NodeName },
    /// Move copies to the nodes that now rank best for them, as after adding nodes
    Rebalance,
    /// Limit what the files under a namespace may add up to
    #[command(after_help = "Example:\n  hydra admin quota /axolotl 2Ti")]
    Quota { namespace: Namespace, size: ByteSize },
    /// Take a namespace's limit away
    DropQuota { namespace: Namespace },
    /// Exempt a file, or everything under a namespace, from expireUnusedAfter and keepVersions
    Pin { name: Namespace },
    /// Take a pin away
    Unpin { name: Namespace },
    /// Revoke a certificate, and every other of the same key
    Revoke {
        /// The name of the certificate or of its key, as "hydra whoami" and "hydra admin users" show them
        name: Name,
    },
    /// Let those whom another organisation's anchor certifies publish under some namespaces
    AcceptAnchor {
        /// The anchor's certificate, in base64
        file: PathBuf,
        #[arg(required = true, value_name = "NAMESPACE")]
        namespaces: Vec<Namespace>,
    },
    /// End the rights of another organisation's anchor; the files stay
    DropAnchor {
        /// The anchor's identity, such as /edu/example
        identity: Name,
    },
    /// Replace the trust anchor with a new one that it endorses; all files stay valid
    RollAnchor,
    /// Print the current trust anchor's certificate
    Anchor,
    /// Show the policy
    Policy,
}

#[derive(clap::Args)]
pub struct RightsArgs {
    /// The user's address
    email: Email,
    /// A namespace, such as /lab/alice
    #[arg(value_name = "NAMESPACE")]
    namespaces: Vec<Namespace>,
    /// The right to publish and delete anywhere, and to use "hydra admin"
    #[arg(long)]
    admin: bool,
}

impl RightsArgs {
    fn into_rights(self) -> Rights {
        Rights { email: self.email, namespaces: self.namespaces, admin: self.admin }
    }

    fn into_non_empty_rights(self) -> Result<Rights> {
        ensure!(self.admin || !self.namespaces.is_empty(), "name a namespace, or --admin");
        Ok(self.into_rights())
    }
}

pub async fn run(command: AdminCommand, connect: &ConnectArgs, output: Output) -> Result<()> {
    let client = connect.client().await?;
    let admin = async || client.admin().await;
    // The NOC has the newest policy. While it is down, the nodes' copy is used.
    let newest = async || {
        let (known, noc) = (client.trust(), client.noc().await.ok());
        noc.map(|noc| noc.trust().clone())
            .filter(|t| t.policy().version >= known.policy().version)
            .unwrap_or(known)
    };
    let order = match command {
        AdminCommand::Policy => return show::policy(&newest().await, output),
        AdminCommand::Anchor => return show::anchor(newest().await.anchor(), output),
        AdminCommand::Users => return show::users(&admin().await?.users().await?, output),
        AdminCommand::Invite { rights, code } => {
            let invitation =
                admin().await?.invite_user(rights.into_rights(), code).await.context("cannot invite")?;
            eprintln!("They enrol with: hydra enroll FILE");
            match invitation.token {
                Some(_) => eprintln!("It holds a code that works once, within seven days. Keep it secret."),
                None => eprintln!("It holds no secret: they will be mailed a PIN."),
            }
            return print_invitation(&invitation, output);
        }
        AdminCommand::InviteSite { site } => {
            let invitation = admin().await?.invite_site(&site).await.context("cannot invite")?;
            eprintln!(
                "This invitation admits any node whose name ends in .{site}. Keep it secret.\n\
                 Save it in a file, and set \"join\" in each node's settings to that file."
            );
            return print_invitation(&invitation, output);
        }
        AdminCommand::RemoveUser { email } => Order::RemoveUser(email),
        AdminCommand::Grant(rights) => Order::Grant(rights.into_non_empty_rights()?),
        AdminCommand::Withdraw(rights) => Order::Withdraw(rights.into_non_empty_rights()?),
        AdminCommand::CloseSite { site } => Order::CloseSite(site),
        AdminCommand::RemoveNode { node } => Order::RemoveNode(node),
        AdminCommand::ReadmitNode { node } => Order::ReadmitNode(node),
        AdminCommand::Drain { node, wait } => {
            send_order(&admin().await?, Order::Drain(node.clone()), output).await?;
            return if wait { wait_until_left(&client, &node).await } else { Ok(()) };
        }
        AdminCommand::Undrain { node } => Order::Undrain(node),
        AdminCommand::Rebalance => Order::Rebalance(()),
        AdminCommand::Quota { namespace, size } => Order::SetQuota(Quota { namespace, bytes: size.0 }),
        AdminCommand::DropQuota { namespace } => Order::DropQuota(namespace),
        AdminCommand::Pin { name } => Order::Pin(name),
        AdminCommand::Unpin { name } => Order::Unpin(name),
        AdminCommand::Revoke { name } => Order::Revoke(name),
        AdminCommand::AcceptAnchor { file, namespaces } => {
            Order::AcceptAnchor(ForeignRights { anchor: load_certificate(&file)?, namespaces })
        }
        AdminCommand::DropAnchor { identity } => Order::DropAnchor(identity),
        AdminCommand::RollAnchor => {
            let admin = admin().await?;
            send_order(&admin, Order::RollAnchor(admin.trust().anchor().fingerprint()), output).await?;
            eprintln!("The new key is in the NOC's folder and nowhere else: back that up now.");
            return Ok(());
        }
    };
    send_order(&admin().await?, order, output).await
}

async fn send_order(admin: &Admin, order: Order, output: Output) -> Result<()> {
    let version = admin.order(&order).await.with_context(|| format!("cannot {order}"))?.policy_version;
    let within = Span(admin.trust().policy().heartbeat * 2);
    output.result(
        &json!({"policy_version": version}),
        format_args!(
            "the NOC has signed policy version {version}; every live node will have it within {within}"
        ),
    )
}

async fn wait_until_left(client: &Client, node: &NodeName) -> Result<()> {
    eprintln!(
        "Waiting until its files have their copies elsewhere. Ctrl-C stops the wait and not the drain."
    );
    loop {
        let nodes = client.nodes().await?;
        let draining = nodes.iter().find(|info| info.name == *node);
        if draining.is_some_and(|info| info.state == Standing::Left) {
            eprintln!("{node} has left, and may be switched off.");
            return Ok(());
        }
        ensure!(
            draining.is_some_and(|info| info.alive),
            "{node} is not answering, so it cannot leave; see \"hydra admin remove-node\""
        );
        let staying = nodes
            .iter()
            .filter(|info| info.alive && info.state == Standing::Active && info.name != *node)
            .count();
        let copies = client.trust().policy().copies;
        ensure!(
            staying >= copies.into() || draining.is_some_and(|info| info.files == 0),
            "{staying} nodes would stay and files get {copies} copies; add a node, or run \"hydra admin undrain {node}\""
        );
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

fn print_invitation(invitation: &Invitation, output: Output) -> Result<()> {
    let (text, token) = (invitation.to_string(), invitation.token.as_ref().map(Token::reveal));
    output.result(&json!({"invitation": text, "token": token, "faces": invitation.faces}), &text)
}

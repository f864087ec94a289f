//! `hydra noc` and `hydra noc init`.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result};
use hydra_ndn::FaceUri;
use hydra_node::noc::{self, Founding};
use hydra_protocol::{Email, Names};
use serde_json::json;

use crate::connect::ConnectArgs;
use crate::output::Output;
use crate::servers;

#[derive(clap::Args)]
pub struct NocArgs {
    #[command(subcommand)]
    command: Option<NocCommand>,
}

#[derive(clap::Subcommand)]
enum NocCommand {
    /// Found a federation: make its trust anchor, its first admin and the NOC's files
    #[command(
        after_help = "Example:\n  hydra noc init --dir noc --admin you@example.edu\n  hydra noc --config noc/noc.yaml"
    )]
    Init {
        /// The NOC's folder
        #[arg(long, value_name = "D", value_hint = clap::ValueHint::DirPath)]
        dir: PathBuf,
        /// The first admin's email address
        #[arg(long, value_name = "EMAIL")]
        admin: Email,
        /// The federation's prefix
        #[arg(long, default_value = "/hydra")]
        prefix: Names,
        /// Where the NOC will listen
        #[arg(long, value_name = "ADDRESS", default_value = "0.0.0.0:6365")]
        listen: SocketAddr,
        /// A node's forwarder that users and other sites can reach, for invitations; may be repeated
        #[arg(long, value_name = "URI")]
        expose: Vec<FaceUri>,
        /// Name no address: the NOC, the nodes and the users find each other on the local network
        #[arg(long, conflicts_with = "expose")]
        lan: bool,
    },
}

pub async fn run(args: NocArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let Some(NocCommand::Init { dir, admin, prefix, listen, expose, lan }) = args.command else {
        return servers::noc(connect.server_config("noc")?).await;
    };
    let founding = Founding { prefix: prefix.clone(), admin, listen, faces: expose, discovery: lan };
    let anchor = noc::found(&dir, founding).context("cannot found the federation")?;
    let fingerprint = anchor.fingerprint_text();
    let (config, client) = (dir.join("noc.yaml"), dir.join("admin/client.yaml"));
    let (config, client) = (config.to_string_lossy(), client.to_string_lossy());
    output.result(
        &json!({"prefix": prefix, "fingerprint": fingerprint, "config": config, "admin_config": client}),
        format_args!(
            "founded {prefix}; its anchor's fingerprint is {fingerprint}\n\
             Back up {}: the anchor key cannot be made again.\n\
             Run the NOC:    hydra noc --config '{config}'\n\
             Invite a site:  hydra admin invite-site NAME --config '{client}'",
            dir.display()
        ),
    )
}

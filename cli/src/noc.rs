//! `hydra noc`, with `init`, `backup` and `restore`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use hydra_ndn::FaceUri;
use hydra_noc::Founding;
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::{Email, Names};
use serde_json::json;

use crate::connect::ConnectArgs;
use crate::output::{Output, archive_stream, list};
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
    /// Write a tar archive of the NOC's keys and registry; the NOC may be running
    #[command(
        after_help = "Example:\n  hydra noc backup --config noc/noc.yaml | gpg --symmetric --output noc.tar.gpg"
    )]
    Backup {
        /// The file to write [default: standard output]
        #[arg(value_name = "OUTPUT")]
        archive: Option<PathBuf>,
    },
    /// Put back what a stopped or held NOC's folder lacks, from a backup
    #[command(after_help = "Example:\n  gpg --decrypt noc.tar.gpg | hydra noc restore --config noc/noc.yaml")]
    Restore {
        /// The file to read [default: standard input]
        #[arg(value_name = "INPUT")]
        archive: Option<PathBuf>,
    },
}

pub async fn run(args: NocArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let config = || connect.server_config("noc");
    let file = |archive: Option<PathBuf>| archive.filter(|path| path.as_os_str() != "-");
    match args.command {
        None => servers::noc(config()?).await,
        Some(NocCommand::Init { dir, admin, prefix, listen, expose, lan }) => {
            init(&dir, Founding { prefix, admin, listen, faces: expose, discovery: lan }, output)
        }
        Some(NocCommand::Backup { archive }) => {
            backup(config()?, file(archive), output).context("cannot back the NOC up")
        }
        Some(NocCommand::Restore { archive }) => restore(config()?, file(archive), output),
    }
}

fn backup(config: &Path, file: Option<PathBuf>, output: Output) -> Result<()> {
    let describe = |done: &hydra_noc::BackedUp| {
        let policy = describe_policy(done.policy_version);
        format!(
            "backed up {policy} and {}; keys are not encrypted in the archive, so keep it safe",
            describe_keys(done.keys)
        )
    };
    let Some(path) = file else {
        let done = hydra_noc::backup(config, archive_stream()?)?;
        return output.summary(&done, describe(&done));
    };
    // The archive is renamed into place, which would replace a device or a link instead of writing to it.
    let is_special = path.symlink_metadata().is_ok_and(|found| !found.is_file());
    ensure!(
        !is_special,
        "{} is not an ordinary file; leave it out to write to standard output",
        path.display()
    );
    let mut archive = Vec::new();
    let done = hydra_noc::backup(config, &mut archive)?;
    ensure!(
        done.policy_version.is_some() || !path.exists(),
        "the NOC's folder has no registry, so {} is not replaced; restore the folder if it has lost its \
         registry, or name a new file if the NOC has never run",
        path.display()
    );
    atomic_file::write(&path, archive, Readers::Owner)
        .with_context(|| format!("cannot write {}", path.display()))?;
    output.result(&done, describe(&done))
}

fn restore(config: &Path, file: Option<PathBuf>, output: Output) -> Result<()> {
    let done = match file {
        Some(path) => hydra_noc::restore(
            config,
            File::open(&path).with_context(|| format!("cannot read {}", path.display()))?,
        ),
        None if io::stdin().is_terminal() => bail!("name the archive, or give it on standard input"),
        None => hydra_noc::restore(config, io::stdin()),
    };
    let done = done.context("cannot restore the NOC")?;
    let policy = describe_policy(done.policy_version);
    output.result(
        &done,
        format_args!("restored {}; the folder has {policy}", describe_keys(done.keys_added)),
    )?;
    if !done.sites.is_empty() {
        eprintln!(
            "These sites have their tokens from the backup: {}. Replace or close again any that you had since.",
            list(&done.sites)
        );
    }
    if let Some(note) = &done.policy_file_note {
        eprintln!("{note}");
    }
    match done.key_problem {
        Some(problem) => {
            bail!("the backup is from before the last rollover, so restore a later one: {problem}")
        }
        None => Ok(()),
    }
}

fn describe_keys(count: usize) -> String {
    format!("{count} anchor {}", if count == 1 { "key" } else { "keys" })
}

fn describe_policy(version: Option<u64>) -> String {
    version.map_or("no policy yet".into(), |version| format!("version {version} of the policy"))
}

fn init(dir: &Path, founding: Founding, output: Output) -> Result<()> {
    let prefix = founding.prefix.clone();
    let anchor = hydra_noc::found(dir, founding).context("cannot found the federation")?;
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

//! The `hydra` command: thin subcommands over the client, node and ndn crates.

mod admin;
mod browse;
mod connect;
mod demo;
mod doctor;
mod enroll;
mod fetch;
mod insert;
mod keys;
mod local;
mod mount;
mod noc;
mod output;
mod progress;
mod python_flags;
mod query;
mod repoprefix;
mod rescue;
mod servers;
mod signals;
mod status;
mod sync;
mod target;
mod tidy;
mod usage_error;
mod verify;
mod versions;

use std::io;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use connect::ConnectArgs;
use output::Output;

/// With glibc's allocator, the nodes spend an eighth of their processor time in it when files are small.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Store big files on a federation of servers over Named Data Networking, and fetch them by name.
#[derive(Parser)]
#[command(
    name = "hydra",
    version,
    after_help = "\
Try it:
  hydra demo
  hydra local up --detach
  hydra insert reads.bam /lab/reads.bam
  hydra fetch /lab/reads.bam copy.bam"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    connect: ConnectArgs,
    /// Print the result as JSON
    #[arg(long, global = true, help_heading = "Common options")]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Start a federation, insert a file, kill a holder, watch it heal, fetch, compare and clean up
    Demo(demo::DemoArgs),
    /// Run a federation of real processes on this machine
    #[command(subcommand)]
    Local(local::LocalCommand),
    /// Publish a file or a directory under a name
    Insert(insert::InsertArgs),
    /// Fetch a file, a directory or part of one by name
    Fetch(fetch::FetchArgs),
    /// Copy a name or a prefix, without sending its content
    Cp(tidy::copy::CpArgs),
    /// Move a name with its versions, or a prefix, without sending its content
    Mv(tidy::copy::MvArgs),
    /// Delete a name with all of its versions, one version, or a prefix
    Delete(tidy::delete::DeleteArgs),
    /// List the deleted versions that can still be brought back
    Trash(tidy::trash::TrashArgs),
    /// Bring back a name, a version or a prefix from the trash
    Undelete(tidy::trash::UndeleteArgs),
    /// Say how much is stored under a prefix, and how much its quota leaves
    Du(tidy::du::DuArgs),
    /// List a prefix or a directory
    Ls(browse::LsArgs),
    /// Show a name's versions, and what it was derived from
    Log(versions::LogArgs),
    /// List what differs between two versions
    Diff(versions::DiffArgs),
    /// Make an earlier version current again
    Rollback(versions::RollbackArgs),
    /// Print the capability that opens an encrypted name, or one part of it
    Share(browse::ShareArgs),
    /// Mount the federation, a prefix or one version as a read-only file system
    Mount(mount::MountArgs),
    /// Mirror a prefix into a folder, newest first
    Sync(sync::SyncArgs),
    /// Ask which files and nodes there are
    Query(query::QueryArgs),
    /// Find why a client or a node cannot work, and say what to do
    Doctor(doctor::DoctorArgs),
    /// Say whether the data is safe, and what each background worker is doing
    Status(status::StatusArgs),
    /// Have each holder of a name or a prefix prove that it can supply its copy
    Verify(verify::VerifyArgs),
    /// Check the folder of a stopped or held node, and rebuild its index
    Fsck(rescue::FsckArgs),
    /// Write out the files in the folders of stopped or held nodes; no federation is needed
    Export(rescue::ExportArgs),
    /// Get a key and a certificate, with an invitation from an admin
    #[command(alias = "enrol")]
    Enroll(enroll::EnrollArgs),
    /// Show your identity, where you may publish, and when your certificate expires
    Whoami,
    /// Invite users and sites, grant and revoke rights, and show the policy
    #[command(subcommand)]
    Admin(admin::AdminCommand),
    /// Run the NOC, which issues certificates and signs the policy; --config names its noc.yaml
    Noc(noc::NocArgs),
    /// Run a storage node; --config names its node.yaml
    Node,
    /// Run the built-in NDN forwarder; --config names its forwarder.yaml
    Forwarder,
    /// Print a completion script for a shell
    #[command(
        after_help = "Example:\n  hydra completions bash > ~/.local/share/bash-completion/completions/hydra"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[tokio::main]
async fn main() {
    let arguments = python_flags::translate(std::env::args_os().collect());
    let arguments = repoprefix::spell_out(arguments, |arguments| Cli::try_parse_from(arguments).is_ok());
    if let Err(error) = keys::refuse_misplaced(Cli::command, &arguments) {
        eprintln!("error: {error}");
        std::process::exit(2);
    }
    let status = match run(Cli::parse_from(arguments)).await {
        Ok(()) => 0,
        // The reader of the output, such as `head`, has closed the pipe. 141 is the status for SIGPIPE.
        Err(error) if is_broken_pipe(&error) => 141,
        Err(error) => {
            eprintln!("error: {error:#}");
            match () {
                () if error.is::<signals::Interrupted>() => 130,
                () if error.is::<usage_error::WrongUsage>() => 2,
                () if error.is::<verify::HoldersDown>() => 3,
                () => 1,
            }
        }
    };
    // Exit here, because returning from `main` would wait for threads that are blocked on a pipe.
    std::process::exit(status);
}

async fn run(Cli { command, connect, json }: Cli) -> Result<()> {
    let output = Output { json };
    match command {
        Command::Demo(args) => demo::run(args, connect.data_path(), output).await,
        Command::Local(command) => local::run(command, connect.data_path(), output).await,
        Command::Insert(args) => insert::run(args, &connect, output).await,
        Command::Fetch(args) => fetch::run(args, &connect, output).await,
        Command::Cp(args) => tidy::copy::cp(args, &connect, output).await,
        Command::Mv(args) => tidy::copy::mv(args, &connect, output).await,
        Command::Delete(args) => tidy::delete::run(args, &connect, output).await,
        Command::Trash(args) => tidy::trash::list(args, &connect, output).await,
        Command::Undelete(args) => tidy::trash::undelete(args, &connect, output).await,
        Command::Du(args) => tidy::du::run(args, &connect, output).await,
        Command::Ls(args) => browse::ls(args, &connect, output).await,
        Command::Log(args) => versions::log(args, &connect, output).await,
        Command::Diff(args) => versions::diff(args, &connect, output).await,
        Command::Rollback(args) => versions::rollback(args, &connect, output).await,
        Command::Share(args) => browse::share(args, &connect, output).await,
        Command::Mount(args) => mount::run(args, &connect, output).await,
        Command::Sync(args) => sync::run(args, &connect, output).await,
        Command::Query(args) => query::run(args, &connect, output).await,
        Command::Doctor(args) => doctor::run(args, &connect, output).await,
        Command::Status(args) => status::run(args, &connect, output).await,
        Command::Verify(args) => verify::run(args, &connect, output).await,
        Command::Fsck(args) => rescue::fsck(args, output),
        Command::Export(args) => rescue::export(args, output).await,
        Command::Enroll(args) => enroll::enroll(args, &connect, output).await,
        Command::Whoami => enroll::whoami(&connect, output).await,
        Command::Admin(command) => admin::run(command, &connect, output).await,
        Command::Noc(args) => noc::run(args, &connect, output).await,
        Command::Node => servers::node(connect.server_config("node")?).await,
        Command::Forwarder => servers::forwarder(connect.server_config("forwarder")?).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "hydra", &mut script);
            output::print(String::from_utf8(script)?.trim_end())
        }
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    let cause = match error.downcast_ref() {
        Some(hydra_client::Error::Io { cause, .. }) => Some(cause),
        _ => error.downcast_ref::<io::Error>(),
    };
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

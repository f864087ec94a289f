//! `hydra fetch`.

mod one;
mod report;
mod several;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use hydra_client::FetchOptions;
use one::Fetcher;
pub use report::{describe_change, describe_unfinished};

use crate::connect::ConnectArgs;
use crate::output::Output;
use crate::target::{ReadArgs, Target};

#[derive(clap::Args)]
#[command(after_help = "\
It appears only when it is whole and verified. A fetch that was interrupted carries on where it stopped.
A directory becomes PATH, or goes into it if PATH ends with /. A folder that ends with / is created.

Examples:
  hydra fetch /lab/run7/reads.bam
  hydra fetch /lab/run7/reads.bam /lab/run7/reads.bam.bai run7/
  hydra fetch /lab/run7/results/lane4/counts.tsv -
  hydra fetch /lab/run7/results results --force")]
pub struct FetchArgs {
    /// A published name, a path inside a directory, or a capability
    #[arg(value_parser = Target::parser())]
    name: Target,
    /// Where to put it: a file, a folder, or - for standard output. More names may come before a folder [default:
    /// the current folder]
    #[arg(value_hint = clap::ValueHint::AnyPath)]
    path: Vec<OsString>,
    /// Replace the destination if it exists, fetching only what it lacks
    #[arg(long)]
    force: bool,
    /// Say what would be fetched, replaced and removed, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    read: ReadArgs,
}

pub async fn run(
    FetchArgs { name, path: mut operands, force, dry_run, read }: FetchArgs,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let (path, mut options) = (PathBuf::from(operands.pop().unwrap_or(".".into())), FetchOptions::default());
    options.force = force;
    let fetcher = Fetcher { path, options, dry_run, read };
    match operands.is_empty() {
        true => one::run(&fetcher, &name, connect, output).await,
        false => several::run(&fetcher, name, &operands, connect, output).await,
    }
}

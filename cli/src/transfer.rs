//! `hydra insert`, `hydra fetch` and `hydra delete`.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use hydra_client::config::ByteSize;
use hydra_client::{FetchOptions, InsertOptions};
use hydra_protocol::FileName;

use crate::connect::ConnectArgs;
use crate::output::{Output, list, speed, with_bar};
use crate::signals::interruptible;

const RESUME: &str = "run the same command again to carry on";

#[derive(clap::Args)]
#[command(after_help = "\
A name is written once. The same bytes again are a success, and an insert that was interrupted sends only the rest.

Examples:
  hydra insert reads.bam /lab/run7/reads.bam
  tar c results | hydra insert - /lab/run7/results.tar")]
pub struct InsertArgs {
    /// The file to publish, or - for standard input
    #[arg(value_hint = clap::ValueHint::FilePath)]
    path: PathBuf,
    /// Its name in the federation, such as /lab/reads.bam
    name: FileName,
    /// How many copies to keep [default: the federation's policy, usually 3]
    #[arg(long, value_name = "N")]
    copies: Option<u8>,
    /// Which copies must be synced to disk before the command returns
    #[arg(long, default_value = "min")]
    wait: Wait,
    /// Add a version if the name exists
    #[arg(long)]
    new_version: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Wait {
    /// The policy's minimum, usually 2; the rest follow by themselves
    Min,
    /// Every one
    All,
}

#[derive(clap::Args)]
#[command(after_help = "\
The file appears only when it is whole and verified. A fetch that was interrupted carries on where it stopped.

Examples:
  hydra fetch /lab/run7/reads.bam
  hydra fetch /lab/run7/results.tar - | tar x")]
pub struct FetchArgs {
    /// The file's name in the federation
    name: FileName,
    /// Where to put it: a file, a folder, or - for standard output [default: the current folder]
    #[arg(value_hint = clap::ValueHint::AnyPath)]
    path: Option<PathBuf>,
    /// The version to fetch, as "hydra query file" lists them [default: the current one]
    #[arg(long, value_name = "V")]
    version: Option<u64>,
    /// Replace the destination if it exists
    #[arg(long)]
    force: bool,
}

#[derive(clap::Args)]
pub struct DeleteArgs {
    /// The file's name in the federation
    name: FileName,
}

fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

pub async fn insert(args: InsertArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let InsertArgs { path, name, copies, wait, new_version } = args;
    let mut options = InsertOptions::default();
    (options.copies, options.wait_all, options.new_version) = (copies, wait == Wait::All, new_version);
    let (started, progress) = (Instant::now(), options.progress.clone());
    let work = async {
        let client = connect.client().await?;
        Ok(match is_standard_stream(&path) {
            true => client.insert_from(io::stdin(), &name, options).await?,
            false => client.insert(&path, &name, options).await?,
        })
    };
    let inserted = interruptible(RESUME, with_bar("inserting", progress, work)).await;
    let inserted = inserted.with_context(|| format!("cannot insert {name}"))?;
    let (size, holders) = (ByteSize(inserted.file.size), list(&inserted.file.holders));
    let text = match inserted.unchanged {
        true => format!("{name} already holds these {size}, on {holders}"),
        false => format!(
            "inserted {name}: {size} in {} ({} sent), synced on {holders}",
            speed(size.0, started.elapsed()),
            ByteSize(inserted.sent_bytes)
        ),
    };
    output.result(&inserted, text)
}

pub async fn fetch(args: FetchArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let FetchArgs { name, path, version, force } = args;
    let path = path.unwrap_or_else(|| Path::new(".").join(name.base()));
    let mut options = FetchOptions::default();
    (options.version, options.force) = (version, force);
    let (started, progress) = (Instant::now(), options.progress.clone());
    let work = async {
        let client = connect.client().await?;
        Ok(match is_standard_stream(&path) {
            // The standard handle would search all of it for line ends.
            true => {
                client
                    .fetch_into(&name, File::from(io::stdout().as_fd().try_clone_to_owned()?), options)
                    .await?
            }
            false => client.fetch(&name, &path, options).await?,
        })
    };
    let fetched = interruptible(RESUME, with_bar("fetching", progress, work)).await;
    let fetched = fetched.with_context(|| format!("cannot fetch {name}"))?;
    let Some(path) = fetched.path.as_ref().filter(|path| *path != Path::new("/dev/stdout")) else {
        // Standard output is the file itself.
        if output.json {
            eprintln!("{}", serde_json::to_string_pretty(&fetched)?);
        }
        return Ok(());
    };
    let resumed = match fetched.file.size - fetched.received_bytes {
        0 => String::new(),
        kept => format!(" ({} was already here)", ByteSize(kept)),
    };
    let (size, speed) = (ByteSize(fetched.file.size), speed(fetched.received_bytes, started.elapsed()));
    let mut json = serde_json::to_value(&fetched)?;
    json["path"] = path.to_string_lossy().into();
    output.result(&json, format_args!("fetched {name} to {}: {size} in {speed}{resumed}", path.display()))
}

pub async fn delete(DeleteArgs { name }: DeleteArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let deleted = async { anyhow::Ok(connect.client().await?.delete(&name).await?) };
    let deleted = deleted.await.with_context(|| format!("cannot delete {name}"))?;
    match deleted.versions.len() {
        1 => output.result(&deleted, format_args!("deleted {name}")),
        count => output.result(&deleted, format_args!("deleted {name}, {count} versions")),
    }
}

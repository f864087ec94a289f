//! `hydra fetch`.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use hydra_client::FetchOptions;
use hydra_client::config::ByteSize;

use crate::connect::ConnectArgs;
use crate::output::{Output, inert, speed};
use crate::progress::with_bar;
use crate::signals::{RESUME, interruptible};
use crate::target::{ReadArgs, Target, is_not_found};

#[derive(clap::Args)]
#[command(after_help = "\
It appears only when it is whole and verified. A fetch that was interrupted carries on where it stopped.
A directory becomes PATH, or goes into it if PATH ends with /.

Examples:
  hydra fetch /lab/run7/reads.bam
  hydra fetch /lab/run7/results/lane4/counts.tsv -
  hydra fetch /lab/run7/results results --force")]
pub struct FetchArgs {
    /// A published name, a path inside a directory, or a capability
    #[arg(value_parser = Target::parser())]
    name: Target,
    /// Where to put it: a file, a folder, or - for standard output [default: the current folder]
    #[arg(value_hint = clap::ValueHint::AnyPath)]
    path: Option<PathBuf>,
    /// Replace the destination if it exists, fetching only what it lacks
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    read: ReadArgs,
}

pub async fn run(
    FetchArgs { name, path, force, read }: FetchArgs,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let (path, mut options) = (path.unwrap_or(".".into()), FetchOptions::default());
    options.force = force;
    let (started, progress) = (Instant::now(), options.progress.clone());
    let work = async {
        let how = read.options(&name)?;
        let client = connect.client().await?;
        let opened = name.open(&client, &how).await;
        if opened.as_ref().is_err_and(is_not_found)
            && matches!(name.as_prefix(&client, &how).await, Ok(Some(_)))
        {
            bail!("it is a prefix of other names; \"hydra sync\" fetches all of those");
        }
        let opened = opened?;
        Ok(match path.as_os_str() == "-" {
            // `io::stdout()` would search all of the content for line ends, which is slow.
            true => {
                opened
                    .write_to(File::from(io::stdout().as_fd().try_clone_to_owned()?), &options.progress)
                    .await?
            }
            false => opened.save(&path, &options).await?,
        })
    };
    let fetched = interruptible(|| RESUME.into(), with_bar("fetching", progress, work)).await;
    let fetched = fetched
        .map_err(|cause| read.secret.explain(cause))
        .with_context(|| format!("cannot fetch {name}"))?;
    let Some(path) = fetched.path.as_ref().filter(|path| *path != Path::new("/dev/stdout")) else {
        // Standard output is the file itself.
        if output.json {
            eprintln!("{}", serde_json::to_string_pretty(&fetched)?);
        }
        return Ok(());
    };
    let resumed = match fetched.file.size.saturating_sub(fetched.received_bytes) {
        0 => String::new(),
        kept => format!(" ({} was already here)", ByteSize(kept)),
    };
    let (size, speed) = (ByteSize(fetched.file.size), speed(fetched.received_bytes, started.elapsed()));
    let mut json = serde_json::to_value(&fetched)?;
    json["path"] = path.to_string_lossy().into();
    let (name, path) = (&fetched.file.name, inert(&path.to_string_lossy()));
    let inside = fetched.inside.map_or(String::new(), |inside| format!("/{inside}"));
    output.result(&json, format_args!("fetched {name}{inside} to {path}: {size} in {speed}{resumed}"))
}

//! `hydra insert`, `hydra fetch` and `hydra delete`.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use hydra_client::config::ByteSize;
use hydra_client::{FetchOptions, InsertOptions, Inserted};
use hydra_protocol::FileName;

use crate::connect::ConnectArgs;
use crate::keys::SecretArgs;
use crate::output::{Output, inert, list, speed, with_bar};
use crate::signals::{RESUME, interruptible};
use crate::target::{ReadArgs, Target, is_not_found};

#[derive(clap::Args)]
#[command(after_help = "\
A name is written once. The same bytes again are a success, and an insert that was interrupted sends only the rest.

Examples:
  hydra insert reads.bam /lab/run7/reads.bam
  hydra insert results /lab/run7/results --new-version --subject 'with lane 4'
  hydra insert patients /lab/patients --encrypt
  zcat reads.fq.gz | hydra insert - /lab/run7/reads.fq")]
pub struct InsertArgs {
    /// The file or directory to publish, or - for standard input
    #[arg(value_hint = clap::ValueHint::AnyPath)]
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
    /// How many versions of the name to keep from now on, or all; the oldest are deleted [default: as
    /// before, or else the federation's policy]
    #[arg(long, value_name = "N", value_parser = parse_keep)]
    keep: Option<u32>,
    /// A line about it
    #[arg(long)]
    subject: Option<String>,
    /// What kind of content it is [default: guessed from its extension]
    #[arg(long, value_name = "TYPE", value_parser = parse_media_type)]
    media_type: Option<String>,
    /// The name that it was derived from
    #[arg(long, value_name = "NAME")]
    parent: Option<FileName>,
    /// Encrypt its content, and the names inside it, and print the capability that reads it
    #[arg(long)]
    encrypt: bool,
    /// Publish it in the clear although the version before is encrypted
    #[arg(long, conflicts_with = "encrypt")]
    no_encrypt: bool,
    /// Encrypt it with another secret than the version before
    #[arg(long, requires = "encrypt")]
    new_secret: bool,
    #[command(flatten)]
    secret: SecretArgs,
}

fn parse_media_type(text: &str) -> Result<String, &'static str> {
    text.contains('/').then(|| text.into()).ok_or("a media type has a slash in it, as in text/csv")
}

fn parse_keep(text: &str) -> Result<u32, &'static str> {
    let count = text.parse().ok().filter(|count| *count > 0);
    count.or((text == "all").then_some(0)).ok_or("write a number from 1, or all")
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Wait {
    /// The policy's minimum, usually 2; the rest follow by themselves
    Min,
    /// Every one
    All,
}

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

#[derive(clap::Args)]
pub struct DeleteArgs {
    /// The published name
    name: FileName,
    /// Delete only this version, as "hydra log" lists them
    #[arg(long, value_name = "V")]
    version: Option<u64>,
}

fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

pub async fn insert(args: InsertArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let InsertArgs { path, name, .. } = args;
    let mut options = InsertOptions::default();
    (options.copies, options.wait_all) = (args.copies, args.wait == Wait::All);
    (options.new_version, options.keep, options.in_the_clear) =
        (args.new_version, args.keep, args.no_encrypt);
    (options.subject, options.media_type, options.parent) = (args.subject, args.media_type, args.parent);
    if args.encrypt {
        (options.secret, options.new_secret) = (args.secret.load_or_make()?, args.new_secret);
    } else if args.secret.was_typed() && !args.no_encrypt {
        bail!("cannot insert {name}: --secret-file does nothing by itself; add --encrypt");
    }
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
    let mut text = match inserted.unchanged {
        true => format!("{name} already holds these {size}, on {holders}"),
        false => {
            let (sent, saved) = (inserted.sent_bytes, inserted.saved_bytes);
            let saving = match saved {
                0 => String::new(),
                _ => format!(
                    "; {} saved, {:.1}%",
                    ByteSize(saved),
                    saved as f64 * 100.0 / (sent + saved) as f64
                ),
            };
            let speed = speed(size.0, started.elapsed());
            format!(
                "inserted {name}: {size} in {speed} ({} sent{saving}), synced on {holders}",
                ByteSize(sent)
            )
        }
    };
    text += &report_pruning(&inserted);
    text.extend(
        inserted
            .capability
            .iter()
            .map(|capability| format!("\nwhoever has this capability can read it:\n{capability}")),
    );
    output.result(&inserted, text)
}

/// Says on standard error which old versions could not be deleted, and returns a line about those that were.
pub fn report_pruning(inserted: &Inserted) -> String {
    inserted
        .not_pruned
        .iter()
        .for_each(|cause| eprintln!("warning: an old version was not deleted: {cause}"));
    match &inserted.pruned[..] {
        [] => String::new(),
        pruned => format!("\ndeleted the versions beyond those that are kept: {}", list(pruned)),
    }
}

pub async fn fetch(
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
        Ok(match is_standard_stream(&path) {
            // `io::stdout()` would search all of the content for line ends, which is slow.
            true => {
                opened
                    .write_to(File::from(io::stdout().as_fd().try_clone_to_owned()?), &options.progress)
                    .await?
            }
            false => opened.save(&path, &options).await?,
        })
    };
    let fetched = interruptible(RESUME, with_bar("fetching", progress, work)).await;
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

pub async fn delete(
    DeleteArgs { name, version }: DeleteArgs,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let deleted = async {
        let client = connect.client().await?;
        anyhow::Ok(match version {
            Some(version) => client.delete_version(&name, version).await?,
            None => client.delete(&name).await?,
        })
    };
    let deleted = deleted.await.with_context(|| format!("cannot delete {name}"))?;
    match (version, deleted.versions.len()) {
        (Some(version), _) => output.result(&deleted, format_args!("deleted version {version} of {name}")),
        (_, 1) => output.result(&deleted, format_args!("deleted {name}")),
        (_, count) => output.result(&deleted, format_args!("deleted {name}, {count} versions")),
    }
}

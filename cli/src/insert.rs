//! `hydra insert`.

use std::io;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use hydra_client::config::ByteSize;
use hydra_client::{InsertOptions, Inserted};
use hydra_protocol::FileName;

use crate::connect::ConnectArgs;
use crate::keys::SecretArgs;
use crate::output::{Output, list, speed};
use crate::progress::with_bar;
use crate::signals::{RESUME, interruptible};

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

pub async fn run(args: InsertArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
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
        Ok(match path.as_os_str() == "-" {
            true => client.insert_from(io::stdin(), &name, options).await?,
            false => client.insert(&path, &name, options).await?,
        })
    };
    let inserted = interruptible(|| RESUME.into(), with_bar("inserting", progress, work)).await;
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

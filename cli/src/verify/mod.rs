//! `hydra verify`.

mod summary;

use std::pin::pin;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use futures_util::TryStreamExt;
use hydra_client::{Attempt, Client, VerifyOptions};
use hydra_protocol::names::BadName;
use hydra_protocol::{FileName, Namespace};
pub use summary::HoldersDown;
use summary::Summary;

use crate::connect::ConnectArgs;
use crate::output::{Output, print};
use crate::progress::{Counter, with_bar};
use crate::signals::interruptible;
use crate::usage_error::WrongUsage;

#[derive(clap::Args)]
#[command(after_help = "\
Each holder sends chunks of its copy, which are checked against the publisher's signature. Encrypted data needs no
secret. A holder that fails fetches what it lacks from the others.

The exit status is 0 if every holder proved its copy, 1 if one failed, and 3 if none failed but one is down.

Examples:
  hydra verify /lab/run7/reads.bam --full
  hydra verify /lab/ --all-versions --json")]
pub struct VerifyArgs {
    /// A published name or a prefix. With / at the end, it means the names under the prefix
    #[arg(value_name = "NAME|PREFIX")]
    target: NameOrPrefix,
    /// Check every byte of every copy
    #[arg(long, conflicts_with = "sample")]
    full: bool,
    /// Check this many random chunks of each copy, and at least one of each extent
    #[arg(long, value_name = "N", default_value_t = VerifyOptions::DEFAULT_SAMPLE)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    sample: u32,
    /// Check this version, as "hydra log" lists them, in place of the current one
    #[arg(long, value_name = "V", conflicts_with = "all_versions")]
    version: Option<u64>,
    /// Check the older versions too
    #[arg(long)]
    all_versions: bool,
}

#[derive(Clone)]
struct NameOrPrefix {
    prefix: Namespace,
    /// It is `None` if the text can only be a prefix.
    name: Option<FileName>,
}

impl FromStr for NameOrPrefix {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        Ok(Self { prefix: text.parse()?, name: text.parse().ok().filter(|_| !text.ends_with('/')) })
    }
}

pub async fn run(args: VerifyArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    if args.version.is_some() && args.target.name.is_none() {
        bail!(WrongUsage::new("--version needs a published name, and not a prefix"));
    }
    let mut options = VerifyOptions::default();
    options.sample = (!args.full).then_some(args.sample);
    (options.version, options.all_versions) = (args.version, args.all_versions);
    let mut summary = Summary::new(options.sample);
    let work = async { verify(&connect.client().await?, &args.target, &options, &mut summary, output).await };
    let verified = interruptible(|| "not every copy was checked".into(), work).await;
    verified.with_context(|| format!("cannot verify {}", args.target.prefix))?;
    output.result(&summary, &summary)?;
    summary.into_result()
}

/// If the target is both a published name and a prefix of others, the published name wins.
async fn verify(
    client: &Client,
    NameOrPrefix { prefix, name }: &NameOrPrefix,
    options: &VerifyOptions,
    summary: &mut Summary,
    output: Output,
) -> Result<()> {
    if let Some(name) = name {
        match with_bar("verifying", options.progress.clone(), client.verify(name, options)).await {
            Ok(versions) => {
                return show(versions.into_iter().flat_map(|version| summary.add(version)).collect(), output);
            }
            Err(cause) => {
                let may_be_a_prefix = cause.is_not_found() && options.version.is_none();
                ensure!(may_be_a_prefix && client.is_prefix(name).await.unwrap_or(false), cause);
            }
        }
    }
    let (mut attempts, counter) = (pin!(client.verify_under(prefix, options)), Counter::new(None, true));
    while let Some(Attempt { name, outcome, .. }) = attempts.try_next().await? {
        counter.advance();
        let lines: Vec<_> = match outcome {
            Ok(versions) => versions.into_iter().flat_map(|version| summary.add(version)).collect(),
            Err(lost) if lost.is_offline() => return Err(lost.into()),
            Err(cause) => {
                counter.suspend(|| eprintln!("error: cannot verify {name}: {cause}"));
                summary.add_error(name, &cause);
                continue;
            }
        };
        if !lines.is_empty() {
            let mut shown = Ok(());
            counter.suspend(|| shown = show(lines, output));
            shown?;
        }
    }
    ensure!(!summary.is_empty() || *prefix == Namespace::root(), "nothing is published under it");
    Ok(())
}

fn show(lines: Vec<String>, output: Output) -> Result<()> {
    if output.json { Ok(()) } else { lines.into_iter().try_for_each(print) }
}

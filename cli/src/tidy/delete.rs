//! `hydra delete`.

use std::io::{self, IsTerminal};
use std::pin::pin;

use anyhow::{Context, Result, bail, ensure};
use futures_util::TryStreamExt;
use hydra_client::config::{ByteSize, Span};
use hydra_client::{Client, DeleteOptions, Deleted};
use hydra_protocol::usage::Usage;
use hydra_protocol::{FileName, Namespace};
use serde_json::json;

use super::many::{Tally, with_dry_run};
use crate::connect::ConnectArgs;
use crate::output::{Output, count};
use crate::signals::interruptible;
use crate::usage_error::WrongUsage;

#[derive(clap::Args)]
#[command(after_help = "\
If the federation keeps a trash, \"hydra undelete\" brings back what was deleted until its time there is over.

Examples:
  hydra delete /lab/run7/reads.bam
  hydra delete -r /lab/run7 --dry-run
  hydra delete -r /scratch/tmp --yes --purge")]
pub struct DeleteArgs {
    /// The published name, or with -r a prefix
    name: Namespace,
    /// Delete only this version, as "hydra log" lists them
    #[arg(long, value_name = "V", conflicts_with = "recursive")]
    version: Option<u64>,
    /// Delete every name under the prefix, after saying how much that is and asking
    #[arg(short, long, short_alias = 'R')]
    recursive: bool,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
    /// Allow --yes for the prefix /, which means every name
    #[arg(long, requires = "yes")]
    no_preserve_root: bool,
    /// Skip the trash, and also remove the versions that are in it
    #[arg(long)]
    purge: bool,
    /// Say what would be deleted, and delete nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(args: DeleteArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    if args.recursive && args.yes && !args.dry_run && !args.no_preserve_root && args.name == Namespace::root()
    {
        // It may be what is left of `"$UNSET/"`.
        bail!(WrongUsage::new(
            "/ means every name; to delete them all without a question, add --no-preserve-root"
        ));
    }
    let mut options = DeleteOptions::default();
    (options.version, options.purge, options.dry_run) = (args.version, args.purge, args.dry_run);
    let work = async {
        match args.recursive {
            true => delete_prefix(&connect.client().await?, &args.name, args.yes, &options, output).await,
            false => {
                let name: FileName = args.name.as_str().parse().map_err(WrongUsage::new)?;
                let deleted = connect.client().await?.delete_with(&name, &options).await?;
                output.result(&with_dry_run(&deleted, options.dry_run)?, describe(&deleted, &options))
            }
        }
    };
    work.await.with_context(|| format!("cannot delete {}", args.name))
}

fn describe(Deleted { name, versions, trash_until, .. }: &Deleted, options: &DeleteOptions) -> String {
    let verb = if options.dry_run { "would delete" } else { "deleted" };
    let what = match (options.version, versions.len()) {
        (Some(version), _) => format!("version {version} of {name}"),
        (_, 1) => name.to_string(),
        (_, count) => format!("{name}, {count} versions"),
    };
    format!("{verb} {what}{}", way_back(trash_until.as_deref(), "hydra undelete"))
}

fn way_back(trash_until: Option<&str>, command: &str) -> String {
    trash_until.map_or(String::new(), |until| format!("; in the trash for \"{command}\" until {until}"))
}

async fn delete_prefix(
    client: &Client,
    prefix: &Namespace,
    is_confirmed: bool,
    options: &DeleteOptions,
    output: Output,
) -> Result<()> {
    let survey = Survey::take(client, prefix, options.purge).await?;
    if !options.dry_run {
        let fate = match client.trust().trash_for().filter(|_| !options.purge) {
            Some(period) => format!("They stay in the trash for {}.", Span(period)),
            None => "This cannot be undone.".into(),
        };
        eprintln!("This deletes {} under {prefix}. {fate}", survey.amount());
        if !is_confirmed {
            confirm()?;
        }
    }
    let (tally, mut removed, mut until) =
        (Tally::new("delete", output, options.dry_run), Survey::default(), None);
    let work =
        tally.run(client.delete_under(prefix, survey.newest, options), Some(survey.names), |deleted| {
            removed.add(deleted.versions.len() as u64, deleted.bytes);
            until = until.take().or(deleted.trash_until.clone());
            describe(deleted, options)
        });
    let state =
        || format!("{} of {} are deleted, and the others stay", tally.done(), count(survey.names, "name"));
    interruptible(state, work).await?;
    let verb = if options.dry_run { "would delete" } else { "deleted" };
    let text = format!(
        "{verb} {} under {prefix}{}",
        removed.amount(),
        way_back(until.as_deref(), "hydra undelete -r")
    );
    let fields =
        json!({"prefix": prefix, "versions": removed.versions, "bytes": removed.bytes, "trash_until": until});
    tally.finish(fields, text)
}

/// How much a delete of a prefix removes.
#[derive(Default)]
struct Survey {
    names: u64,
    versions: u64,
    bytes: u64,
    /// The greatest label that was seen.
    newest: u64,
}

impl Survey {
    async fn take(client: &Client, prefix: &Namespace, with_trash: bool) -> Result<Self> {
        let (mut survey, mut stored) = (Self::default(), pin!(client.usage(prefix.clone())));
        while let Some(name) = stored.try_next().await? {
            let Usage { mut versions, mut bytes, trash_versions, trash_bytes, .. } = name.usage;
            if with_trash {
                (versions, bytes) = (versions + trash_versions, bytes.saturating_add(trash_bytes));
            }
            if versions > 0 {
                survey.add(versions, bytes);
                survey.newest = survey.newest.max(name.newest);
            }
        }
        if survey.names == 0 {
            // A lookup says more, such as that the name is in the trash or is spelt in another way.
            if let Ok(name) = prefix.as_str().parse() {
                client.check_published(&name).await.context("there is nothing under it")?;
            }
            bail!("there is nothing under it");
        }
        Ok(survey)
    }

    fn add(&mut self, versions: u64, bytes: u64) {
        (self.names, self.versions, self.bytes) =
            (self.names + 1, self.versions + versions, self.bytes.saturating_add(bytes));
    }

    fn amount(&self) -> String {
        format!(
            "{} ({}, {})",
            count(self.names, "name"),
            count(self.versions, "version"),
            ByteSize(self.bytes)
        )
    }
}

fn confirm() -> Result<()> {
    eprint!("Go on? [y/N] ");
    let mut answer = String::new();
    let is_answered = io::stdin().read_line(&mut answer).context("cannot read the answer")? > 0;
    if !is_answered || !io::stdin().is_terminal() {
        eprintln!();
    }
    ensure!(is_answered, "nothing was deleted, because there was no answer; in a script, add --yes");
    ensure!(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()), "nothing was deleted");
    Ok(())
}

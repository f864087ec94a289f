//! `hydra cp` and `hydra mv`.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use futures_util::StreamExt;
use hydra_client::config::ByteSize;
use hydra_client::{Client, Copied, CopyOptions};
use hydra_protocol::FileName;
use serde_json::json;

use super::copy_plan::{Job, Typed, plan};
use super::many::{Tally, with_dry_run};
use crate::connect::ConnectArgs;
use crate::insert::Wait;
use crate::output::{Output, count, list};
use crate::signals::interruptible;
use crate::usage_error::WrongUsage;

#[derive(clap::Args)]
#[command(after_help = "\
No content is sent, and encrypted data needs no secret. Only the current version is copied.

Examples:
  hydra cp /lab/run7/reads.bam /lab/best/          # makes /lab/best/reads.bam
  hydra cp /lab/run7 /archive/2026-run7            # every name under the prefix")]
pub struct CpArgs {
    #[command(flatten)]
    shared: CopyArgs,
    /// Copy this version, as "hydra log" lists them, in place of the current one
    #[arg(long, value_name = "V")]
    version: Option<u64>,
}

#[derive(clap::Args)]
#[command(after_help = "\
No content is sent, and encrypted data needs no secret. Every version moves. If the command is interrupted, the old
name, the new one or both exist, and running it again finishes the move.

Examples:
  hydra mv /lab/raeds.bam /lab/reads.bam
  hydra mv /lab/run7 /archive/                     # makes /archive/run7/...")]
pub struct MvArgs {
    #[command(flatten)]
    shared: CopyArgs,
}

#[derive(clap::Args)]
struct CopyArgs {
    /// A published name or a prefix. With / at the end, it means the names under the prefix
    #[arg(required = true, value_name = "FROM")]
    sources: Vec<Typed>,
    /// The new name or prefix. With / at the end, each FROM goes into it and keeps its last part
    #[arg(value_name = "TO")]
    destination: Typed,
    /// Add a version where the new name exists and holds something else
    #[arg(long)]
    new_version: bool,
    /// Let content that is not encrypted follow a version that is
    #[arg(long)]
    no_encrypt: bool,
    /// Which copies must be synced to disk before the command returns
    #[arg(long, default_value = "min")]
    wait: Wait,
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// A prefix needs no flag, but people type this one from habit
    #[arg(short, long, short_alias = 'R', hide = true)]
    recursive: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Copy,
    Move,
}

pub async fn cp(CpArgs { shared, version }: CpArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    run(Action::Copy, shared, version, connect, output).await
}

pub async fn mv(MvArgs { shared }: MvArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    run(Action::Move, shared, None, connect, output).await
}

async fn run(
    action: Action,
    args: CopyArgs,
    version: Option<u64>,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let mut options = CopyOptions::default();
    (options.version, options.new_version, options.in_the_clear) =
        (version, args.new_version, args.no_encrypt);
    (options.wait_all, options.dry_run) = (args.wait == Wait::All, args.dry_run);
    let (client, verb) = (connect.client().await?, action.verb());
    let jobs = plan(&client, verb, action == Action::Move, &args.sources, args.destination).await?;
    let [Job::Name { from, to }] = &jobs[..] else {
        ensure!(version.is_none(), WrongUsage::new("--version is for a single name"));
        return run_many(action, &client, &jobs, &options, output).await;
    };
    let work = async {
        action
            .on_name(&client, from, to, &options)
            .await
            .with_context(|| format!("cannot {verb} {from} to {to}"))
    };
    let state = || {
        format!("nothing is lost: the content is under {from} or {to}; run the same command again to finish")
    };
    let copied = interruptible(state, work).await?;
    output.result(&with_dry_run(&copied, options.dry_run)?, action.describe(&copied, options.dry_run))
}

async fn run_many(
    action: Action,
    client: &Client,
    jobs: &[Job],
    options: &CopyOptions,
    output: Output,
) -> Result<()> {
    let (verb, total) = (action.verb(), Some(check_all(action, client, jobs, options).await?));
    let (tally, mut bytes, mut pruned) = (Tally::new(verb, output, options.dry_run), 0u64, 0);
    let work = action.on_all(client, jobs, options, &tally, total, |copied| {
        bytes = bytes.saturating_add(copied.size);
        pruned += copied.pruned.len() as u64;
        action.describe(copied, options.dry_run)
    });
    let state = || {
        let done = count(tally.done(), "name");
        format!(
            "{} {done}, and the others keep their old names; run the same command again to finish",
            action.past(false)
        )
    };
    interruptible(state, work).await?;
    let mut text =
        format!("{} {} ({})", action.past(options.dry_run), count(tally.done(), "name"), ByteSize(bytes));
    text.extend((pruned > 0).then(|| format!("; this prunes {}", count(pruned, "old version"))));
    tally.finish(json!({"size": bytes}), text)
}

/// Checks every name first, so that one that is taken does not leave a prefix half moved. Returns their number.
async fn check_all(action: Action, client: &Client, jobs: &[Job], options: &CopyOptions) -> Result<u64> {
    let verb = action.verb();
    let (check, mut as_dry_run) = (Tally::new(verb, Output { json: false }, false), options.clone());
    as_dry_run.dry_run = true;
    let (mut sources, mut collision) = (HashMap::new(), None);
    let note_name = |Copied { from, name, .. }: &Copied| {
        // The names from a single prefix cannot collide, so those need not be kept.
        if let Some(other) = (jobs.len() > 1).then(|| sources.insert(name.clone(), from.clone())).flatten() {
            collision = Some(format!("{other} and {from} would both become {name}"));
        }
        String::new()
    };
    action.on_all(client, jobs, &as_dry_run, &check, None, note_name).await?;
    if let Some(collision) = collision {
        bail!("{collision}, so nothing was changed");
    }
    let names = count(check.done() + check.failed(), "name");
    ensure!(check.failed() == 0, "cannot {verb} {} of {names}, so nothing was changed", check.failed());
    Ok(check.done())
}

impl Action {
    fn verb(self) -> &'static str {
        if self == Self::Copy { "copy" } else { "move" }
    }

    fn past(self, dry_run: bool) -> String {
        match self {
            _ if dry_run => format!("would {}", self.verb()),
            Self::Copy => "copied".into(),
            Self::Move => "moved".into(),
        }
    }

    async fn on_name(
        self,
        client: &Client,
        from: &FileName,
        to: &FileName,
        options: &CopyOptions,
    ) -> Result<Copied> {
        Ok(match self {
            Self::Copy => client.copy(from, to, options).await?,
            Self::Move => client.rename(from, to, options).await?,
        })
    }

    async fn on_all(
        self,
        client: &Client,
        jobs: &[Job],
        options: &CopyOptions,
        tally: &Tally,
        total: Option<u64>,
        mut describe: impl FnMut(&Copied) -> String,
    ) -> Result<()> {
        for job in jobs {
            match job {
                Job::Name { from, to } => match self.on_name(client, from, to, options).await {
                    Ok(copied) => tally.add(&copied, &describe(&copied))?,
                    Err(cause) => tally.add_failure(from, &cause),
                },
                Job::Prefix { from, to } => {
                    let attempts = match self {
                        Self::Copy => client.copy_under(from, to, options).left_stream(),
                        Self::Move => client.rename_under(from, to, options).right_stream(),
                    };
                    tally.run(attempts, total.filter(|_| jobs.len() == 1), &mut describe).await?;
                }
            }
        }
        Ok(())
    }

    fn describe(self, copied: &Copied, dry_run: bool) -> String {
        let Copied { from, name, size, versions, .. } = copied;
        copied
            .not_pruned
            .iter()
            .for_each(|cause| eprintln!("warning: an old version of {name} was not deleted: {cause}"));
        if copied.unchanged && self == Self::Copy {
            return format!("{name} already holds the content of {from}");
        }
        let mut text = format!("{} {from} to {name}: {}", self.past(dry_run), ByteSize(*size));
        text.extend((*versions > 1).then(|| format!(", {versions} versions")));
        text.extend(copied.replaced.map(|version| format!(", in place of version {version}")));
        text.extend((!copied.pruned.is_empty()).then(|| format!("; this prunes {}", list(&copied.pruned))));
        text
    }
}

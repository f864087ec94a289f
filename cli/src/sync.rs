//! `hydra sync`.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hydra_client::config::{ByteSize, Span};
use hydra_client::{Client, Error, Mirror, MirrorEvent, MirrorOptions, Progress};
use hydra_protocol::{FileName, Namespace, Status};

use crate::connect::ConnectArgs;
use crate::fetch::{describe_change, describe_unfinished};
use crate::keys::SecretArgs;
use crate::output::{Output, inert};
use crate::progress::with_bar;
use crate::signals::{RESUME, interruptible, stop_token};

/// The shortest pause after a round in which a transfer failed, and between two reports of the same failure.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(after_help = "\
What each name is about is written to DIR/.hydra/posts.json first, and then the content comes, newest first.
A copy that is missing is fetched again. One that was changed locally is reported, and replaced only with --force.
--delete removes most of the copies only when most nodes, and at least two, confirm that their names are gone.

Example:
  hydra sync /lab/run7 run7 --follow")]
pub struct SyncArgs {
    /// The names to mirror, such as /lab/run7
    prefix: Namespace,
    /// The folder to keep in step
    #[arg(value_hint = clap::ValueHint::DirPath)]
    dir: PathBuf,
    /// Keep running, and carry on after being offline
    #[arg(long)]
    follow: bool,
    /// How often --follow looks for news
    #[arg(long, value_name = "TIME", default_value = "2s")]
    interval: Span,
    /// Remove the copies of names that have been deleted
    #[arg(long)]
    delete: bool,
    /// Let --delete remove most of the copies although other nodes cannot confirm that their names are gone
    #[arg(long, env = "HYDRA_ALLOW_MASS_DELETE", value_parser = clap::builder::BoolishValueParser::new())]
    allow_mass_delete: bool,
    /// Check every copy, and replace or remove those that were changed locally
    #[arg(long)]
    force: bool,
    /// Say what would be fetched, replaced and removed, and change nothing
    #[arg(long, conflicts_with = "follow")]
    dry_run: bool,
    #[command(flatten)]
    secret: SecretArgs,
}

pub async fn run(args: SyncArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let sync = async {
        let mut options = MirrorOptions::default();
        (options.secret, options.force) = (args.secret.load_for_reading()?, args.force);
        (options.delete, options.allow_mass_delete) = (args.delete, args.allow_mass_delete);
        options.dry_run = args.dry_run;
        connect.settings()?;
        let progress = options.progress.clone();
        let mut mirror = Mirror::open(args.prefix.clone(), &args.dir, options)?;
        let mut passes = Passes {
            mirror: &mut mirror,
            progress: &progress,
            secret: &args.secret,
            output,
            reported: HashMap::new(),
        };
        if args.follow {
            let following = follow(&mut passes, args.interval.0, connect);
            return stop_token()?.run_until_cancelled(following).await.unwrap_or_else(|| {
                eprintln!("stopped; {}", describe_kept(&progress, &args.dir));
                Ok(())
            });
        }
        let once = async {
            let client = connect.client().await?;
            let failures = passes.run(&client).await?;
            if passes.mirror.is_empty() && !passes.mirror.has_copies() {
                check_is_not_mistyped(&client, &args.prefix).await?;
            }
            Ok(failures)
        };
        let describe = || match args.dry_run {
            true => "nothing was changed".into(),
            false => format!("{}; {RESUME}", describe_kept(&progress, &args.dir)),
        };
        let failures = interruptible(describe, once).await?;
        if mirror.is_empty() {
            eprintln!("nothing is published under {}", args.prefix);
        }
        ensure!(failures == 0, "{failures} of its names could not be brought in step");
        Ok(())
    };
    sync.await.with_context(|| format!("cannot sync {}", args.prefix))
}

/// Fails if the node knows of names under a prefix that looks the same as `prefix`, which has none.
async fn check_is_not_mistyped(client: &Client, prefix: &Namespace) -> Result<(), Error> {
    let Ok(name) = prefix.as_str().parse() else { return Ok(()) };
    match client.check_published(&name).await {
        Err(hint) if hint.to_string().contains("Unicode normalisation") => Err(hint),
        _ => Ok(()),
    }
}

/// What a pass that was stopped leaves behind.
fn describe_kept(progress: &Progress, dir: &Path) -> String {
    let dir = inert(&dir.to_string_lossy());
    let unfinished = progress.unfinished();
    let finished = match progress.files_total() {
        Some(total) => {
            let bytes = progress.done().saturating_sub(unfinished.as_ref().map_or(0, |kept| kept.bytes));
            format!(
                "{} of {total} new names ({}) are done and kept in {dir}",
                progress.files_done(),
                ByteSize(bytes)
            )
        }
        None => format!("the copies in {dir} are kept"),
    };
    match unfinished {
        Some(unfinished) => format!("{finished}, and {}", describe_unfinished(&unfinished)),
        None => finished,
    }
}

/// Whether no node can answer now, though one may later. A node that lacks part of the global view refuses with
/// NODE_DISCONNECT until it has caught up.
fn has_no_node_to_ask(cause: &Error) -> bool {
    cause.is_offline() || cause.status() == Some(Status::NodeDisconnect)
}

async fn follow(passes: &mut Passes<'_>, interval: Duration, connect: &ConnectArgs) -> Result<()> {
    let (mut connected, mut is_offline) = (None, false);
    loop {
        let started = Instant::now();
        let outcome = async {
            let client = match connected.take() {
                Some(client) => client,
                None => connect.client().await?,
            };
            passes.run(&client).await.inspect(|_| connected = Some(client.clone()))
        };
        let pause = match outcome.await {
            Ok(failures) => {
                if std::mem::take(&mut is_offline) {
                    eprintln!("back online");
                }
                // Pause longer after a slow round, so that listing does not take up most of the federation's time.
                let rest = interval.max(started.elapsed().min(RETRY_INTERVAL));
                // A copy that the user has edited does not hold up news of the others.
                if failures > passes.mirror.local_changes() { rest.max(RETRY_INTERVAL) } else { rest }
            }
            Err(cause) if cause.downcast_ref().is_some_and(has_no_node_to_ask) => {
                if !std::mem::replace(&mut is_offline, true) {
                    eprintln!("offline, and trying again: {cause}");
                }
                interval
            }
            Err(cause) if matches!(cause.downcast_ref(), Some(Error::RemovalNotConfirmed { .. })) => {
                eprintln!("failed, and trying again: {cause}");
                interval.max(RETRY_INTERVAL)
            }
            Err(cause) => return Err(cause),
        };
        tokio::time::sleep(pause).await;
    }
}

/// A mirror, and what is needed to show its passes.
struct Passes<'a> {
    mirror: &'a mut Mirror,
    progress: &'a Progress,
    secret: &'a SecretArgs,
    output: Output,
    /// When each recent failure was printed.
    reported: HashMap<(FileName, String), Instant>,
}

impl Passes<'_> {
    /// Brings the folder up to date once, and returns how many names failed.
    async fn run(&mut self, client: &Client) -> Result<usize> {
        let (mut failures, mut printed) = (0, Ok(()));
        self.reported.retain(|_, printed| printed.elapsed() < RETRY_INTERVAL);
        let report = |event: MirrorEvent| {
            // If the secret could not be read, the file may well be this user's. That is a failure, and not a skip.
            let event = match (event, self.secret.decryption_error()) {
                (MirrorEvent::Sealed { name }, Some(error)) => MirrorEvent::Failed { name, error },
                (event, _) => event,
            };
            if let MirrorEvent::Failed { name, error } = &event {
                failures += 1;
                let Entry::Vacant(first) = self.reported.entry((name.clone(), error.clone())) else { return };
                first.insert(Instant::now());
            }
            if io::stderr().is_terminal() {
                // This erases the bar, which is soon drawn again on the next line.
                eprint!("\r\x1b[K");
            }
            if matches!(event, MirrorEvent::Failed { .. }) && !self.output.json {
                eprintln!("{}", describe(&event));
            } else if printed.is_ok() {
                printed = self.output.event(&event, describe(&event));
            }
        };
        with_bar("syncing", self.progress.clone(), self.mirror.pass(client, report)).await?;
        printed.map(|()| failures)
    }
}

fn describe(event: &MirrorEvent) -> String {
    match event {
        MirrorEvent::Post(post) => {
            let subject =
                post.subject.as_deref().map_or(String::new(), |subject| format!("  {}", inert(subject)));
            format!("new      {} ({}){subject}", post.name, ByteSize(post.size))
        }
        MirrorEvent::Fetched(done) => {
            format!("fetched  {} ({} received)", done.file.name, ByteSize(done.received_bytes))
        }
        MirrorEvent::Removed { name } => format!("removed  {name}"),
        MirrorEvent::Sealed { name } => format!("skipped  {name}: it is encrypted, and not with your secret"),
        MirrorEvent::Failed { name, error } => format!("failed   {name}: {}", inert(error)),
        MirrorEvent::Planned { change, .. } => describe_change(change),
        _ => String::new(),
    }
}

//! `hydra sync`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hydra_client::config::{ByteSize, Span};
use hydra_client::{Client, Mirror, MirrorEvent, MirrorOptions};
use hydra_protocol::Namespace;

use crate::connect::ConnectArgs;
use crate::keys::SecretArgs;
use crate::output::{Output, inert};
use crate::signals::{RESUME, interruptible, stop_token};

/// A name that keeps failing is tried, and reported, no more often than this.
const AFTER_FAILURE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(after_help = "\
What each name is about is written to DIR/.hydra/posts.json first, and then the content comes, newest first.
A copy that was changed locally is never replaced without --force.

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
    /// Check every copy, and replace or remove those that were changed locally
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    secret: SecretArgs,
}

pub async fn run(args: SyncArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let sync = async {
        let mut options = MirrorOptions::default();
        (options.secret, options.force, options.delete) = (args.secret.load()?, args.force, args.delete);
        connect.settings()?;
        let mut mirror = Mirror::open(args.prefix.clone(), &args.dir, options)?;
        if args.follow {
            return stop_token()?
                .run_until_cancelled(follow(&mut mirror, args.interval.0, connect, output))
                .await
                .unwrap_or(Ok(()));
        }
        let once = async { pass(&mut mirror, &connect.client().await?, output).await };
        let failures = interruptible(RESUME, once).await?;
        if mirror.is_empty() {
            eprintln!("nothing is published under {}", args.prefix);
        }
        ensure!(failures == 0, "{failures} of its names could not be brought in step");
        Ok(())
    };
    sync.await.with_context(|| format!("cannot sync {}", args.prefix))
}

async fn follow(
    mirror: &mut Mirror,
    interval: Duration,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let (mut connected, mut is_offline) = (None, false);
    loop {
        let started = Instant::now();
        let outcome = async {
            let client = match connected.take() {
                Some(client) => client,
                None => connect.client().await?,
            };
            pass(mirror, &client, output).await.inspect(|_| connected = Some(client.clone()))
        };
        let pause = match outcome.await {
            Ok(failures) => {
                if std::mem::take(&mut is_offline) {
                    eprintln!("back online");
                }
                // A listing that takes long must not be most of what the federation does.
                let rest = interval.max(started.elapsed().min(AFTER_FAILURE));
                if failures > 0 { rest.max(AFTER_FAILURE) } else { rest }
            }
            Err(cause) if cause.downcast_ref().is_some_and(hydra_client::Error::is_offline) => {
                if !std::mem::replace(&mut is_offline, true) {
                    eprintln!("offline, and trying again: {cause}");
                }
                interval
            }
            Err(cause) => return Err(cause),
        };
        tokio::time::sleep(pause).await;
    }
}

/// Returns how many names failed.
async fn pass(mirror: &mut Mirror, client: &Client, output: Output) -> Result<usize> {
    let (mut failures, mut printed) = (0, Ok(()));
    let report = |event: MirrorEvent| {
        failures += usize::from(matches!(event, MirrorEvent::Failed { .. }));
        let text = match &event {
            MirrorEvent::Post(post) => {
                let subject =
                    post.subject.as_deref().map_or(String::new(), |subject| format!("  {}", inert(subject)));
                format!("new      {} ({}){subject}", post.name, ByteSize(post.size))
            }
            MirrorEvent::Fetched(done) => {
                format!("fetched  {} ({} received)", done.file.name, ByteSize(done.received_bytes))
            }
            MirrorEvent::Removed { name } => format!("removed  {name}"),
            MirrorEvent::Sealed { name } => {
                format!("skipped  {name}: it is encrypted, and not with your secret")
            }
            MirrorEvent::Failed { name, error } if !output.json => {
                return eprintln!("failed   {name}: {}", inert(error));
            }
            _ => String::new(),
        };
        if printed.is_ok() {
            printed = output.event(&event, text);
        }
    };
    mirror.pass(client, report).await?;
    printed.map(|()| failures)
}

//! `hydra trash` and `hydra undelete`.

use std::pin::pin;

use anyhow::{Context, Result, ensure};
use futures_util::{TryStreamExt, future};
use hydra_client::config::ByteSize;
use hydra_client::{Client, UndeleteOptions, Undeleted};
use hydra_ndn::time::UnixTime;
use hydra_protocol::trash::TrashedVersion;
use hydra_protocol::{FileName, Namespace};
use serde_json::json;

use super::many::{Tally, with_dry_run};
use crate::connect::ConnectArgs;
use crate::insert::Wait;
use crate::output::{Output, count, inert};
use crate::signals::interruptible;
use crate::usage_error::WrongUsage;

const HEADING: &str =
    "VERSION              SIZE  DELETED               KEPT UNTIL            BY                        NAME";
const NO_TRASH: &str = "this federation keeps no trash, because its policy has no trashFor";

#[derive(clap::Args)]
#[command(after_help = "\
\"hydra undelete NAME\" brings a name back, and \"hydra delete --purge NAME\" removes it for good.")]
pub struct TrashArgs {
    /// A name or a prefix
    #[arg(default_value = "/")]
    prefix: Namespace,
}

#[derive(clap::Args)]
#[command(after_help = "\
It undoes the last delete of the name. \"hydra trash\" lists what can be brought back.

Examples:
  hydra undelete /lab/run7/reads.bam
  hydra undelete /lab/dump --version 1797853105583
  hydra undelete -r /lab/run7")]
pub struct UndeleteArgs {
    /// The name that was deleted, or with -r a prefix
    name: Namespace,
    /// Bring back only this version, as "hydra trash" lists them
    #[arg(long, value_name = "V")]
    version: Option<u64>,
    /// Bring it back under another name
    #[arg(long, value_name = "NAME")]
    to: Option<FileName>,
    /// If the name holds something else now, make the deleted content its current version
    #[arg(long)]
    new_version: bool,
    /// Let content that is not encrypted follow a version that is
    #[arg(long, requires = "new_version")]
    no_encrypt: bool,
    /// Bring back every deleted name under the prefix that has not been used again
    #[arg(short, long, short_alias = 'R', conflicts_with_all = ["version", "to", "new_version"])]
    recursive: bool,
    /// Which copies must be synced to disk before the command returns
    #[arg(long, default_value = "min")]
    wait: Wait,
    /// Say what would be brought back, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn list(TrashArgs { prefix }: TrashArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let client = connect.client().await?;
    let (mut trash, mut rows) = (pin!(client.trash(prefix.clone())), output.rows(Some(HEADING)));
    while let Some(trashed) = trash.try_next().await.context("cannot list the trash")? {
        let TrashedVersion { name, version, size, deleted_by, deleted_at, kept_until, .. } = &trashed;
        let (size, by) = (ByteSize(*size), inert(&client.trust().names().label(deleted_by)));
        let [deleted_at, kept_until] = [deleted_at, kept_until].map(|time| UnixTime(time.secs() * 1000));
        rows.add(
            &trashed,
            format_args!("{version:<13}  {size:>10}  {deleted_at}  {kept_until}  {by:24}  {name}"),
        )?;
    }
    let empty = format!("nothing under {prefix} is in the trash");
    rows.finish(Some(if client.trust().trash_for().is_some() { &empty } else { NO_TRASH }))
}

pub async fn undelete(args: UndeleteArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let mut options = UndeleteOptions::default();
    (options.version, options.to, options.new_version) = (args.version, args.to, args.new_version);
    (options.in_the_clear, options.wait_all, options.dry_run) =
        (args.no_encrypt, args.wait == Wait::All, args.dry_run);
    let work = async {
        if args.recursive {
            return undelete_prefix(&connect.client().await?, &args.name, &options, output).await;
        }
        let name = args.name.as_str().parse().map_err(WrongUsage::new)?;
        let work = async { Ok(connect.client().await?.undelete(&name, &options).await?) };
        let state =
            || "what is not back yet is still in the trash; run the same command again to finish".into();
        let undeleted = interruptible(state, work).await?;
        output.result(&with_dry_run(&undeleted, options.dry_run)?, describe(&undeleted, options.dry_run))
    };
    work.await.with_context(|| format!("cannot undelete {}", args.name))
}

async fn undelete_prefix(
    client: &Client,
    prefix: &Namespace,
    options: &UndeleteOptions,
    output: Output,
) -> Result<()> {
    let (tally, mut bytes, mut left_out) = (Tally::new("undelete", output, options.dry_run), 0u64, 0);
    let attempts = client.undelete_under(prefix, options).try_filter(|attempt| {
        let is_left = matches!(attempt.outcome, Ok(None));
        left_out += u64::from(is_left);
        future::ready(!is_left)
    });
    let work = tally.run(attempts, None, |undeleted| {
        bytes = undeleted.iter().fold(bytes, |sum, undeleted| sum.saturating_add(undeleted.bytes));
        undeleted.iter().map(|undeleted| describe(undeleted, options.dry_run)).collect()
    });
    let state =
        || format!("brought back {}, and the others are still in the trash", count(tally.done(), "name"));
    interruptible(state, work).await?;
    if left_out > 0 {
        let names = count(left_out, "name");
        eprintln!(
            "note: left out {names}, in use or only pruned; undelete by name to bring back their deleted versions"
        );
    }
    let nothing = if client.trust().trash_for().is_some() {
        "no deleted name under it is in the trash"
    } else {
        NO_TRASH
    };
    ensure!(tally.done() + tally.failed() > 0, nothing);
    let text = format!(
        "{} {} under {prefix} ({})",
        verb(options.dry_run),
        count(tally.done(), "name"),
        ByteSize(bytes)
    );
    tally.finish(json!({"prefix": prefix, "bytes": bytes, "left_out": left_out}), text)
}

fn verb(dry_run: bool) -> &'static str {
    if dry_run { "would bring back" } else { "brought back" }
}

fn describe(Undeleted { name, versions, bytes, same_labels, .. }: &Undeleted, dry_run: bool) -> String {
    let what = match &versions[..] {
        [version] => format!("version {version}"),
        several => format!("{} versions", several.len()),
    };
    let place = if *same_labels { format!("of {name}") } else { format!("as the newest of {name}") };
    format!("{} {what} {place} ({})", verb(dry_run), ByteSize(*bytes))
}

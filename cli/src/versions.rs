//! `hydra log`, `hydra diff` and `hydra rollback`.

use anyhow::{Context, Result, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use hydra_client::config::ByteSize;
use hydra_client::{Change, Client, FileDetails, InsertOptions, OpenOptions, Opened};
use hydra_protocol::names::long;
use hydra_protocol::tree::Kind;
use hydra_protocol::{FileName, LongName, Names};
use serde_json::{Value, json};

use crate::connect::ConnectArgs;
use crate::insert::{Wait, holders_of, report_pruning};
use crate::keys::SecretArgs;
use crate::output::{Output, inert, list};
use crate::query::published;

const LOOKUPS_AT_ONCE: usize = 8;
const MAX_ANCESTORS: usize = 100;

#[derive(clap::Args)]
pub struct LogArgs {
    /// The published name
    name: FileName,
    /// Show only this many of the newest versions
    #[arg(long, value_name = "N", default_value_t = 100)]
    limit: usize,
}

#[derive(clap::Args)]
#[command(after_help = "Each line is A for added, D for deleted or M for modified, and a path.")]
pub struct DiffArgs {
    /// The published name, or a path inside a directory
    #[arg(value_parser = |text: &str| LongName::parse(text.as_bytes()))]
    name: LongName,
    /// The older version [default: the one before the current one]
    from: Option<u64>,
    /// The newer version [default: the current one]
    to: Option<u64>,
    #[command(flatten)]
    secret: SecretArgs,
}

#[derive(clap::Args)]
#[command(
    after_help = "It adds a version with the earlier one's content, so it can itself be rolled back. Nothing is sent."
)]
pub struct RollbackArgs {
    /// The published name
    name: FileName,
    /// The version to make current [default: the one before the current one]
    version: Option<u64>,
    /// A line about the new version [default: the earlier one's]
    #[arg(long)]
    subject: Option<String>,
    /// Which copies must be synced to disk before the command returns
    #[arg(long, default_value = "min")]
    wait: Wait,
    /// Make it current although it is not encrypted and the current version is
    #[arg(long)]
    no_encrypt: bool,
    /// Say what would be replaced and pruned, and change nothing
    #[arg(long)]
    dry_run: bool,
}

/// A name from which a file was derived, directly or not.
struct Ancestor {
    name: FileName,
    /// Its current version, or `None` if it is no longer published.
    details: Option<FileDetails>,
}

pub async fn log(LogArgs { name, limit }: LogArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let show = async {
        let client = connect.client().await?;
        let current = published(&client, &name, None).await?;
        let history = client.history(&name).await?;
        let listed = history.versions.len();
        ensure!(
            history.is_whole || limit <= listed,
            "the node lists only the newest {listed} versions; lower --limit, or use an upgraded node"
        );
        let lookups = stream::iter(history.versions.iter().take(limit)).map(async |info| {
            match client.file(&name, Some(info.version)).await {
                Err(deleted) if deleted.is_not_found() => Ok(None),
                found => found.map(|details| Some((details, info.conflict))),
            }
        });
        let versions: Vec<_> =
            lookups.buffered(LOOKUPS_AT_ONCE).try_filter_map(async |found| Ok(found)).try_collect().await?;
        let (lineage, trust) = (lineage(&client, &current).await?, client.trust());

        let mut lines = Vec::new();
        for (place, (details, conflict)) in versions.iter().enumerate() {
            let same =
                versions[place + 1..].iter().find(|(older, _)| older.file.sha256 == details.file.sha256);
            let notes = [
                (details.file.version == current.file.version).then(|| "current".into()),
                conflict.then(|| "in conflict: inserted at the same time as another".into()),
                same.map(|(older, _)| format!("the same content as {}", older.file.version)),
            ];
            let notes: String =
                notes.into_iter().flatten().map(|note: String| format!("  ({note})")).collect();
            lines.push(format!("{}{notes}", headline(details, trust.names())));
            lines.extend(details.subject.as_deref().map(|subject| format!("    {}", inert(subject))));
            lines.extend(details.parent.as_ref().map(|parent| format!("    derived from {parent}")));
        }
        lines.extend(match (listed.saturating_sub(limit), history.is_whole) {
            (0, true) => None,
            (0, false) => Some("and perhaps older ones, which this node does not list".into()),
            (more, true) => Some(format!("and {more} older; raise --limit")),
            (more, false) => Some(format!("and at least {more} older; raise --limit")),
        });
        lines.extend((!lineage.is_empty()).then(|| "\nlineage".into()));
        for Ancestor { name: parent, details } in &lineage {
            let about = details
                .as_ref()
                .map_or("no longer published".into(), |details| headline(details, trust.names()));
            lines.push(format!("  {parent}  {about}"));
            lines.extend(
                details
                    .iter()
                    .flat_map(|details| &details.subject)
                    .map(|subject| format!("      {}", inert(subject))),
            );
        }
        let versions: Vec<_> = versions.iter().map(|(details, conflict)| entry(details, *conflict)).collect();
        let ancestor = |Ancestor { name, details }: &Ancestor| {
            details.as_ref().map_or(json!({"name": name}), |found| entry(found, false))
        };
        let lineage: Vec<_> = lineage.iter().map(ancestor).collect();
        output.result(&json!({"name": name, "versions": versions, "lineage": lineage}), lines.join("\n"))
    };
    show.await.with_context(|| format!("cannot show the log of {name}"))
}

/// The file's parent, that one's parent, and so on.
async fn lineage(client: &Client, file: &FileDetails) -> Result<Vec<Ancestor>> {
    let (mut ancestors, mut next) = (Vec::<Ancestor>::new(), file.parent.clone());
    while let Some(parent) =
        next.filter(|parent| *parent != file.file.name && ancestors.len() < MAX_ANCESTORS)
        && ancestors.iter().all(|seen| seen.name != parent)
    {
        let details = match client.file(&parent, None).await {
            Err(unknown) if unknown.is_not_found() => None,
            found => Some(found?),
        };
        next = details.as_ref().and_then(|details| details.parent.clone());
        ancestors.push(Ancestor { name: parent, details });
    }
    Ok(ancestors)
}

fn headline(FileDetails { file, created, .. }: &FileDetails, names: &Names) -> String {
    format!("{}  {created}  {}  {}", file.version, ByteSize(file.size), names.label(&file.publisher))
}

fn entry(details: &FileDetails, conflict: bool) -> Value {
    let mut entry = json!(details.file);
    (entry["created"], entry["conflict"]) = (json!(details.created), json!(conflict));
    entry
}

async fn version_before_current(client: &Client, name: &FileName) -> Result<u64> {
    match published(client, name, None).await?.versions.get(1) {
        Some(before) => Ok(before.version),
        None => bail!("it has only one version"),
    }
}

pub async fn diff(
    DiffArgs { name, from, to, secret }: DiffArgs,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let compare = async {
        let (client, mut options) = (connect.client().await?, OpenOptions::default());
        (options.secret, options.version) = (secret.load_for_reading()?, to);
        let newer = client.open(&name, &options).await?;
        options.version = Some(match from {
            Some(from) => from,
            None => version_before_current(&client, &newer.file().name).await?,
        });
        let (mut changes, mut rows) =
            (client.open(&name, &options).await?.changes_to(&newer), output.rows(None));
        while let Some(Change { before, after, .. }) = changes.next().await? {
            let (letter, change, shown) = match (&before, &after) {
                (Some(_), Some(after)) => ('M', "modified", after),
                (None, Some(after)) => ('A', "added", after),
                (Some(before), None) => ('D', "deleted", before),
                (None, None) => continue,
            };
            let path = if shown.path().is_empty() { &[shown.base().to_vec().into()] } else { shown.path() };
            let slash = if shown.item().kind == Kind::Directory { "/" } else { "" };
            let row = json!({
                "change": change,
                "path": String::from_utf8_lossy(&path.join(&b'/')),
                "before": before.as_ref().map(Opened::item),
                "after": after.as_ref().map(Opened::item),
            });
            rows.add(&row, format_args!("{letter}  {}{slash}", long::display(path)))?;
        }
        rows.finish(Some("no differences"))
    };
    compare
        .await
        .map_err(|cause| secret.explain(cause))
        .with_context(|| format!("cannot compare the versions of {name}"))
}

pub async fn rollback(
    RollbackArgs { name, version, subject, wait, no_encrypt, dry_run }: RollbackArgs,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let roll_back = async {
        let (client, mut options) = (connect.client().await?, InsertOptions::default());
        (options.subject, options.wait_all, options.in_the_clear) = (subject, wait == Wait::All, no_encrypt);
        let version = match version {
            Some(version) => version,
            None => version_before_current(&client, &name).await?,
        };
        if dry_run {
            let pruned = client.preview_roll_back(&name, version, &options).await?;
            let mut text = format!("would give {name} a new version with the content of {version}");
            text.extend((!pruned.is_empty()).then(|| format!("; this prunes {}", list(&pruned))));
            return output.result(
                &json!({"name": name, "restores": version, "pruned": pruned, "dry_run": true}),
                text,
            );
        }
        let made = client.roll_back(&name, version, options).await?;
        let (label, holders, pruned) = (made.file.version, holders_of(&made), report_pruning(&made));
        let text = format!(
            "{name} is now version {label}, with the content of {version}, synced on {holders}{pruned}"
        );
        output.result(&made, text)
    };
    roll_back.await.with_context(|| format!("cannot roll {name} back"))
}

//! `hydra ls` and `hydra share`.

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use hydra_client::config::ByteSize;
use hydra_client::{Client, Opened};
use hydra_protocol::Namespace;
use hydra_protocol::names::long;
use hydra_protocol::query::FileInfo;
use hydra_protocol::tree::Kind;
use serde_json::json;

use crate::connect::ConnectArgs;
use crate::output::{Output, Rows};
use crate::target::{Place, ReadArgs, Target};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hydra ls /lab
  hydra ls /lab/run7/lanes --recursive")]
pub struct LsArgs {
    /// A prefix, a published directory, a path inside one, or a capability
    #[arg(default_value = "/", value_parser = Target::parser())]
    name: Target,
    /// List everything below it
    #[arg(short = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    read: ReadArgs,
}

#[derive(clap::Args)]
#[command(after_help = "\
Whoever has the capability can read that file or folder of that version, and nothing above or beside it.

Example:
  hydra share /lab/patients/cohort-b")]
pub struct ShareArgs {
    /// An encrypted name, a path inside one, or a capability to narrow
    #[arg(value_parser = Target::parser())]
    name: Target,
    #[command(flatten)]
    read: ReadArgs,
}

pub async fn ls(
    LsArgs { name, recursive, read }: LsArgs,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let list = async {
        let (options, client, mut rows) = (read.options(&name)?, connect.client().await?, output.rows(None));
        match name.place(&client, &options).await? {
            Place::Prefix(prefix) => list_prefix(&client, prefix, recursive, &mut rows).await?,
            Place::Inside(opened) => list_inside(&opened, recursive, &mut rows).await?,
        }
        rows.finish(None)
    };
    list.await.map_err(|cause| read.secret.explain(cause)).with_context(|| format!("cannot list {name}"))
}

async fn list_prefix(client: &Client, prefix: Namespace, recursive: bool, rows: &mut Rows) -> Result<()> {
    let published = |rows: &mut Rows, name: &str, file: &FileInfo| {
        let (kind, suffix) = if file.directory { ("directory", "/") } else { ("file", "") };
        let row = json!({"name": name, "kind": kind, "size": file.size, "sha256": file.sha256, "version": file.version, "encrypted": file.encrypted});
        let note = if file.encrypted { "  (encrypted)" } else { "" };
        rows.add(&row, format_args!("{:>10}  {name}{suffix}{note}", ByteSize(file.size)))
    };
    if recursive {
        let mut files = std::pin::pin!(client.files(Some(prefix.clone())));
        while let Some(file) = files.try_next().await? {
            let rest = file.name.as_str()[prefix.as_str().len()..].trim_start_matches('/');
            published(rows, if rest.is_empty() { "." } else { rest }, &file)?;
        }
        return Ok(());
    }
    for (name, branch) in client.branches(&prefix).await? {
        branch.file.iter().try_for_each(|file| published(rows, &name, file))?;
        if branch.is_prefix {
            rows.add(&json!({"name": name, "kind": "prefix"}), format_args!("{:>10}  {name}/", "-"))?;
        }
    }
    Ok(())
}

async fn list_inside(top: &Opened, recursive: bool, rows: &mut Rows) -> Result<()> {
    let mut add = |entry: &Opened| {
        let (mut row, mut path) = (json!(entry.item()), entry.path()[top.path().len()..].to_vec());
        path.extend(path.is_empty().then(|| entry.base().to_vec().into()));
        row["name"] = String::from_utf8_lossy(&path.join(&b'/')).into();
        rows.add(
            &row,
            format_args!("{:>10}  {}{}", ByteSize(entry.item().size), long::display(&path), suffix(entry)),
        )
    };
    if top.item().kind != Kind::Directory {
        return add(top);
    }
    if recursive {
        let mut below = top.walk();
        // Skip the first entry, which is the directory itself.
        below.next().await?;
        while let Some(found) = below.next().await? {
            found.after.iter().try_for_each(&mut add)?;
        }
    } else {
        let mut entries = top.entries();
        while let Some(entry) = entries.next().await? {
            add(&entry)?;
        }
    }
    Ok(())
}

/// What `ls -lF` puts after a name.
fn suffix(entry: &Opened) -> String {
    match (entry.item().kind, entry.item().target.clone()) {
        (_, Some(target)) => format!(" -> {}", long::display(&[target])),
        (Kind::Directory, _) => "/".into(),
        _ if entry.item().run_bits != 0 => "*".into(),
        _ => String::new(),
    }
}

pub async fn share(ShareArgs { name, read }: ShareArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let find = async {
        let options = read.options(&name)?;
        let opened = name.open(&connect.client().await?, &options).await?;
        opened.capability().context("it is not encrypted, so its name is enough to read it")
    };
    let capability = find
        .await
        .map_err(|cause| read.secret.explain(cause))
        .with_context(|| format!("cannot share {name}"))?;
    output.result(
        &json!({"name": capability.name, "version": capability.version, "capability": capability}),
        &capability,
    )
}

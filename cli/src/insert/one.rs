//! Inserting one file, stream or directory.

use std::io;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use hydra_client::config::ByteSize;
use hydra_client::{Client, Error, InsertOptions, Progress};
use hydra_protocol::FileName;

use super::{advice, report};
use crate::connect::ConnectArgs;
use crate::output::Output;
use crate::progress::with_bar;
use crate::signals::{RESUME, interruptible};

/// What the command line says about how to insert.
pub(super) struct Insert<'a> {
    pub options: InsertOptions,
    pub is_dry_run: bool,
    pub connect: &'a ConnectArgs,
    pub output: Output,
}

pub(super) fn is_standard_input(path: &Path) -> bool {
    path.as_os_str() == "-"
}

impl Insert<'_> {
    /// `prefix` is what was typed, if that ended with a slash. It is `name` itself for a directory.
    pub async fn one(self, path: &Path, name: &FileName, prefix: Option<&FileName>) -> Result<()> {
        let Self { options, is_dry_run, connect, output } = self;
        let (started, progress, is_new_version) =
            (Instant::now(), options.progress.clone(), options.new_version);
        let remark = async |client: &Client| match prefix.filter(|prefix| *prefix != name) {
            Some(prefix) => advice::about_published_prefix(client, prefix).await,
            None if is_new_version => None,
            None => advice::about_name_that_is_a_prefix(client, path, name).await,
        };
        let explain = |cause, remark: Option<String>| match cause {
            Error::Exists => match remark.or(prefix
                .filter(|prefix| *prefix == name)
                .and_then(|_| advice::about_directory_and_slash(path, name)))
            {
                Some(remark) => anyhow!("{cause}\nnote: {remark}"),
                None => cause.into(),
            },
            _ => advice::with_remedy(cause, path),
        };
        if is_dry_run {
            let plan = async {
                let client = connect.client().await?;
                let plan = match is_standard_input(path) {
                    true => client.plan_insert_from(io::stdin(), name, options).await,
                    false => client.plan_insert(path, name, options).await,
                };
                let remark = remark(&client).await;
                anyhow::Ok((plan.map_err(|cause| explain(cause, remark.clone()))?, remark))
            };
            let (plan, remark) = plan.await.with_context(|| format!("cannot insert {name}"))?;
            remark.into_iter().for_each(report::warn);
            report::warn_of_plan(&plan);
            return output.result(&plan, report::plan(&plan));
        }
        let work = async {
            let client = connect.client().await?;
            let insert = async {
                match is_standard_input(path) {
                    true => client.insert_from(io::stdin(), name, options).await,
                    false => client.insert(path, name, options).await,
                }
            };
            let (inserted, remark) = tokio::join!(insert, remark(&client));
            Ok((inserted.map_err(|cause| explain(cause, remark.clone()))?, remark))
        };
        let stopped = || what_was_kept(name, &progress);
        let inserted = interruptible(stopped, with_bar("inserting", progress.clone(), work)).await;
        let (inserted, remark) = inserted.with_context(|| format!("cannot insert {name}"))?;
        if let Some(remark) = remark.filter(|_| !inserted.unchanged) {
            let undo = format!(", and undo this insert with \"hydra delete {name}\"");
            report::warn(remark + if prefix.is_none_or(|prefix| prefix == name) { &undo } else { "" });
        }
        let is_stream = is_standard_input(path) || !(path.is_file() || path.is_dir());
        if is_stream && inserted.file.size == 0 && !inserted.emptied {
            report::warn(format_args!("{name} is empty; check that the program that wrote it did not fail"));
        }
        output.result(&inserted, report::inserted(&inserted, Some(started.elapsed())))
    }
}

fn what_was_kept(name: &FileName, progress: &Progress) -> String {
    match progress.done() {
        0 => format!("nothing of {name} is known to have reached the nodes; {RESUME}"),
        // The commit may have been under way.
        done if progress.total().is_none_or(|total| done >= total) => {
            format!("{name} is not known to be published, and {}; {RESUME}", report::kept(ByteSize(done)))
        }
        done => format!("{name} was not published, and {}; {RESUME}", report::kept(ByteSize(done))),
    }
}

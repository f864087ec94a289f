//! Fetching several names into one folder. As with `cp`, a name that fails does not stop the others.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, anyhow, bail, ensure};
use clap::builder::TypedValueParser;
use hydra_client::config::ByteSize;
use hydra_client::{Client, Error};

use super::one::Fetcher;
use super::report::{Report, describe_unfinished};
use crate::connect::ConnectArgs;
use crate::output::{Output, inert};
use crate::progress::with_bar;
use crate::signals::{RESUME, interruptible};
use crate::target::Target;
use crate::usage_error::WrongUsage;

pub(super) async fn run(
    fetcher: &Fetcher,
    first: Target,
    more: &[OsString],
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let folder = inert(&fetcher.path.to_string_lossy());
    if !(fetcher.path.as_os_str().as_bytes().ends_with(b"/") || (fetcher.path.is_dir() && folder != "-")) {
        bail!(WrongUsage::new(format!(
            "several names go into a folder, and {folder} is not one; end it with / to create it"
        )));
    }
    if fetcher.read.version.is_some() {
        bail!(WrongUsage::new("--version applies to one name; fetch the names one at a time"));
    }
    let command = clap::Command::new("hydra fetch");
    let parse = |name: &OsString| {
        Target::parser().parse_ref(&command, None, name).unwrap_or_else(|usage| usage.exit())
    };
    let names: Vec<_> = std::iter::once(first).chain(more.iter().map(parse)).collect();

    let progress = &fetcher.options.progress;
    let work = async { fetch_all(fetcher, &connect.client().await?, &names).await };
    let describe = || {
        if fetcher.dry_run {
            return "nothing was changed".into();
        }
        let unfinished = progress.unfinished();
        let bytes =
            ByteSize(progress.done().saturating_sub(unfinished.as_ref().map_or(0, |kept| kept.bytes)));
        let unfinished =
            unfinished.map_or(String::new(), |kept| format!(", and {}", describe_unfinished(&kept)));
        let done = progress.files_done();
        let advice =
            if done == 0 || fetcher.options.force { RESUME } else { "fetch the other names to carry on" };
        format!("{done} of {} names ({bytes}) are kept in {folder}{unfinished}; {advice}", names.len())
    };
    let outcomes = interruptible(describe, with_bar("fetching", progress.clone(), work)).await?;

    let (mut rows, mut failures) = (output.rows(None), Vec::new());
    for (name, outcome) in names.iter().zip(outcomes) {
        match fetcher.explain(outcome, name) {
            Ok(Report { json, text }) => rows.add(&json, text)?,
            Err(cause) => failures.push(cause),
        }
    }
    rows.finish(None)?;
    failures.iter().for_each(|cause| eprintln!("error: {cause:#}"));
    ensure!(failures.is_empty(), "{} of the {} names could not be fetched", failures.len(), names.len());
    Ok(())
}

/// Returns an outcome for each name. It fails as a whole only if the federation cannot be reached.
async fn fetch_all(fetcher: &Fetcher, client: &Client, names: &[Target]) -> Result<Vec<Result<Report>>> {
    let (progress, mut all) = (&fetcher.options.progress, Vec::new());
    for name in names {
        match async { fetcher.open(client, name, &fetcher.read.options(name)?).await }.await {
            Err(cause) if cause.downcast_ref().is_some_and(Error::is_offline) => {
                return fetcher.explain(Err(cause), name);
            }
            opened => all.push(opened.inspect(|opened| progress.add_to_totals(opened.item().size, 1))),
        }
    }
    let (mut written, mut outcomes) = (Written::default(), Vec::new());
    for (name, opened) in names.iter().zip(all) {
        let fetch = async {
            let opened = opened?;
            let path = fetcher.path.join(OsStr::from_bytes(opened.base()));
            written.check(&path)?;
            let report = fetcher.save(&opened, progress.part(), Instant::now()).await?;
            written.add(path, name);
            progress.finish_file();
            Ok(report)
        };
        outcomes.push(fetch.await);
    }
    Ok(outcomes)
}

/// What this command has fetched. Not even `--force` lets one of its names replace another.
#[derive(Default)]
struct Written<'a> {
    by_path: HashMap<PathBuf, &'a Target>,
    by_inode: HashMap<u64, PathBuf>,
}

impl<'a> Written<'a> {
    fn add(&mut self, path: PathBuf, name: &'a Target) {
        self.by_inode.extend(path.symlink_metadata().map(|found| (found.ino(), path.clone())));
        self.by_path.insert(path, name);
    }

    fn check(&self, path: &Path) -> Result<()> {
        if let Some(other) = self.by_path.get(path) {
            bail!(
                "{other} goes to {} too; fetch one of them to another path",
                inert(&path.to_string_lossy())
            );
        }
        // A file system that ignores letter case may lead this path to an earlier one.
        let earlier = path.symlink_metadata().ok().filter(|found| found.is_dir() || found.nlink() == 1);
        match earlier.and_then(|found| self.by_inode.get(&found.ino())) {
            Some(other) => Err(anyhow!(
                "{} collides with {}, because this file system does not tell the two names apart",
                inert(&path.to_string_lossy()),
                inert(&other.to_string_lossy())
            )),
            None => Ok(()),
        }
    }
}

//! Fetching one name.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use hydra_client::config::ByteSize;
use hydra_client::{Client, FetchOptions, OpenOptions, Opened, OutputStream, Progress};

use super::report::{Report, describe_unfinished};
use crate::connect::ConnectArgs;
use crate::output::{Output, inert};
use crate::progress::with_bar;
use crate::signals::{RESUME, interruptible};
use crate::target::{ReadArgs, Target, is_not_found};

/// What applies to every name on the command line.
pub(super) struct Fetcher {
    pub path: PathBuf,
    pub options: FetchOptions,
    pub dry_run: bool,
    pub read: ReadArgs,
}

impl Fetcher {
    pub async fn open(&self, client: &Client, name: &Target, how: &OpenOptions) -> Result<Opened> {
        let opened = name.open(client, how).await;
        if opened.as_ref().is_err_and(is_not_found)
            && matches!(name.as_prefix(client, how).await, Ok(Some(_)))
        {
            bail!("it is a prefix of other names; \"hydra sync\" fetches all of those");
        }
        Ok(opened?.follow().await?)
    }

    /// Fetches `opened`, or in a dry run plans that. `started` is when the work on this name began.
    pub async fn save(&self, opened: &Opened, progress: Progress, started: Instant) -> Result<Report> {
        let mut options = self.options.clone();
        options.progress = progress;
        let fetched = match self.is_dash() {
            is_dash if self.dry_run => {
                let path = if is_dash { Path::new("/dev/stdout") } else { &self.path };
                return Report::of_plan(&opened.plan_save(path, &options).await?);
            }
            // `io::stdout()` would search all of the content for line ends, which is slow.
            true => {
                opened
                    .write_to(File::from(io::stdout().as_fd().try_clone_to_owned()?), &options.progress)
                    .await?
            }
            false => opened.save(&self.path, &options).await?,
        };
        Report::of_fetch(&fetched, started.elapsed())
    }

    pub fn explain<T>(&self, outcome: Result<T>, name: &Target) -> Result<T> {
        outcome
            .map_err(|cause| self.read.secret.explain(cause))
            .with_context(|| format!("cannot fetch {name}"))
    }

    fn is_dash(&self) -> bool {
        self.path.as_os_str() == "-"
    }
}

pub(super) async fn run(
    fetcher: &Fetcher,
    name: &Target,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let (started, progress) = (Instant::now(), &fetcher.options.progress);
    let stream = OutputStream::at(&fetcher.path);
    let work = async {
        let how = fetcher.read.options(name)?;
        let opened = fetcher.open(&connect.client().await?, name, &how).await?;
        fetcher.save(&opened, progress.clone(), started).await
    };
    let describe = || match progress.unfinished() {
        _ if fetcher.dry_run => "nothing was changed".into(),
        _ if fetcher.is_dash() || stream.is_some() => {
            let path = if fetcher.is_dash() {
                "standard output".into()
            } else {
                inert(&fetcher.path.to_string_lossy())
            };
            format!("{} was written to {path}, and a stream cannot be resumed", ByteSize(progress.done()))
        }
        Some(unfinished) => format!("{}; {RESUME}", describe_unfinished(&unfinished)),
        None => format!("nothing had been written yet; {RESUME}"),
    };
    let outcome = interruptible(describe, with_bar("fetching", progress.clone(), work)).await;
    let Report { json, text } = fetcher.explain(outcome, name)?;
    let is_standard_output = fetcher.is_dash() || stream.is_some_and(|stream| stream.is_standard_output());
    match is_standard_output && !fetcher.dry_run {
        true if output.json => output.summary(&json, text),
        true => Ok(()),
        false => output.result(&json, text),
    }
}

//! Inserting several files and directories under a prefix.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use hydra_client::config::ByteSize;
use hydra_client::{Error, InsertPlan, Inserted};
use hydra_protocol::FileName;
use serde::Serialize;

use super::one::Insert;
use super::{advice, report};
use crate::output::{Output, Rows, inert, print, speed};
use crate::progress::with_bar;
use crate::signals::{RESUME, interruptible};
use crate::usage_error::WrongUsage;

/// Prints each outcome as it comes, and adds them up.
struct Tally {
    /// The JSON array. Text is printed line by line instead.
    rows: Option<Rows>,
    /// The first failure to print. The inserts go on regardless.
    printed: Result<()>,
    published: usize,
    unchanged: usize,
    /// The size of what was published or unchanged.
    bytes: u64,
    sent_bytes: u64,
}

impl Insert<'_> {
    pub async fn several(self, paths: &[PathBuf], prefix: &FileName, ends_with_slash: bool) -> Result<()> {
        let Self { options, is_dry_run, connect, output } = self;
        let (started, progress, tally) =
            (Instant::now(), options.progress.clone(), RefCell::new(Tally::new(output)));
        let work = async {
            let client = connect.client().await?;
            // As with `cp`, the slash may be left off if the prefix exists. Otherwise the prefix was perhaps forgotten.
            if !ends_with_slash && !client.is_prefix(prefix).await.unwrap_or(false) {
                let advice = format!("if {prefix} is meant as one, type {prefix}/");
                bail!(WrongUsage::new(format!(
                    "with several paths, the last argument must be a prefix; {advice}"
                )));
            }
            advice::about_published_prefix(&client, prefix).await.into_iter().for_each(report::warn);
            let prefix = prefix.into();
            let planned = |path: &Path, plan| tally.borrow_mut().add_plan(path, plan);
            let inserted = |path: &Path, inserted| tally.borrow_mut().add_inserted(path, inserted);
            match is_dry_run {
                true => client.plan_insert_into(paths, &prefix, options, planned).await?,
                false => client.insert_into(paths, &prefix, options, inserted).await?,
            }
            Ok(())
        };
        let stopped = || {
            let Tally { published, unchanged, bytes, .. } = &*tally.borrow();
            let (done, rest) = (published + unchanged, ByteSize(progress.done().saturating_sub(*bytes)));
            match is_dry_run {
                true => "nothing was sent".into(),
                false => format!(
                    "{done} of {} are published under {prefix}/, and of the others {}; {RESUME}",
                    paths.len(),
                    report::kept(rest)
                ),
            }
        };
        let label = if is_dry_run { "checking" } else { "inserting" };
        let outcome = interruptible(stopped, with_bar(label, progress.clone(), work)).await;
        let Tally { rows, printed, published, unchanged, bytes, sent_bytes } = tally.into_inner();
        let (size, sent, took) = (ByteSize(bytes), ByteSize(sent_bytes), speed(bytes, started.elapsed()));
        let finished = match rows {
            _ if outcome.is_err() && published + unchanged == 0 => Ok(()),
            Some(rows) => rows.finish(None),
            None if is_dry_run => {
                print(format_args!("{published} to insert and {unchanged} unchanged: {size}"))
            }
            None => print(format_args!(
                "{published} inserted and {unchanged} unchanged: {size} in {took} ({sent} sent)"
            )),
        };
        outcome
            .with_context(|| format!("cannot insert everything under {prefix}/"))
            .and(printed)
            .and(finished)
    }
}

impl Tally {
    fn new(output: Output) -> Self {
        let rows = output.json.then(|| output.rows(None));
        Self { rows, printed: Ok(()), published: 0, unchanged: 0, bytes: 0, sent_bytes: 0 }
    }

    fn add_inserted(&mut self, path: &Path, outcome: Result<Inserted, Error>) {
        let Some(inserted) = unless_failed(path, outcome) else { return };
        self.sent_bytes += inserted.sent_bytes;
        self.add(&inserted, report::inserted(&inserted, None), inserted.unchanged, inserted.file.size);
    }

    fn add_plan(&mut self, path: &Path, outcome: Result<InsertPlan, Error>) {
        let Some(plan) = unless_failed(path, outcome) else { return };
        report::warn_of_plan(&plan);
        self.add(&plan, report::plan(&plan), plan.unchanged, plan.size.unwrap_or(0));
    }

    fn add(&mut self, row: &impl Serialize, text: String, is_unchanged: bool, size: u64) {
        *(if is_unchanged { &mut self.unchanged } else { &mut self.published }) += 1;
        self.bytes += size;
        if self.printed.is_ok() {
            report::clear_bar();
            self.printed = match &mut self.rows {
                Some(rows) => rows.add(row, ""),
                None => print(text),
            };
        }
    }
}

fn unless_failed<T>(path: &Path, outcome: Result<T, Error>) -> Option<T> {
    let tell = |cause| {
        let (shown, cause) = (inert(&path.to_string_lossy()), advice::with_remedy(cause, path));
        report::to_standard_error(format_args!("error: cannot insert {shown}: {cause}"));
    };
    outcome.map_err(tell).ok()
}

//! Inserting several files and directories under a prefix, many at a time.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::{StreamExt, stream};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::query::FileReport;
use hydra_protocol::{FileName, Namespace};
use tokio::sync::Semaphore;

use super::index_files;
use super::options::{InsertOptions, Inserted};
use super::plan::InsertPlan;
use super::selection::Selection;
use super::sources::{Refused, Source, look_at_all};
use crate::{Client, Error, Progress, SourceError};

/// How many small files are inserted at once.
const SLOTS: u32 = 48;
/// A larger source takes one slot for this many bytes, because it holds more in memory.
const BYTES_PER_SLOT: u64 = 1 << 20;
/// The most slots that one source takes, so that two large ones go at once.
const MAX_SLOTS_PER_SOURCE: u32 = SLOTS / 2;

impl Client {
    /// Publishes each of `paths` under `prefix`, with the last part of its path as the last part of its name. Many
    /// are sent at once. An index such as `s.bam.bai` is sent after its data, so that it is never the older one.
    ///
    /// `report` gets the outcome of each path, first for all those that cannot be read. The others are published all
    /// the same, and the call then fails with [`SourceError::Incomplete`]. If two paths would get the same name,
    /// nothing is sent.
    ///
    /// Even with `new_version`, a name gets no new version if its content and its description are the same. The call
    /// can therefore be repeated after an interruption without pushing older versions out.
    pub async fn insert_into(
        &self,
        paths: &[PathBuf],
        prefix: &Namespace,
        options: InsertOptions,
        report: impl FnMut(&Path, Result<Inserted, Error>),
    ) -> Result<(), Error> {
        let insert = |source| self.insert_source(source, &options);
        self.for_each_source(paths, prefix, &options, insert, |inserted| inserted.unchanged, report).await
    }

    /// Says what [`Self::insert_into`] would do, as [`Self::plan_insert`] does.
    pub async fn plan_insert_into(
        &self,
        paths: &[PathBuf],
        prefix: &Namespace,
        options: InsertOptions,
        report: impl FnMut(&Path, Result<InsertPlan, Error>),
    ) -> Result<(), Error> {
        let plan = |source| self.plan_source(source, &options);
        self.for_each_source(paths, prefix, &options, plan, |plan| plan.unchanged, report).await
    }

    async fn for_each_source<T, F: Future<Output = Result<T, Error>>>(
        &self,
        paths: &[PathBuf],
        prefix: &Namespace,
        options: &InsertOptions,
        work: impl Fn(Source) -> F,
        is_unchanged: fn(&T) -> bool,
        mut report: impl FnMut(&Path, Result<T, Error>),
    ) -> Result<(), Error> {
        self.identity()?;
        options.check()?;
        let (paths, prefix, selection) =
            (paths.to_vec(), prefix.clone(), Selection::new(&options.exclude, options.follow_links)?);
        let looked = tokio::task::spawn_blocking(move || look_at_all(paths, &prefix, &selection));
        let (sources, refused) = looked.await.expect("looking at files does not panic")?;
        options.progress.start(sources.iter().map(|source| source.size).sum());
        options.progress.start_files(Some(sources.iter().map(Source::files).sum()));

        let (total, mut failed, mut untried) = (sources.len() + refused.len(), refused.len(), 0);
        let (mut unpublished, mut changed) = (HashSet::new(), HashSet::new());
        for Refused { path, name, cause } in refused {
            unpublished.extend(name);
            report(&path, Err(cause));
        }
        let (slots, is_offline) = (Semaphore::new(SLOTS as usize), AtomicBool::new(false));
        let run = |(source, failed_data): (Source, Option<FileName>)| async {
            let (path, name) = (source.path.clone(), source.name.clone());
            let _slots = slots.acquire_many(slots_for(&source)).await;
            let outcome = match (is_offline.load(Ordering::Relaxed), failed_data) {
                (true, _) => None,
                (_, Some(data)) => Some(Err(SourceError::DataFailed(data).into())),
                (_, None) => Some(work(source).await),
            };
            is_offline
                .fetch_or(matches!(&outcome, Some(Err(cause)) if cause.is_offline()), Ordering::Relaxed);
            (path, name, outcome)
        };
        let (data, indexes): (Vec<_>, Vec<_>) =
            sources.into_iter().partition(|source| index_files::data_names(&source.name).is_empty());
        for round in [data, indexes] {
            let mut due = Vec::new();
            for mut source in round {
                let data = index_files::data_names(&source.name);
                source.follows_new_data = data.iter().any(|data| changed.contains(data));
                due.push((source, data.into_iter().find(|data| unpublished.contains(data))));
            }
            let mut outcomes = stream::iter(due).map(run).buffer_unordered(SLOTS as usize);
            while let Some((path, name, outcome)) = outcomes.next().await {
                match &outcome {
                    None => untried += 1,
                    Some(Ok(done)) => changed.extend((!is_unchanged(done)).then_some(name)),
                    Some(Err(_)) => {
                        failed += 1;
                        unpublished.insert(name);
                    }
                }
                outcome.into_iter().for_each(|outcome| report(&path, outcome));
            }
        }
        if failed == 0 { Ok(()) } else { Err(SourceError::Incomplete { failed, untried, total }.into()) }
    }

    async fn insert_source(&self, source: Source, options: &InsertOptions) -> Result<Inserted, Error> {
        let (whole, progress) = (&options.progress, options.progress.part());
        let options = InsertOptions { progress: progress.clone(), ..options.clone() };
        let mut repeated = Err(Error::Exists);
        if let Some(as_it_is) = self.options_to_compare(&source, &options).await? {
            repeated =
                self.insert_input(source.open(&Progress::default()).await?, &source.name, as_it_is).await;
        }
        let (inserted, uncounted) = match repeated {
            Err(Error::Exists) => {
                let input = source.open(whole).await?;
                let uncounted = u64::from(!input.is_directory());
                (self.insert_input(input, &source.name, options).await?, uncounted)
            }
            repeated => (repeated?, source.files()),
        };
        progress.advance(source.size.unwrap_or(0).saturating_sub(progress.done()));
        (0..uncounted).for_each(|_| whole.finish_file());
        Ok(inserted)
    }

    async fn plan_source(&self, source: Source, options: &InsertOptions) -> Result<InsertPlan, Error> {
        if let Some(as_it_is) = self.options_to_compare(&source, options).await? {
            match self.plan_input(source.open(&options.progress).await?, &source.name, &as_it_is).await {
                Err(Error::Exists) => {}
                unchanged => return unchanged,
            }
        }
        self.plan_input(source.open(&options.progress).await?, &source.name, options).await
    }

    /// If a new version is asked for but may turn out to change nothing, returns the options that only compare.
    async fn options_to_compare(
        &self,
        source: &Source,
        options: &InsertOptions,
    ) -> Result<Option<InsertOptions>, Error> {
        if !options.new_version || source.follows_new_data {
            return Ok(None);
        }
        let Some(FileReport { manifest, .. }) = self.current(&source.name).await? else { return Ok(None) };
        let may_be_same = source.size == Some(manifest.body().content_size())
            && is_described_alike(manifest.body(), options)
            && self.time_of_data(&source.name).await <= Some(manifest.modified());
        Ok(may_be_same.then(|| InsertOptions { new_version: false, ..options.clone() }))
    }
}

fn slots_for(source: &Source) -> u32 {
    source.size.unwrap_or(u64::MAX).div_ceil(BYTES_PER_SLOT).clamp(1, MAX_SLOTS_PER_SOURCE.into()) as u32
}

/// Whether `current` has everything that the options ask for.
fn is_described_alike(current: &Manifest, options: &InsertOptions) -> bool {
    fn has<T: PartialEq>(stored: &Option<T>, asked: &Option<T>) -> bool {
        asked.is_none() || asked == stored
    }
    has(&current.subject, &options.subject)
        && has(&current.media_type, &options.media_type)
        && has(&current.parent, &options.parent)
        && has(&current.keep, &options.keep)
        && has(&Some(current.copies), &options.copies)
}

//! Copying a name, or every name under a prefix.

use futures_util::{Stream, StreamExt, TryStreamExt};
use hydra_protocol::{FileName, Namespace};

use super::options::{Copied, CopyOptions};
use super::stack::is_same_content;
use crate::attempt::{Attempt, attempt_each};
use crate::insert::is_index;
use crate::place::check_stays_encrypted;
use crate::{Client, Error, InsertOptions};

impl Client {
    /// Publishes the current version of `from` under the name `to` as well. The copy belongs to this user.
    ///
    /// If `to` holds the same content, the call succeeds. If it holds other content, the call fails with
    /// [`Error::Exists`] unless the options ask for a new version.
    pub async fn copy(&self, from: &FileName, to: &FileName, options: &CopyOptions) -> Result<Copied, Error> {
        self.check_may_publish(to)?;
        let (source, previous) =
            (self.look_up(from, options.version).await?.0.manifest, self.current(to).await?);
        let mut copied = Copied::new(source.body(), to, 1);
        if let Some(report) = &previous {
            let current = report.manifest.body();
            if is_same_content(current, source.body()) {
                self.await_safe(report.clone(), options.wait_all).await?;
                return Ok(Copied { unchanged: true, ..copied });
            }
            if !options.new_version {
                return Err(Error::Exists);
            }
            check_stays_encrypted(current, source.body(), options.in_the_clear)?;
            copied.replaced = Some(current.version);
        }
        self.require_copies().await?;
        if options.dry_run {
            return Ok(Copied {
                pruned: self.versions_to_prune(source.body(), previous.as_ref(), None).await?,
                ..copied
            });
        }
        let how = InsertOptions { wait_all: options.wait_all, ..InsertOptions::default() };
        let inserted = self.publish_copy(&source, to, previous.as_ref(), how).await?;
        Ok(Copied { pruned: inserted.pruned, not_pruned: inserted.not_pruned, ..copied })
    }

    /// [Copies](Self::copy) every name below `from` to the same place below `to`, several at a time, as the stream is
    /// read. One name's failure does not stop the others.
    pub fn copy_under<'a>(
        &'a self,
        from: &'a Namespace,
        to: &'a Namespace,
        options: &'a CopyOptions,
    ) -> impl Stream<Item = Result<Attempt<Copied>, Error>> {
        self.for_each_below(from, move |name| async move {
            self.copy(&name, &new_name(&name, from, to)?, options).await
        })
    }

    /// Runs `work` on the names below `prefix`. Indexes come last, so that none gets an earlier time than its data.
    pub(super) fn for_each_below<'a, F: Future<Output = Result<Copied, Error>> + 'a>(
        &'a self,
        prefix: &'a Namespace,
        work: impl Fn(FileName) -> F + Copy + 'a,
    ) -> impl Stream<Item = Result<Attempt<Copied>, Error>> {
        let round = move |wants_indexes: bool| {
            let names = self.files(Some(prefix.clone())).map_ok(|file| file.name).try_filter(move |name| {
                std::future::ready(name.as_str() != prefix.as_str() && is_index(name) == wants_indexes)
            });
            attempt_each(names, work)
        };
        round(false).chain(round(true))
    }
}

/// What `name` is called when `from` is replaced by `to`.
pub(super) fn new_name(name: &FileName, from: &Namespace, to: &Namespace) -> Result<FileName, Error> {
    let rest = &name.as_str()[from.as_str().len()..];
    let new: FileName =
        format!("{to}/{rest}").parse().map_err(|cause| Error::BadOption(format!("{cause}")))?;
    // The listing would come upon the new name, and take it for another one to work on.
    if from.contains(&new) && new.as_str() != from.as_str() {
        return Err(Error::BadOption(format!("{new} is inside {from} itself; pick a prefix outside it")));
    }
    Ok(new)
}

//! Choosing the modification times of a new version. [`Times`] says what they promise.

use std::time::Duration;

use hydra_ndn::time::UnixTime;
use hydra_protocol::FileName;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::signed::Signed;
use hydra_protocol::tree::Times;

use super::index_files;
use super::options::InsertOptions;
use super::summary::Summary;
use crate::Client;

/// A file that changes more than once a second gets times that run ahead of the clock. When they are this far ahead,
/// they return to it.
const MAX_AHEAD: Duration = Duration::from_secs(600);

impl Client {
    /// The times for `content`, which is signed `now`. `summary` is `None` if no input was read.
    pub(super) async fn times_for(
        &self,
        content: &Manifest,
        previous: Option<&Signed<Manifest>>,
        summary: Option<&Summary>,
        options: &InsertOptions,
        now: UnixTime,
    ) -> Times {
        let times = match (summary.and_then(|summary| summary.times), previous, &options.copy_of) {
            (Some(compared), ..) => return compared,
            (None, None, Some(source)) => source.times(),
            (None, None, None) => Times::all(now),
            (None, Some(previous), source) => after(previous, content, source.as_ref(), now),
        };
        if content.is_directory() {
            return times;
        }
        // Tools distrust an index that is older than its data, whose time may be ahead of the clock.
        Times::all(times.modified.max(self.time_of_data(&content.name).await.unwrap_or_default()))
    }

    /// If `name` is that of an index, and its data is published, the time of that data.
    pub(super) async fn time_of_data(&self, name: &FileName) -> Option<UnixTime> {
        let mut latest = None;
        for data in index_files::data_names(name) {
            latest =
                latest.max(self.current(&data).await.ok().flatten().map(|report| report.manifest.modified()));
        }
        latest
    }
}

/// The times of `content` when it replaces `previous`, and its entries have not been compared with that version's.
fn after(
    previous: &Signed<Manifest>,
    content: &Manifest,
    source: Option<&Signed<Manifest>>,
    now: UnixTime,
) -> Times {
    let (before, mut times) = (previous.body(), previous.times());
    // Two directories with the same digest may record different times, but not two with the same index.
    let is_same = match content.is_directory() {
        true => content.root == before.root,
        false => content.sha256 == before.sha256 && !before.is_directory(),
    };
    if is_same {
        return times;
    }
    let changed = times.next_change(now);
    match source.map(|source| (&source.body().name, source.times())) {
        _ if !content.is_directory() && changed > now + MAX_AHEAD => Times::all(now),
        // The two versions are from one history, in which every change has a second of its own.
        Some((name, restored))
            if content.is_directory() && *name == before.name && restored.earliest == times.earliest =>
        {
            (times.modified, times.rolled_back) = (changed.max(restored.modified), Some(changed));
            times
        }
        Some((_, copied)) => Times::all(changed.max(copied.modified)),
        None => Times::all(changed),
    }
}

//! Doing the same thing to many names.

use futures_util::{Stream, TryStreamExt};
use hydra_protocol::FileName;

use crate::Error;

/// Commands that are under way together share group messages and syncs.
const NAMES_AT_ONCE: usize = 16;

/// What became of one of many names.
#[derive(Debug)]
#[non_exhaustive]
pub struct Attempt<T> {
    /// The name that was worked on. For a copy or a move it is the old one.
    pub name: FileName,
    /// What was done to it, or why nothing more was.
    pub outcome: Result<T, Error>,
}

/// Runs `work` on several names at a time. An error in the stream means that the names could not be listed.
pub(crate) fn attempt_each<T, F: Future<Output = Result<T, Error>>>(
    names: impl Stream<Item = Result<FileName, Error>>,
    work: impl Fn(FileName) -> F,
) -> impl Stream<Item = Result<Attempt<T>, Error>> {
    let attempt = move |name: FileName| {
        let working = work(name.clone());
        async move { Ok(Attempt { name, outcome: working.await }) }
    };
    names.map_ok(attempt).try_buffered(NAMES_AT_ONCE)
}

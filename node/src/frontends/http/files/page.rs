//! Sending a folder's index page.
//!
//! fsspec and rclone follow no link to a next page, so one page has every entry. It is made and sent in batches.

use std::sync::Arc;

use axum::body::Body;
use axum::http::Version;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use hydra_protocol::{Refusal, Status};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::asker::{Asker, Walker};
use super::markup::{self, Markup};
use crate::frontends::http::folder::{Batch, Folder, Position};

const BATCH_ENTRIES: usize = 500;
/// The most pages of more than one batch that are sent at once.
const MAX_LONG_PAGES: usize = 64;

pub(in crate::frontends::http) struct Pages(Arc<Semaphore>);

impl Default for Pages {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_LONG_PAGES)))
    }
}

impl Pages {
    /// Returns once the first batch is read, so that a folder that cannot be listed gets a status that says so.
    pub(super) async fn start(
        &self,
        folder: Folder,
        asker: Asker,
        request: &Parts,
    ) -> Result<Response, Refusal> {
        let markup = Markup::new(&folder, asker);
        let Batch { rows, next } = folder.batch(Position::default(), BATCH_ENTRIES).await?;
        let first = markup.head(&folder) + &markup.rows(&rows);
        if next.is_none() {
            return Ok((markup::headers(), first + &markup::foot(rows.len())).into_response());
        }
        let busy =
            |_| Status::TrafficOverload.because("the node is listing too many folders; try again shortly");
        let permit = self.0.clone().try_acquire_owned().map_err(busy)?;
        // HTTP/1.0 cannot tell a cut from the end, and wget takes a cut inside a chunk for the end.
        let notices_cut = request.version != Version::HTTP_10 && asker.walker != Some(Walker::Wget);
        let rest = Rest { folder, markup, next, count: rows.len(), notices_cut, _permit: permit };
        let rest = stream::unfold(rest, async |mut rest| Some((rest.next_batch().await?, rest)));
        let pieces = stream::iter([Ok(first)]).chain(rest.flat_map(stream::iter));
        Ok((markup::headers(), Body::from_stream(pieces)).into_response())
    }
}

/// What follows a page's first batch.
struct Rest {
    folder: Folder,
    markup: Markup,
    next: Option<Position>,
    /// The number of rows that have been sent.
    count: usize,
    /// Whether the client reports an error if the connection is cut.
    notices_cut: bool,
    _permit: OwnedSemaphorePermit,
}

impl Rest {
    /// After a failure the page ends with a notice and a link that always fails. A cut may lose that ending, so the
    /// connection is cut only if the client will notice.
    async fn next_batch(&mut self) -> Option<Vec<Result<String, Refusal>>> {
        Some(match self.folder.batch(self.next.take()?, BATCH_ENTRIES).await {
            Ok(Batch { rows, next }) => {
                (self.count, self.next) = (self.count + rows.len(), next);
                let foot = self.next.is_none().then(|| markup::foot(self.count));
                vec![Ok(self.markup.rows(&rows) + &foot.unwrap_or_default())]
            }
            Err(cause) => {
                tracing::warn!(%cause, "cannot finish the page of a folder");
                let notice = Ok(markup::broken_foot(&cause));
                [notice].into_iter().chain(self.notices_cut.then_some(Err(cause))).collect()
            }
        })
    }
}

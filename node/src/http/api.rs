//! The queries as JSON, in the shapes that `hydra query --json` prints.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use hydra_client::FileDetails;
use hydra_protocol::features::RELEASE;
use hydra_protocol::policy::QueryKind;
use hydra_protocol::query::FileInfo;
use hydra_protocol::rollout::NodeDetails;
use hydra_protocol::{FileName, Namespace, Status};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::{Named, Parameters, Problem, Serving, Site, WhichVersion};
use crate::node::Node;
use crate::serve::queries;

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;
/// The names that a search looks at before it lets others at the view.
const NAMES_PER_TURN: usize = 2048;
const MAX_SEARCHES: usize = 2;
const MAX_TRANSFERS_SHOWN: usize = 50;

pub(super) struct Searches(Semaphore);

impl Default for Searches {
    fn default() -> Self {
        Self(Semaphore::new(MAX_SEARCHES))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WhichFiles {
    prefix: Option<Namespace>,
    search: Option<String>,
    after: Option<FileName>,
    limit: Option<usize>,
}

#[derive(Serialize)]
pub(super) struct Page<T = FileInfo> {
    files: Vec<T>,
    /// The `after` of the next page, if there is one.
    next: Option<FileName>,
}

pub(super) async fn files(
    State(site): State<Arc<Site>>,
    Serving(node): Serving,
    Parameters(WhichFiles { prefix, search, mut after, limit }): Parameters<WhichFiles>,
) -> Result<Json<Page>, Problem> {
    let prefix = prefix.unwrap_or_else(Namespace::root);
    queries::allow(&node, if prefix == Namespace::root() { QueryKind::Files } else { QueryKind::Prefix })?;
    let limit = limit.unwrap_or(DEFAULT_PAGE);
    if !(1..=MAX_PAGE).contains(&limit) {
        return Err(Status::BadRequest.because(format_args!("limit must be from 1 to {MAX_PAGE}")).into());
    }
    let words: Vec<_> = search.unwrap_or_default().split_whitespace().map(str::to_lowercase).collect();
    let _turn = if words.is_empty() { None } else { site.searches.0.acquire().await.ok() };
    let mut page = Page { files: Vec::new(), next: None };
    while let Some(reached) = page.extend(&node, &prefix, after.as_ref(), &words, limit) {
        after = Some(reached);
        tokio::task::yield_now().await;
    }
    Ok(Json(Page { files: queries::describe(&node, page.files).await?, next: page.next }))
}

impl Page<queries::Listed> {
    /// Adds the files whose names hold every word. Returns where to go on, unless the page is complete.
    fn extend(
        &mut self,
        node: &Node,
        prefix: &Namespace,
        after: Option<&FileName>,
        words: &[String],
        limit: usize,
    ) -> Option<FileName> {
        let (roll, core) = (node.roll(), node.core());
        for ((name, version), count) in core.view().list(prefix, after).zip(1..) {
            let lower = name.as_str().to_lowercase();
            if words.iter().all(|word| lower.contains(word)) {
                if self.files.len() == limit {
                    self.next = self.files.last().map(|last| last.file.name.clone());
                    return None;
                }
                self.files.push(queries::Listed::new(&roll, name, &version));
            }
            if count == NAMES_PER_TURN {
                return Some(name.clone());
            }
        }
        None
    }
}

pub(super) async fn file(
    Serving(node): Serving,
    Named(name): Named,
    Parameters(WhichVersion { version }): Parameters<WhichVersion>,
) -> Result<Json<FileDetails>, Problem> {
    queries::allow(&node, QueryKind::File)?;
    Ok(Json(queries::report(&node, &name, version).await?.into()))
}

pub(super) async fn nodes(
    State(site): State<Arc<Site>>,
    Serving(node): Serving,
) -> Result<Json<Vec<NodeDetails>>, Problem> {
    queries::allow(&node, QueryKind::Nodes)?;
    Ok(Json(site.surveys.latest(&node).await.status.nodes.iter().map(|seat| seat.details.clone()).collect()))
}

pub(super) async fn summary(State(site): State<Arc<Site>>, Serving(node): Serving) -> Json<Value> {
    let survey = site.surveys.latest(&node).await;
    // Transfers would give away the names that the policy keeps unlisted.
    let shows_names = queries::allow(&node, QueryKind::Files).is_ok();
    let shows_nodes = queries::allow(&node, QueryKind::Nodes).is_ok();
    let mut transfers = node.services.activity.reports();
    transfers.truncate(MAX_TRANSFERS_SHOWN);
    Json(json!({
        "prefix": node.names(),
        "node": node.me().node,
        "release": RELEASE,
        "features": shows_nodes.then_some(&survey.status.features),
        "copies": node.trust().policy().copies,
        "files": survey.status.files,
        "files_short": survey.status.files_short,
        "files_unavailable": survey.status.files_unavailable,
        "copying": shows_names.then_some(&survey.copying),
        "transfers": shows_names.then_some(transfers),
    }))
}

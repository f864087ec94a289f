//! The queries as JSON, in the shapes that `hydra query --json` prints.

use axum::Json;
use axum::http::Uri;
use hydra_client::FileDetails;
use hydra_protocol::features::RELEASE;
use hydra_protocol::policy::QueryKind;
use hydra_protocol::query::{FileInfo, Listing};
use hydra_protocol::rollout::NodeDetails;
use hydra_protocol::{FileName, Namespace, Refusal, Status};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::folder::{self, Found, Position};
use super::place::Place;
use super::{Named, Parameters, Problem, Serving, WhichVersion};

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;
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
pub(super) struct Page {
    files: Vec<FileInfo>,
    /// The `after` of the next page, if there is one.
    next: Option<FileName>,
}

pub(super) async fn files(
    Serving(site): Serving,
    Parameters(WhichFiles { prefix, search, after, limit }): Parameters<WhichFiles>,
) -> Result<Json<Page>, Problem> {
    let prefix = prefix.unwrap_or_else(Namespace::root);
    site.queries.allow(if prefix == Namespace::root() { QueryKind::Files } else { QueryKind::Prefix })?;
    let limit = page_size(limit)?;
    let words: Vec<_> = search.unwrap_or_default().split_whitespace().map(str::to_lowercase).collect();
    let _permit = if words.is_empty() { None } else { site.searches.0.acquire().await.ok() };
    let has_every_word = |name: &FileName| {
        let lower = name.as_str().to_lowercase();
        words.iter().all(|word| lower.contains(word))
    };
    let Listing { files, more } = site.queries.search(&prefix, after, limit, has_every_word).await?;
    let next = files.last().filter(|_| more).map(|last| last.name.clone());
    Ok(Json(Page { files, next }))
}

fn page_size(limit: Option<usize>) -> Result<usize, Refusal> {
    match limit.unwrap_or(DEFAULT_PAGE) {
        limit @ 1..=MAX_PAGE => Ok(limit),
        _ => Err(Status::BadRequest.because(format_args!("limit must be from 1 to {MAX_PAGE}"))),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WhichEntries {
    version: Option<u64>,
    from: Option<String>,
    limit: Option<usize>,
}

pub(super) async fn folder(
    Serving(site): Serving,
    Parameters(WhichEntries { version, from, limit }): Parameters<WhichEntries>,
    uri: Uri,
) -> Result<Json<Value>, Problem> {
    let place = Place { ends_with_slash: true, ..Place::under("/api/v1/folders", &uri, version) };
    let (from, limit) = (Position::parse(from.as_deref())?, page_size(limit)?);
    match folder::find(&site, &place).await? {
        Found::Folder(folder) => Ok(Json(folder::json_page(&folder, from, limit).await?)),
        Found::File(_) => Err(Status::NotFound.because("it is a file, and not a folder").into()),
    }
}

pub(super) async fn file(
    Serving(site): Serving,
    Named(name): Named,
    Parameters(WhichVersion { version }): Parameters<WhichVersion>,
) -> Result<Json<FileDetails>, Problem> {
    site.queries.allow(QueryKind::File)?;
    let report = site.queries.report(&name, version).await?;
    let mut details = FileDetails::from(report.base);
    details.spread = report.added.spread;
    Ok(Json(details))
}

pub(super) async fn nodes(Serving(site): Serving) -> Result<Json<Vec<NodeDetails>>, Problem> {
    site.queries.allow(QueryKind::Nodes)?;
    Ok(Json(site.surveys.latest().await.status.nodes.iter().map(|node| node.details.clone()).collect()))
}

pub(super) async fn summary(Serving(site): Serving) -> Json<Value> {
    let survey = site.surveys.latest().await;
    // Transfers would give away the names that the policy keeps unlisted.
    let shows_names = site.queries.allow(QueryKind::Files).is_ok();
    let shows_nodes = site.queries.allow(QueryKind::Nodes).is_ok();
    let mut transfers = site.activity.reports();
    transfers.truncate(MAX_TRANSFERS_SHOWN);
    Json(json!({
        "prefix": site.credentials.names(),
        "node": site.store.holder().node,
        "release": RELEASE,
        "features": shows_nodes.then_some(&survey.status.features),
        "copies": site.credentials.trust().policy().copies,
        "files": survey.status.files,
        "files_short": survey.status.files_short,
        "files_unavailable": survey.status.files_unavailable,
        "extents": survey.status.extents,
        "extents_short": survey.status.extents_short,
        "copying": shows_names.then_some(&survey.copying),
        "transfers": shows_names.then_some(transfers),
    }))
}

//! `GET` and `HEAD` of `/files/<name>`: a file's bytes, or a folder as an index page or as JSON.

mod asker;
mod conditions;
mod content;
mod either;
mod markup;
mod page;
mod range;

use std::sync::Arc;

use axum::Json;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use hydra_protocol::{Refusal, Status};

use self::asker::{Asker, Format};
pub(super) use self::page::Pages;
use super::folder::{self, Folder, Found, Position};
use super::place::Place;
use super::{Parameters, Problem, Serving, Site};

const JSON_PAGE_ENTRIES: usize = 1000;

#[derive(serde::Deserialize)]
pub(super) struct Which {
    version: Option<u64>,
    from: Option<String>,
    /// Only the last link of a page that broke off has this parameter.
    #[serde(rename = "listing-is-incomplete")]
    incomplete: Option<String>,
}

pub(super) async fn current(
    Serving(site): Serving,
    Parameters(which): Parameters<Which>,
    request: Parts,
) -> Result<Response, Problem> {
    Ok(answer(site, Place::under("/files", &request.uri, which.version), which, request).await?)
}

/// The same with the version in the path, for tools that drop a parameter or make it a part of a file's name.
pub(super) async fn in_version(
    Serving(site): Serving,
    Parameters(which): Parameters<Which>,
    request: Parts,
) -> Result<Response, Problem> {
    let place = Place::with_version_under("/api/v1/versions", &request.uri)?;
    if which.version.is_some_and(|version| Some(version) != place.version) {
        return Err(Status::BadRequest.because("the path and the parameter name different versions").into());
    }
    Ok(answer(site, place, which, request).await?)
}

async fn answer(site: Arc<Site>, place: Place, which: Which, request: Parts) -> Result<Response, Refusal> {
    if which.incomplete.is_some() {
        return Err(
            Status::NodeDisconnect.because("the folder's page broke off, so files are missing; ask again")
        );
    }
    match folder::find(&site, &place).await? {
        Found::File(file) => content::answer(&site, &place, file, &request).await,
        Found::Folder(folder) => {
            let response =
                answer_for_folder(&site, folder, which.from, &request).await.map_err(Problem::from);
            Ok(([(header::VARY, asker::VARY)], response).into_response())
        }
    }
}

async fn answer_for_folder(
    site: &Site,
    folder: Folder,
    from: Option<String>,
    request: &Parts,
) -> Result<Response, Refusal> {
    let asker = Asker::of(&request.headers);
    let format = if from.is_some() { Format::Json } else { asker.format() };
    let (has_slash, is_directory) = (folder.place.ends_with_slash, folder.directory().is_some());
    // Release 0.1.0 listed no prefix, so no script expects JSON there.
    let may_want_either = asker.may_want_either() && is_directory;
    match format {
        Format::Page if !has_slash && !may_want_either => {
            return Ok((StatusCode::FOUND, [(header::LOCATION, with_slash(request))]).into_response());
        }
        // A script that downloads a file must not be given a listing in its place.
        Format::Json if !has_slash && !is_directory && asker.named.is_none() && from.is_none() => {
            let reason =
                "no file has that name, but it is a prefix of other names; end the URL with / to list them";
            return Err(Status::NotFound.because(reason));
        }
        _ => {}
    }
    if let Some(status) = conditions::unmet_by_folder(&request.headers) {
        return Ok(status.into_response());
    }
    if format == Format::Page && !may_want_either {
        return site.pages.start(folder, asker, request).await;
    }
    let from = Position::parse(from.as_deref())?;
    let listing = folder::json_page(&folder.clone().only_the_directory(), from, JSON_PAGE_ENTRIES).await?;
    let page = match format {
        Format::Json => return Ok(Json(listing).into_response()),
        Format::Page if has_slash => site.pages.start(folder, asker, request).await?.into_body(),
        Format::Page => format!("<a href='{}'></a>", markup::escape(&with_slash(request))).into(),
    };
    Ok(either::json_with_page(&listing, page))
}

/// The request's own URL with a slash at the end of its path. It is relative, so that it holds behind a proxy.
fn with_slash(request: &Parts) -> String {
    let base = request.uri.path().rsplit('/').next().unwrap_or_default();
    let query = request.uri.query().map(|query| format!("?{query}"));
    format!("./{base}/{}", query.unwrap_or_default())
}

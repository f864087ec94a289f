//! Queries: files, nodes and health.

use futures_util::{Stream, TryStreamExt, stream};
use hydra_protocol::extent::{ExtentPage, ReportAdditions, Spread};
use hydra_protocol::health::{Health, HealthReport};
use hydra_protocol::manifest::Manifest;
use hydra_protocol::names::Service;
use hydra_protocol::query::{FileInfo, FileReport, Listing, NodeInfo, NodeList, Query, Report, VersionInfo};
use hydra_protocol::trust::{Verified, When};
use hydra_protocol::{Extended, FileName, Namespace, NodeName, Status};
use serde::Serialize;

use crate::client::{FullQuery, REQUEST_TIMEOUT};
use crate::{Client, Error};

pub(crate) type FullReport = Extended<FileReport, ReportAdditions>;

/// All that is known about one version of a file.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FileDetails {
    /// What a listing shows.
    #[serde(flatten)]
    pub file: FileInfo,
    /// When the version was published, in RFC 3339.
    pub created: String,
    /// A media type such as `text/csv`.
    #[serde(skip)]
    pub media_type: Option<String>,
    /// The publisher's one-line description.
    #[serde(skip)]
    pub subject: Option<String>,
    /// The file from which this one was derived.
    #[serde(skip)]
    pub parent: Option<FileName>,
    /// The nodes that hold the version but are not answering.
    pub silent_holders: Vec<NodeName>,
    /// The file's versions, the current one first.
    pub versions: Vec<VersionInfo>,
    /// Where the version's extents are, if it is spread over the nodes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spread: Option<Spread>,
}

impl From<FileReport> for FileDetails {
    fn from(report: FileReport) -> Self {
        let Manifest { created, media_type, subject, parent, .. } = report.manifest.body().clone();
        let (file, FileReport { silent_holders, versions, .. }) = (report.info(), report);
        Self {
            file,
            created: created.to_string(),
            media_type,
            subject,
            parent,
            silent_holders,
            versions,
            spread: None,
        }
    }
}

impl Client {
    /// Every node that the nearest node knows.
    pub async fn nodes(&self) -> Result<Vec<NodeInfo>, Error> {
        Ok(self.ask::<NodeList>(Service::Nodes, Query::default()).await?.nodes)
    }

    /// How safe the data is and what the background jobs are doing, as `node` or the nearest node sees it. A
    /// node that may lack part of the view lists that among its problems, and its counts may then be wrong.
    pub async fn health(&self, node: Option<&NodeName>) -> Result<Health, Error> {
        Ok(self.health_report(node).await?.base.base)
    }

    /// Like [`Self::health`], with the state of the node's view and with its release.
    pub async fn health_report(&self, node: Option<&NodeName>) -> Result<HealthReport, Error> {
        let report: HealthReport = match node {
            // The timeout is short, so that a node that has just died does not delay the reports of the
            // others.
            Some(_) => {
                self.ask_node(node.cloned(), Service::Status, Query::default(), REQUEST_TIMEOUT / 5).await?
            }
            None => self.ask(Service::Status, Query::default()).await?,
        };
        Ok(HealthReport { added: report.added.or_first_release(), ..report })
    }

    /// The current version of every file, or of those under `prefix`, in the order of their names.
    /// Pages are fetched as the stream is read.
    pub fn files(&self, prefix: Option<Namespace>) -> impl Stream<Item = Result<FileInfo, Error>> {
        let service = prefix.map_or(Service::Files, Service::Prefix);
        let pages = stream::try_unfold(Some(Query::default()), move |query| {
            let service = service.clone();
            async move {
                let Some(query) = query else { return Ok::<_, Error>(None) };
                let Listing { files, more } = self.ask(service, query.clone()).await?;
                let after = files.last().map(|file| file.name.clone());
                let next = (more && after > query.after).then(|| Query { after, ..Query::default() });
                Ok(Some((stream::iter(files.into_iter().map(Ok)), next)))
            }
        });
        pages.try_flatten()
    }

    /// One version of a file: the current one unless `version` names another.
    /// An unknown name or version is refused with [`Status::NotFound`].
    pub async fn file(&self, name: &FileName, version: Option<u64>) -> Result<FileDetails, Error> {
        let (report, _) = self.report(Service::File(name.clone()), name, version).await?;
        Ok(FileDetails { spread: report.added.spread, ..report.base.into() })
    }

    /// Like [`Self::file`], but uses the lookup service, which the policy cannot turn off.
    pub(crate) async fn look_up(
        &self,
        name: &FileName,
        version: Option<u64>,
    ) -> Result<(FileReport, Verified<Manifest>), Error> {
        self.look_up_fully(name, version).await.map(|(report, manifest)| (report.base, manifest))
    }

    /// Like [`Self::look_up`], with what a reader of a spread version needs.
    pub(crate) async fn look_up_fully(
        &self,
        name: &FileName,
        version: Option<u64>,
    ) -> Result<(FullReport, Verified<Manifest>), Error> {
        self.report(Service::Lookup(name.clone()), name, version).await
    }

    /// The holders of a spread version's extents, from the one that has the byte at `offset`.
    pub(crate) async fn extents_from(
        &self,
        name: &FileName,
        version: u64,
        offset: u64,
    ) -> Result<ExtentPage, Error> {
        let mut query = query_for(Some(version));
        (query.added.report, query.added.from_offset) = (Some(Report::Extents), Some(offset));
        self.ask_for(Service::Lookup(name.clone()), query).await
    }

    /// The current version of a file, if there is one.
    pub(crate) async fn current(&self, name: &FileName) -> Result<Option<FileReport>, Error> {
        match self.look_up(name, None).await {
            Err(unknown) if unknown.is_not_found() => Ok(None),
            found => Ok(Some(found?.0)),
        }
    }

    pub(crate) async fn report(
        &self,
        service: Service,
        name: &FileName,
        version: Option<u64>,
    ) -> Result<(FullReport, Verified<Manifest>), Error> {
        let report: FullReport = self.ask_for(service, query_for(version)).await?;
        if report.base.policy_version > self.trust().policy().version {
            self.refresh_policy().await?;
        }
        let manifest =
            self.trust().manifest(report.base.manifest.clone(), When::Ever).map_err(Error::Untrusted)?;
        if manifest.name != *name || version.is_some_and(|version| version != manifest.version) {
            return Err(Error::Untrusted(
                Status::BadName.because("the manifest is that of another file or version"),
            ));
        }
        Ok((report, manifest))
    }
}

fn query_for(version: Option<u64>) -> FullQuery {
    let mut query = FullQuery::default();
    (query.base.version, query.added.knows_extents) = (version, true);
    query
}

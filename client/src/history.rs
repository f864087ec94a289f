//! Listing all the versions of a name, even if there are more than one report holds.

use hydra_protocol::names::Service;
use hydra_protocol::query::{FileReport, MAX_REPORTED_VERSIONS, Query, VersionInfo};
use hydra_protocol::{FileName, Status};

use crate::{Client, Error};

/// The versions of a name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct History {
    /// The versions, with the current one first.
    pub versions: Vec<VersionInfo>,
    /// False if there may be older ones. A node of release 0.1.0 lists only the newest [`MAX_REPORTED_VERSIONS`].
    pub is_whole: bool,
}

impl Client {
    /// Lists a name's versions, however many there are. Like [`Self::file`], it does not count as a read.
    pub async fn history(&self, name: &FileName) -> Result<History, Error> {
        self.history_from(Service::File(name.clone()), self.file(name, None).await?.versions).await
    }

    /// All versions of the name that `report` describes. It works whichever queries the policy turns off.
    pub(crate) async fn history_of(&self, report: &FileReport) -> Result<History, Error> {
        self.history_from(Service::Lookup(report.manifest.body().name.clone()), report.versions.clone()).await
    }

    /// Extends `versions`, the list from a first report, with the older versions. If the list is full, a
    /// query for its last version returns the versions that follow that one.
    pub(crate) async fn history_from(
        &self,
        service: Service,
        mut versions: Vec<VersionInfo>,
    ) -> Result<History, Error> {
        let mut is_full = versions.len() >= MAX_REPORTED_VERSIONS;
        while is_full && let Some(last) = versions.last().cloned() {
            let query = Query { version: Some(last.version), ..Query::default() };
            let page = self.ask::<FileReport>(service.clone(), query).await?.versions;
            is_full = page.len() >= MAX_REPORTED_VERSIONS;
            let older = page.iter().position(|info| info.id == last.id).map(|place| &page[place + 1..]);
            match older.filter(|older| !(is_full && older.is_empty())) {
                Some(older) => versions.extend_from_slice(older),
                None => return Ok(History { versions, is_whole: false }),
            }
        }
        Ok(History { versions, is_whole: !is_full })
    }
}

pub(crate) fn older_are_unlisted() -> Error {
    Error::Refused(Status::ResourceLimit.because(format_args!(
        "the node lists only the newest {MAX_REPORTED_VERSIONS} versions, and there may be older ones; \
         use an upgraded node"
    )))
}

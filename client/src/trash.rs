//! Listing the trash.

use futures_util::{Stream, TryFutureExt, TryStreamExt, stream};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::names::Service;
use hydra_protocol::query::Report;
use hydra_protocol::trash::{TrashPage, TrashedVersion};
use hydra_protocol::{FileName, Namespace};

use crate::client::FullQuery;
use crate::{Client, Error};

impl Client {
    /// The deleted versions under `prefix` that can still be brought back, in the order of their names. Pages are
    /// fetched as the stream is read.
    pub fn trash(&self, prefix: Namespace) -> impl Stream<Item = Result<TrashedVersion, Error>> {
        let listed = self.refresh_policy().map_ok(move |()| self.list_trash(Service::Prefix(prefix)));
        listed.try_flatten_stream().try_filter(|trashed| std::future::ready(!trashed.is_back))
    }

    /// The trash of exactly `name`. It works whichever queries the policy turns off.
    pub(crate) async fn trash_of(&self, name: &FileName) -> Result<Vec<TrashedVersion>, Error> {
        self.list_trash(Service::Lookup(name.clone())).try_collect().await
    }

    fn list_trash(&self, service: Service) -> impl Stream<Item = Result<TrashedVersion, Error>> {
        // Unless the trash has been on at some time, the nodes may be of a release that cannot be asked.
        let first = self.trust().additions().trash_for.map(|_| None);
        let pages = stream::try_unfold(first, move |after: Option<Option<VersionKey>>| {
            let service = service.clone();
            async move {
                let Some(after) = after else { return Ok::<_, Error>(None) };
                let mut query = FullQuery::default();
                (query.added.report, query.added.after_version) = (Some(Report::Trash), after.clone());
                let page: TrashPage = self.ask_for(service, query).await?;
                let next = Some(page.next).filter(|next| *next > after);
                Ok(Some((stream::iter(page.versions.into_iter().map(Ok)), next)))
            }
        });
        pages.try_flatten()
    }
}

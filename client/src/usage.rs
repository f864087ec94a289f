//! How much is stored under a prefix.

use futures_util::{Stream, TryStreamExt, stream};
use hydra_protocol::names::Service;
use hydra_protocol::query::{Listing, Report};
use hydra_protocol::usage::{NameUsage, Usage, UsageAnswer, UsagePage};
use hydra_protocol::{FileName, Namespace};

use crate::client::FullQuery;
use crate::history::older_are_unlisted;
use crate::{Client, Error};

impl Client {
    /// What is stored under `prefix` and under each name below it, trash included, in the order of the names. Pages are
    /// fetched as the stream is read. The quotas are in the [policy](Self::trust).
    pub fn usage(&self, prefix: Namespace) -> impl Stream<Item = Result<NameUsage, Error>> {
        let pages = stream::try_unfold(Some(None), move |after: Option<Option<FileName>>| {
            let service = Service::Prefix(prefix.clone());
            async move {
                let Some(after) = after else { return Ok::<_, Error>(None) };
                let page = self.usage_page(service, after.clone()).await?;
                let next = Some(page.next).filter(|next| *next > after);
                Ok(Some((stream::iter(page.names.into_iter().map(Ok)), next)))
            }
        });
        pages.try_flatten()
    }

    async fn usage_page(&self, service: Service, after: Option<FileName>) -> Result<UsagePage, Error> {
        let mut query = FullQuery::default();
        (query.base.after, query.added.report) = (after, Some(Report::Usage));
        match self.ask_for::<UsageAnswer>(service.clone(), query.clone()).await?.page {
            Some(page) => Ok(page),
            None => self.add_up(self.ask(service, query.base).await?).await,
        }
    }

    /// A node of release 0.1.0 adds nothing up, so each name's versions are asked for.
    async fn add_up(&self, Listing { files, more }: Listing) -> Result<UsagePage, Error> {
        let mut page = UsagePage::default();
        page.next = files.last().filter(|_| more).map(|last| last.name.clone());
        for file in files {
            let history = match self.history(&file.name).await {
                Err(deleted) if deleted.is_not_found() => continue,
                history => {
                    Some(history?).filter(|history| history.is_whole).ok_or_else(older_are_unlisted)?
                }
            };
            let mut usage = Usage::default();
            (usage.names, usage.versions) = (1, history.versions.len() as u64);
            usage.bytes = history.versions.iter().fold(0, |sum, info| sum.saturating_add(info.size));
            usage.current_bytes = history.versions.first().map_or(0, |current| current.size);
            let newest = history.versions.iter().map(|info| info.version).max().unwrap_or(0);
            page.names.push(NameUsage { name: file.name, usage, newest });
        }
        Ok(page)
    }
}

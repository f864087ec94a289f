//! Opening the upload of a copy. The extents of a spread version are first copied one by one, each on its own holders.

use futures_util::{Stream, TryStreamExt, stream};
use hydra_protocol::Status;
use hydra_protocol::chunk::ChunkId;
use hydra_protocol::command::Insert;
use hydra_protocol::copy::{InsertAdditions, Source};
use hydra_protocol::extent::{ExtentList, ExtentListRequest, FinishedExtent, SpreadId};
use hydra_protocol::manifest::{Manifest, Role};
use hydra_protocol::names::AddedVerb;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::When;

use super::spread::{MAX_OPEN_EXTENTS, NewSpread};
use super::upload::Upload;
use crate::client::REQUEST_TIMEOUT;
use crate::{Client, Error};

/// An extent of the source, after its offset.
type Listed = (u64, FinishedExtent);

impl Client {
    /// Opens an upload that has the content of the stored version `original`, and so needs no offers.
    pub(super) async fn open_copy(
        &self,
        insert: Insert,
        original: &Signed<Manifest>,
        source: Source,
    ) -> Result<Upload<'_>, Error> {
        let mut added = InsertAdditions::default();
        added.copy_of = Some(source);
        let Role::Spread(id) = original.role() else { return Upload::open_with(self, insert, added).await };
        let (version, added) = (&NewSpread::new(self, insert), &added);
        let copy = |(start, extent): Listed| async move {
            let upload =
                version.open_extent(start, extent.first_chunk, extent.root.span, added.clone()).await?;
            version.commit_extent(&upload, start, extent).await
        };
        version
            .keep_during(self.extents_of(original, id).try_for_each_concurrent(MAX_OPEN_EXTENTS, copy))
            .await?;
        version.open_version(original.body().size, added.clone()).await
    }

    fn extents_of(
        &self,
        version: &Signed<Manifest>,
        id: SpreadId,
    ) -> impl Stream<Item = Result<Listed, Error>> {
        let next_page = move |from: u64| async move {
            if from >= version.body().size {
                return Ok::<_, Error>(None);
            }
            let page = self.list_extents(version, id, from).await?;
            let end = page.last().map(|(start, extent)| start + extent.root.span).ok_or_else(|| {
                Error::Refused(Status::NodeDisconnect.because(format_args!(
                    "the node knows no extent of the source at offset {from}; see \"hydra query file\""
                )))
            })?;
            Ok(Some((stream::iter(page.into_iter().map(Ok)), end)))
        };
        stream::try_unfold(0, next_page).try_flatten()
    }

    /// The consecutive extents that begin at `from`, as far as one reply has them.
    async fn list_extents(
        &self,
        version: &Signed<Manifest>,
        id: SpreadId,
        from: u64,
    ) -> Result<Vec<Listed>, Error> {
        let request = ExtentListRequest::new(version.key(), from);
        let list: ExtentList =
            self.command(None, AddedVerb::ListExtents, &request, REQUEST_TIMEOUT).await?.body;
        let (mut extents, mut start) = (Vec::new(), from);
        for signed in list.manifests {
            let extent = self.trust().version_or_extent(signed, When::Ever).map_err(Error::Untrusted)?;
            let is_next = extent.signed().role() == Role::Extent { spread: id, start }
                && extent.name == version.body().name
                && extent.signed().certificate().identity() == version.certificate().identity();
            if !is_next {
                break;
            }
            extents.push((
                start,
                FinishedExtent { root: extent.root_entry(), first_chunk: ChunkId(extent.sha256.0) },
            ));
            start += extent.size;
        }
        Ok(extents)
    }
}

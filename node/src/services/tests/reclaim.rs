//! The catalogue tells the store which copies come and go.

use hydra_protocol::catalogue::VersionEntry;

use super::fixture::*;
use crate::saved::RestartPoint;
use crate::store::Needs;

/// It lists no version, so the store knows only what the catalogue has reported.
struct Silent;

impl Needs for Silent {
    fn entries(&self) -> impl Iterator<Item = (VersionEntry, bool)> {
        std::iter::empty()
    }

    fn kept(&self) -> Option<RestartPoint> {
        None
    }
}

#[tokio::test(start_paused = true)]
async fn stored_copy_stays_and_deleted_one_goes_without_a_scan_of_the_view() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let (store, kept, deleted) = (a.disk.store(), File::new("/lab/f"), File::new("/lab/g"));
    let has_versions_after_a_pass = || {
        store.reclaim_changes(&Silent, false).unwrap();
        [&kept, &deleted].map(|file| store.has_version(file.key.id).unwrap())
    };
    assert_eq!(has_versions_after_a_pass(), [false, false]);
    a.hold(&kept).await;
    a.hold(&deleted).await;
    assert_eq!(has_versions_after_a_pass(), [true, true]);
    a.delete_as(&ALICE, &deletion(&ALICE, &[&deleted])).await.unwrap();
    assert_eq!(has_versions_after_a_pass(), [true, false]);
}

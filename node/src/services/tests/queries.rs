//! Questions about files, and the log of their use.

use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::group::Record;
use hydra_protocol::policy::{Policy, QueryKind};
use hydra_protocol::query::{Listing, Query};
use hydra_protocol::{FileName, Namespace, Status};

use super::fixture::*;

fn names(listing: &Listing) -> (Vec<&str>, bool) {
    (listing.files.iter().map(|file| file.name.as_str()).collect(), listing.more)
}

async fn node_with(names: &[&str]) -> Node {
    let [node] = Cluster::start(["a.x"]).await.nodes;
    for name in names {
        node.hold(&File::new(name)).await;
    }
    node
}

#[tokio::test(start_paused = true)]
async fn pages_list_each_file_under_the_prefix_once_and_in_order() {
    let a = node_with(&["/lab/x/3", "/lab/x/1", "/lab/xy", "/lab/x/4", "/lab/w", "/lab/x/2"]).await;
    a.hold(&File::version("/lab/x/2", 2)).await;
    let page = async |after: Option<&str>| {
        let query =
            Query { after: after.map(|name| name.parse().unwrap()), limit: Some(2), ..Query::default() };
        // It is read as a client of the first release reads it.
        Listing::decode_value(a.queries.list(&"/lab/x".parse().unwrap(), &query).await.unwrap().to_value())
            .unwrap()
    };
    let first = page(None).await;
    assert_eq!(names(&first), (vec!["/lab/x/1", "/lab/x/2"], true));
    assert_eq!(first.files[1].version, 2);
    assert_eq!(names(&page(Some("/lab/x/2")).await), (vec!["/lab/x/3", "/lab/x/4"], false));
}

#[tokio::test(start_paused = true)]
async fn search_looks_past_the_names_that_do_not_match() {
    let a = node_with(&["/lab/1.txt", "/lab/2.txt", "/lab/3.csv", "/lab/4.txt", "/lab/5.csv"]).await;
    let (root, is_csv) = (Namespace::root(), |name: &FileName| name.as_str().ends_with(".csv"));
    let first = a.queries.search(&root, None, 1, is_csv).await.unwrap();
    assert_eq!(names(&first), (vec!["/lab/3.csv"], true));
    let second = a.queries.search(&root, Some(first.files[0].name.clone()), 1, is_csv).await.unwrap();
    assert_eq!(names(&second), (vec!["/lab/5.csv"], false));
}

#[tokio::test(start_paused = true)]
async fn report_gives_the_wanted_version_and_the_history_with_its_conflicts() {
    let a = node_with(&[]).await;
    let rival = File::with("/lab/f", &BOB, |manifest| (manifest.generation, manifest.version) = (2, 3));
    let files = [File::version("/lab/f", 1), File::version("/lab/f", 2), rival, File::version("/lab/f", 4)];
    for file in &files {
        a.hold(file).await;
    }
    let name = &files[0].key.name;
    let current = a.queries.report(name, None).await.unwrap().base;
    assert_eq!(current.manifest, files[3].manifest);
    let conflicts: Vec<_> = current.versions.iter().map(|version| version.conflict).collect();
    assert_eq!(conflicts, [false, false, true, false]);
    assert_eq!((current.versions[0].version, current.versions[3].version), (4, 1));

    assert_eq!(a.queries.report(name, Some(1)).await.unwrap().base.manifest, files[0].manifest);
    assert_eq!(status(a.queries.report(name, Some(5)).await), Status::NotFound);
}

#[tokio::test(start_paused = true)]
async fn report_tells_live_holders_from_silent_ones() {
    let cluster = Cluster::start(["a.x", "b.x"]).await;
    let ([a, b], file) = (&cluster.nodes, File::new("/lab/f"));
    a.put(&file).await.unwrap();
    cluster.spread_logs().await;
    a.find_dead(b).await;
    let report = a.queries.report(&file.key.name, None).await.unwrap().base;
    assert_eq!((report.info().holders, report.silent_holders), (vec![a.name.clone()], vec![b.name.clone()]));
}

#[tokio::test(start_paused = true)]
async fn damaged_manifest_does_not_hide_its_file_from_a_listing() {
    let a = node_with(&[]).await;
    let file = File::with("/lab/f", &ALICE, |manifest| manifest.subject = Some("a subject".into()));
    a.hold(&file).await;
    let subjects = async || -> Vec<_> {
        let listing = a.queries.list(&Namespace::root(), &Query::default()).await.unwrap();
        listing.files.into_iter().map(|file| file.base.subject).collect()
    };
    assert_eq!(subjects().await, [Some("a subject".into())]);
    a.damage(b"a subject");
    assert_eq!(subjects().await, [None]);
}

#[tokio::test(start_paused = true)]
async fn policy_turns_off_only_the_queries_that_it_names() {
    let turn_off = |policy: &mut Policy| policy.queries_off = vec![QueryKind::Files];
    let [a] = &Cluster::start_with(["a.x"], turn_off, |_| {}).await.nodes;
    assert_eq!(status(a.queries.allow(QueryKind::Files)), Status::Unauthorized);
    assert_eq!(status(a.queries.allow(QueryKind::File)), Status::Ok);
}

#[tokio::test(start_paused = true)]
async fn lookups_are_logged_as_one_use_and_only_while_files_expire() {
    let a = node_with(&[]).await;
    let created = UnixTime::now() - DAY / 2;
    let file =
        File::with("/lab/f", &ALICE, |manifest| (manifest.created, manifest.version) = (created, created.0));
    a.hold(&file).await;
    let uses = async || {
        until_idle().await;
        a.logged().concat().iter().filter(|record| matches!(record, Record::Use(_))).count()
    };
    a.queries.look_up(&file.key.name, None, true).await.unwrap();
    assert_eq!(uses().await, 0);

    let expiring =
        Policy { version: 2, expire_unused_after: Some(DAY), expiry_since: Some(created), ..policy() };
    a.adopt(&sign_policy(expiring)).await;
    a.queries.report(&file.key.name, None).await.unwrap();
    assert_eq!(uses().await, 0);
    for _ in 0..2 {
        a.queries.look_up(&file.key.name, None, true).await.unwrap();
        assert_eq!(uses().await, 1);
    }
}

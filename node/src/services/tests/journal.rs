//! Writing a node's own log.

use std::time::Duration;

use futures_util::future::join_all;
use hydra_ndn::time::UnixTime;
use hydra_protocol::Status;
use hydra_protocol::group::{Insertion, MAX_RECORDS, Record};
use tokio::time::sleep;

use super::fixture::*;
use crate::services::journal::Journal;

fn record(number: usize) -> Record {
    Record::Rebalanced(UnixTime(number as u64))
}

#[tokio::test(start_paused = true)]
async fn records_that_arrive_together_share_one_message() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let positions = join_all((0..3).map(|number| a.journal.publish(vec![record(number)]))).await;
    assert_eq!(positions, vec![Ok(a.log_end()); 3]);
    a.journal.publish(vec![record(3)]).await.unwrap();
    assert_eq!(a.logged(), [vec![record(0), record(1), record(2)], vec![record(3)]]);
}

#[tokio::test(start_paused = true)]
async fn burst_is_split_into_messages_within_the_limit_and_loses_no_record() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let records: Vec<_> = (0..MAX_RECORDS + 2).map(record).collect();
    join_all(records.chunks(2).map(|pair| a.journal.publish(pair.to_vec()))).await;
    assert_eq!(a.logged(), records.chunks(MAX_RECORDS).collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn record_is_synced_and_applied_when_its_caller_is_answered() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let file = File::new("/lab/f");
    let insertion = Insertion { manifest: file.manifest.clone(), placed: Vec::new() };
    a.journal.publish(vec![Record::Insert(insertion)]).await.unwrap();
    assert!(a.has_synced(&file) && a.lists(&file));
}

#[tokio::test(start_paused = true)]
async fn caller_is_refused_once_the_writer_has_stopped() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let (journal, writer) = Journal::new(a.credentials.clone(), a.decisions.clone(), a.disk.clone());
    drop(writer);
    assert_eq!(status(journal.publish(vec![record(0)]).await), Status::NodeDisconnect);
}

#[tokio::test(start_paused = true)]
async fn record_waits_a_moment_for_expected_ones_and_a_lone_record_does_not() {
    let [a] = &Cluster::start(["a.x"]).await.nodes;
    let publish_after = async |millis, number| {
        sleep(Duration::from_millis(millis)).await;
        a.journal.publish(vec![record(number)]).await.unwrap().sequence
    };
    let alone = a.journal.expect_records();
    assert_eq!(tokio::join!(publish_after(0, 0), publish_after(2, 1)), (1, 2));

    let _four = [alone, a.journal.expect_records(), a.journal.expect_records(), a.journal.expect_records()];
    assert_eq!(tokio::join!(publish_after(0, 2), publish_after(2, 3), publish_after(50, 4)), (3, 3, 4));
}

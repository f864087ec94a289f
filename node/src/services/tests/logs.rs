//! Reading other nodes' logs, and serving them.

use hydra_ndn::tlv::Value;
use hydra_protocol::Status;
use hydra_protocol::group::{GroupMessage, Insertion, Record};
use hydra_protocol::names::Verb;
use hydra_protocol::peer::{LogPage, Position};
use hydra_protocol::signed::Signed;

use super::fixture::*;

fn insert_record(file: &File) -> Record {
    Record::Insert(Insertion { manifest: file.manifest.clone(), placed: Vec::new() })
}

fn message(author: &Node, sequence: u64, record: Record, signer: &Node) -> Signed<GroupMessage> {
    GroupMessage { author: author.decisions.me().clone(), sequence, policy_version: 1, records: vec![record] }
        .sign(&NAMES, &signer.credentials.identity())
}

/// Has the first node read the second's log from its start, and be sent `messages`. Returns how many it has applied.
async fn fetch(cluster: &Cluster<2>, messages: Vec<Signed<GroupMessage>>) -> u64 {
    let Cluster { nodes: [reader, author], wire } = cluster;
    wire.set(author, Verb::Log, Fate::Answer(LogPage { messages, compacted: false }.to_value()));
    reader.logs.fetch(Position { sequence: 1, ..author.log_end() }, author.name.clone()).await;
    reader.decisions.lock().logs().applied(author.decisions.me())
}

#[tokio::test(start_paused = true)]
async fn any_node_passes_on_a_log_that_it_has_read() {
    let [author, relay, reader] = &Cluster::start(["a.x", "b.x", "c.x"]).await.nodes;
    let files = [File::new("/lab/f"), File::new("/lab/g")];
    let start = author.hold(&files[0]).await;
    author.hold(&files[1]).await;
    relay.logs.fetch(start.clone(), author.name.clone()).await;
    reader.logs.fetch(start, relay.name.clone()).await;
    assert!(files.iter().all(|file| reader.lists(file)));
}

#[tokio::test(start_paused = true)]
async fn forged_or_misplaced_message_is_not_applied() {
    let cluster = Cluster::start(["reader.x", "author.x"]).await;
    let ([reader, author], file) = (&cluster.nodes, File::new("/lab/f"));
    let outside_the_grant = File::new("/outside/f");
    let refused = [
        message(author, 1, insert_record(&file), reader),
        message(author, 2, insert_record(&file), author),
        message(reader, 1, insert_record(&file), reader),
        message(author, 1, insert_record(&outside_the_grant), author),
    ];
    for message in refused {
        assert_eq!(fetch(&cluster, vec![message]).await, 0);
        assert!(!reader.lists(&file) && !reader.lists(&outside_the_grant));
    }
    assert_eq!(fetch(&cluster, vec![message(author, 1, insert_record(&file), author)]).await, 1);
}

#[tokio::test(start_paused = true)]
async fn message_of_a_later_release_stops_the_log_and_the_node_but_a_forged_one_does_not() {
    let cluster = Cluster::start(["reader.x", "author.x"]).await;
    let [reader, author] = &cluster.nodes;
    let (before, after) = (File::new("/lab/before"), File::new("/lab/after"));
    let unknown = || Record::Unknown(999, "new".into());
    assert_eq!(fetch(&cluster, vec![message(author, 1, unknown(), reader)]).await, 0);
    assert_eq!(status(reader.readiness.check()), Status::Ok);

    let records = (1..).zip([insert_record(&before), unknown(), insert_record(&after)]);
    let messages = records.map(|(sequence, record)| message(author, sequence, record, author)).collect();
    assert_eq!(fetch(&cluster, messages).await, 1);
    assert!(reader.lists(&before) && !reader.lists(&after));
    assert_eq!(status(reader.readiness.check()), Status::NodeDisconnect);
}

#[tokio::test(start_paused = true)]
async fn node_says_that_it_has_caught_up_only_once_it_has_read_and_synced_the_log() {
    let Cluster { nodes: [author, reader], wire } = &Cluster::start(["a.x", "b.x"]).await;
    let file = File::new("/lab/f");
    let position = author.hold(&file).await;
    wire.set(author, Verb::Log, Fate::Hold);
    assert_eq!(status(reader.logs.catch_up(&position).await), Status::NodeDisconnect);
    wire.set(author, Verb::Log, Fate::Deliver);
    assert_eq!(status(reader.logs.catch_up(&position).await), Status::Ok);
    assert!(reader.lists(&file) && reader.has_synced(&file));
}

//! Read leases.

use std::pin::pin;
use std::time::Duration;

use hydra_protocol::Status;
use hydra_protocol::names::{AddedVerb, Verb};
use hydra_protocol::peer::Position;
use tokio::time::{Instant, advance, sleep};

use super::fixture::*;
use crate::config::NodeConfig;
use crate::services::jobs::MAX_WAIT;
use crate::services::read_leases::GrantedLeases;

/// The holder is at another site, so the reader learns of its log only from the writer.
const NODES: [&str; 3] = ["writer.x", "reader.x", "holder.far"];
const MOMENT: Duration = Duration::from_millis(100);

/// Publishes a file at `holder`, and returns it once `writer` may tell the user OK.
async fn write(writer: &Node, holder: &Node, name: &str) -> File {
    let file = File::new(name);
    writer.granted_leases.make_visible(vec![holder.hold(&file).await], &[]).await;
    file
}

async fn read(reader: &Node) {
    reader.held_leases.wait_for_writes(MAX_WAIT).await.unwrap();
}

async fn time_of(work: impl Future) -> Duration {
    let began = Instant::now();
    work.await;
    began.elapsed()
}

#[tokio::test(start_paused = true)]
async fn grant_includes_earlier_writes_and_an_idle_node_costs_a_write_nothing() {
    let Cluster { nodes: [writer, reader, holder], wire } = &Cluster::start(NODES).await;
    let file = write(writer, holder, "/lab/f").await;
    assert_eq!(wire.count(reader, AddedVerb::Notify), 0);
    assert!(!reader.lists(&file));
    assert!(reader.shows(&file).await);
}

#[tokio::test(start_paused = true)]
async fn grant_includes_the_inserts_that_the_granter_holds_for_a_lost_coordinator() {
    let [holder, reader] = &Cluster::start(["holder.x", "reader.x"]).await.nodes;
    let file = File::new("/lab/f");
    holder.hold(&file).await;
    assert!(reader.shows(&file).await);
}

#[tokio::test(start_paused = true)]
async fn writer_shows_its_own_write_although_it_holds_no_copy() {
    let [writer, holder] = &Cluster::start(["writer.x", "holder.far"]).await.nodes;
    let file = write(writer, holder, "/lab/f").await;
    assert!(writer.shows(&file).await);
}

#[tokio::test(start_paused = true)]
async fn lease_holder_is_told_of_an_insert_before_the_user_hears_ok() {
    let reader_takes_no_copies = |config: &mut NodeConfig| {
        config.favor.weight = f64::from(config.name.as_str() != "reader.x");
    };
    let Cluster { nodes: [writer, reader, _], wire } =
        &Cluster::start_with(NODES, |_| {}, reader_takes_no_copies).await;
    // The reader would otherwise hear of the insert if it kept the lock on the name.
    wire.set(reader, Verb::CatchUp, Fate::Drop);
    read(reader).await;

    let file = File::new("/lab/f");
    wire.set(reader, AddedVerb::Notify, Fate::Hold);
    let mut put = pin!(writer.put(&file));
    assert!(is_pending_after(MOMENT, put.as_mut()).await);
    wire.set(reader, AddedVerb::Notify, Fate::Deliver);
    put.await.unwrap();
    assert!(reader.shows(&file).await);
    assert_eq!(wire.count(writer, AddedVerb::Lease), 1);
}

#[tokio::test(start_paused = true)]
async fn silent_lease_holder_delays_one_write_until_its_lease_ends_and_later_writes_not_at_all() {
    let Cluster { nodes: [writer, reader, holder], wire } = &Cluster::start(NODES).await;
    read(reader).await;
    wire.set(reader, AddedVerb::Notify, Fate::Drop);
    sleep(MOMENT).await;
    assert_eq!(time_of(write(writer, holder, "/lab/f")).await, LEASE_TERM - MOMENT);
    assert_eq!(time_of(write(writer, holder, "/lab/g")).await, Duration::ZERO);
    assert_eq!(writer.activity.events().lease_expiries.get(), 1);
}

#[tokio::test(start_paused = true)]
async fn lease_holder_that_refuses_to_be_told_is_waited_out() {
    let Cluster { nodes: [writer, reader, holder], wire } = &Cluster::start(NODES).await;
    read(reader).await;
    wire.set(reader, AddedVerb::Notify, Fate::Refuse);
    assert_eq!(time_of(write(writer, holder, "/lab/f")).await, LEASE_TERM);
}

#[tokio::test(start_paused = true)]
async fn paused_reader_asks_again_before_it_answers() {
    let Cluster { nodes: [writer, reader, holder], wire } = &Cluster::start(NODES).await;
    read(reader).await;
    advance(LEASE_TERM).await;
    let file = write(writer, holder, "/lab/f").await;
    assert_eq!(wire.count(reader, AddedVerb::Notify), 0);
    assert!(reader.shows(&file).await);
}

#[tokio::test(start_paused = true)]
async fn steady_reads_share_a_lease_and_do_not_wait_for_its_renewal() {
    let Cluster { nodes: [granter, reader], wire } = &Cluster::start(["granter.x", "reader.x"]).await;
    read(reader).await;
    read(reader).await;
    assert_eq!(wire.count(granter, AddedVerb::Lease), 1);

    wire.set(granter, AddedVerb::Lease, Fate::Hold);
    sleep(LEASE_TERM / 2).await;
    assert_eq!(time_of(read(reader)).await, Duration::ZERO);
    until_idle().await;
    assert_eq!(wire.count(granter, AddedVerb::Lease), 2);
}

#[tokio::test(start_paused = true)]
async fn silent_granter_delays_one_read_and_is_waited_for_again_once_it_has_answered() {
    let Cluster { nodes: [writer, reader, holder], wire } = &Cluster::start(NODES).await;
    wire.set(writer, AddedVerb::Lease, Fate::Drop);
    assert_eq!(time_of(read(reader)).await, Duration::from_millis(500));
    sleep(LEASE_TERM).await;
    assert_eq!(time_of(read(reader)).await, Duration::ZERO);

    wire.set(writer, AddedVerb::Lease, Fate::Deliver);
    sleep(LEASE_TERM).await;
    read(reader).await;
    sleep(LEASE_TERM * 2).await;
    let file = write(writer, holder, "/lab/f").await;
    wire.set(writer, AddedVerb::Lease, Fate::Hold);
    let mut reading = pin!(reader.shows(&file));
    assert!(is_pending_after(MOMENT, reading.as_mut()).await);
    wire.set(writer, AddedVerb::Lease, Fate::Deliver);
    assert!(reading.await);
}

#[tokio::test(start_paused = true)]
async fn read_is_told_to_stand_by_until_a_known_write_has_been_fetched() {
    let Cluster { nodes: [writer, reader, holder], wire } = &Cluster::start(NODES).await;
    let file = write(writer, holder, "/lab/f").await;
    wire.set(holder, Verb::Log, Fate::Hold);
    assert_eq!(status(reader.held_leases.wait_for_writes(MAX_WAIT).await), Status::StandBy);
    wire.set(holder, Verb::Log, Fate::Deliver);
    assert!(reader.shows(&file).await);
}

#[tokio::test(start_paused = true)]
async fn restarted_writer_honours_the_leases_of_its_previous_process() {
    let [writer, reader, holder] = &Cluster::start(NODES).await.nodes;
    read(reader).await;
    let restarted = GrantedLeases::new(
        writer.decisions.clone(),
        writer.peers.clone(),
        writer.held_leases.clone(),
        writer.activity.events().lease_expiries.clone(),
    );
    let file = File::new("/lab/f");
    restarted.make_visible(vec![holder.hold(&file).await], &[]).await;
    assert!(reader.shows(&file).await);
}

#[tokio::test(start_paused = true)]
async fn node_of_another_site_neither_asks_for_a_lease_nor_gets_one() {
    let Cluster { nodes: [near, far], wire } = &Cluster::start(["near.x", "far.y"]).await;
    read(far).await;
    assert_eq!(wire.count(near, AddedVerb::Lease), 0);
    assert_eq!(status(near.granted_leases.grant(&far.name)), Status::BadRequest);
    write(near, near, "/lab/f").await;
    assert_eq!(wire.count(far, AddedVerb::Notify), 0);
}

#[tokio::test(start_paused = true)]
async fn granter_that_missed_a_round_long_ago_is_waited_for_again() {
    let Cluster { nodes: [writer, reader], wire } = &Cluster::start(["writer.x", "reader.x"]).await;
    let file = File::new("/lab/f");
    wire.set(writer, AddedVerb::Lease, Fate::Refuse);
    reader.shows(&file).await;
    wire.set(writer, AddedVerb::Lease, Fate::Deliver);
    tokio::time::sleep(DAY).await;
    reader.hear_from(writer);
    writer.granted_leases.make_visible(vec![writer.hold(&file).await], &[]).await;
    wire.set(writer, AddedVerb::Lease, Fate::Hold);
    let round_trip = async {
        until_idle().await;
        wire.set(writer, AddedVerb::Lease, Fate::Deliver);
    };
    assert!(tokio::join!(reader.shows(&file), round_trip).0);
}

#[tokio::test(start_paused = true)]
async fn write_in_a_log_that_failed_earlier_holds_reads_up_until_it_is_shown() {
    let Cluster { nodes: [writer, reader], wire } = &Cluster::start(["writer.x", "reader.x"]).await;
    let earlier = writer.hold(&File::new("/lab/earlier")).await;
    wire.set(writer, Verb::Log, Fate::Refuse);
    reader.hear_from(writer);
    for _ in 0..4 {
        reader.logs.fetch(earlier.clone(), writer.name.clone()).await;
    }
    until_idle().await;
    wire.set(writer, Verb::Log, Fate::Deliver);
    let file = File::new("/lab/f");
    writer.granted_leases.make_visible(vec![writer.hold(&file).await], &[]).await;
    assert_eq!(status(reader.held_leases.wait_for_writes(MOMENT).await), Status::StandBy);
    // The core times its retries by the real clock, so the test makes the next one itself.
    reader.logs.fetch(earlier, writer.name.clone()).await;
    assert!(reader.shows(&file).await);
}

#[tokio::test(start_paused = true)]
async fn log_of_any_one_holder_shows_the_file() {
    let Cluster { nodes: [first, second, reader], wire } =
        &Cluster::start(["a.far", "b.x", "reader.x"]).await;
    let (file, placed) =
        (File::new("/lab/f"), vec![first.decisions.me().clone(), second.decisions.me().clone()]);
    let position = first.hold_among(&file, placed.clone()).await;
    second.logs.fetch(position, first.name.clone()).await;
    assert!(second.lists(&file));
    second.granted_leases.make_visible(vec![second.hold_among(&file, placed).await], &[]).await;
    wire.set(first, Verb::Log, Fate::Drop);
    assert!(reader.shows(&file).await);
}

/// Has `reader` fail to read the log of `author` for longer than an overload would explain.
async fn keep_failing_to_read(reader: &Node, author: &Node, position: &Position) {
    reader.hear_from(author);
    for _ in 0..20 {
        reader.logs.fetch(position.clone(), author.name.clone()).await;
    }
    until_idle().await;
}

#[tokio::test(start_paused = true)]
async fn one_unreadable_log_does_not_stop_reads_and_two_are_refused_with_the_reason() {
    let Cluster { nodes: [a, b, reader], wire } = &Cluster::start(["a.x", "b.x", "reader.x"]).await;
    let file = File::new("/lab/f");
    wire.set(a, Verb::Log, Fate::Refuse);
    let positions = vec![a.hold(&file).await, b.hold(&file).await];
    keep_failing_to_read(reader, a, &positions[0]).await;
    a.granted_leases.make_visible(positions, &[]).await;
    assert!(reader.shows(&file).await);

    let file = File::new("/lab/g");
    wire.set(b, Verb::Log, Fate::Refuse);
    let positions = vec![a.hold(&file).await, b.hold(&file).await];
    keep_failing_to_read(reader, b, &positions[1]).await;
    a.granted_leases.make_visible(positions, &[]).await;
    let refusal = reader.held_leases.wait_for_writes(MOMENT).await.unwrap_err();
    assert!(refusal.status == Status::NodeDisconnect && refusal.reason.contains("cannot read"), "{refusal}");
}

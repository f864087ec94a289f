//! Which face bulk data takes when a link or a node is slow, and when a direct face is late or breaks.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Child;
use std::time::Duration;

use hydra_ndn::Interest;
use hydra_ndn::tlv::{Bytes, Value};
use hydra_protocol::names::Service;
use hydra_protocol::query::{Contact, Query};
use rustix::process::Signal;

use super::address_of;
use crate::rig::*;

const NAME: &str = "/lab/a";
/// More than a transfer's commands and probes take, and far less than any of the files.
const COMMAND_BYTES: usize = MIB / 4;

pub fn register(suite: &mut Suite) {
    suite.in_every_setup(&[], insert_over_a_slow_link_sends_each_byte_once);
    suite.in_every_setup(&[], holders_wait_while_the_coordinator_pulls_what_they_have);
    suite.once(&[], insert_keeps_its_direct_face_while_the_coordinator_pauses);
    suite.once(&[], transfers_move_to_a_direct_face_that_comes_late);
    suite.on_each_forwarder(&[], true, transfers_leave_a_direct_face_that_carries_no_answer);
    suite.once(&[], request_is_sent_again_when_its_direct_face_is_lost_and_no_patience_is_left);
}

/// Three nodes, and a client's links to the forwarder and to the direct face of one of them.
struct Site {
    federation: Federation,
    entry: Node,
    forwarder: Link,
    direct: Link,
}

impl Site {
    fn start(setup: Setup, forwarder: Faults, direct: Faults) -> Self {
        let federation = Federation::start(setup, 3);
        let entry = federation.nodes().remove(0);
        Self::around(federation, entry, setup, forwarder, direct)
    }

    fn around(federation: Federation, entry: Node, setup: Setup, forwarder: Faults, direct: Faults) -> Self {
        let forwarder = Link::to(&entry.face, forwarder);
        let direct_face = setup.direct.then(|| format!("tcp://{}", entry.direct_address()));
        let direct = Link::to(direct_face.as_ref().unwrap_or(&entry.face), direct);
        if setup.direct {
            federation.advertise_direct_face(&direct.face);
        }
        Self { federation, entry, forwarder, direct }
    }

    /// Sets the default heartbeat, so that a silent connection times out as late as it does in a real federation.
    fn use_usual_heartbeat(&self) {
        self.federation.declare("{heartbeat: 30s}");
    }

    /// The entry node's encoded prefix, which appears in every Interest for that node.
    fn encoded_prefix(&self) -> Bytes {
        self.federation.settings().prefix.node(&self.entry.name.parse().unwrap()).to_value()
    }

    /// Starts an insert whose input has ended.
    fn begin_insert(&self, name: &str, bytes: &[u8]) -> Child {
        let mut insert =
            self.federation.spawn(&["insert", "-", name, "--wait", "all", "--face", &self.forwarder.face]);
        insert.stdin.take().unwrap().write_all(bytes).unwrap();
        insert
    }

    fn begin_fetch(&self) -> Child {
        self.federation.spawn(&["fetch", NAME, "-", "--face", &self.forwarder.face])
    }

    #[track_caller]
    fn assert_stored(&self, name: &str, bytes: &[u8]) {
        for node in self.federation.nodes() {
            assert!(node.stored_bytes() >= bytes.len(), "{} has no copy", node.name);
        }
        let fetch = ["fetch", name, "-", "--data-path", "forwarder"];
        assert!(self.federation.hydra(&fetch).succeeds() == bytes, "{name} came back different");
    }
}

fn limited_to(bytes_per_second: usize) -> Faults {
    Faults { bytes_per_second: Some(bytes_per_second), ..Faults::default() }
}

/// Each offer takes several seconds, so commands queue behind chunks and holders wait long for their first.
fn insert_over_a_slow_link_sends_each_byte_once(setup: Setup) {
    let (site, bytes) = (Site::start(setup, limited_to(MIB), limited_to(MIB)), random_bytes(0, 16 * MIB));
    site.use_usual_heartbeat();
    site.begin_insert(NAME, &bytes).succeeds();
    let (by_forwarder, by_direct) = (site.forwarder.carried_bytes(), site.direct.carried_bytes());
    assert!(by_forwarder + by_direct < bytes.len() * 5 / 4, "{by_forwarder} and {by_direct} bytes were sent");
    assert!(!setup.direct || by_forwarder < COMMAND_BYTES, "{by_forwarder} bytes went by the forwarder");
    site.assert_stored(NAME, &bytes);
}

/// The coordinator asks the client for the whole file in order, while the other holders lack only its end.
fn holders_wait_while_the_coordinator_pulls_what_they_have(setup: Setup) {
    let (federation, bytes) = (Federation::start(setup, 3), random_bytes(0, 13 * MIB));
    let mut earlier = federation.insert_command("/lab/earlier", &bytes[..12 * MIB]);
    earlier.args(["--copies", "2", "--wait", "all"]).succeeds();
    let entry = federation.nodes().into_iter().min_by_key(Node::stored_bytes).unwrap();
    let site = Site::around(federation, entry, setup, limited_to(MIB), limited_to(MIB));
    site.use_usual_heartbeat();

    site.begin_insert(NAME, &bytes).succeeds();
    let log = std::fs::read_to_string(site.entry.file("node.log")).unwrap();
    assert!(log.contains("inserted") && !log.contains("dropped out"), "{log}");
    site.assert_stored(NAME, &bytes);
}

fn insert_keeps_its_direct_face_while_the_coordinator_pauses() {
    let site = Site::start(Setup::DEFAULT, Faults::default(), limited_to(4 * MIB));
    site.use_usual_heartbeat();
    let bytes = random_bytes(0, 16 * MIB);
    let insert = site.begin_insert(NAME, &bytes);
    wait_for("the upload to be under way", || site.direct.carried_bytes() > MIB);

    let prefix = site.encoded_prefix();
    let asked_before = site.forwarder.times_carried(&prefix);
    signal(site.entry.pid.unwrap(), Signal::STOP);
    wait_for("the client to try the forwarder", || site.forwarder.times_carried(&prefix) > asked_before);
    signal(site.entry.pid.unwrap(), Signal::CONT);

    insert.succeeds();
    let by_forwarder = site.forwarder.carried_bytes();
    assert!(by_forwarder < COMMAND_BYTES, "{by_forwarder} bytes went by the forwarder");
    site.assert_stored(NAME, &bytes);
}

/// Each file fits in its transfer's window. So by the time that the direct face appears, every chunk has already been
/// requested through the forwarder.
fn transfers_move_to_a_direct_face_that_comes_late() {
    let site = Site::start(Setup::DEFAULT, limited_to(MIB / 4), Faults::default());
    let (old, new) = (random_bytes(0, 16 * MIB), random_bytes(1, 16 * MIB));
    site.federation.insert(NAME, &old);
    let late = free_address();
    site.federation.advertise_direct_face(&format!("tcp4://{late}"));

    let fetch = site.begin_fetch();
    wait_for("the fetch to take the forwarder", || site.forwarder.carried_bytes() > COMMAND_BYTES);
    let insert = site.begin_insert("/lab/b", &new);
    wait_for("the insert to take the forwarder", || site.forwarder.has_carried(b"upload"));
    let _balancer = Balancer::start(late.port(), &[address_of(&site.direct.face)]);

    assert!(fetch.succeeds() == old);
    insert.succeeds();
    let by_direct = site.direct.carried_bytes();
    assert!(by_direct > old.len() + new.len() / 2, "only {by_direct} bytes went by the direct face");
    site.assert_stored("/lab/b", &new);
}

/// The connection answers keep-alive probes but no requests, like a connection to a relay that cannot reach the node.
fn transfers_leave_a_direct_face_that_carries_no_answer(setup: Setup) {
    let site = Site::start(setup, Faults::default(), Faults::default());
    let (old, new) = (random_bytes(0, MIB), random_bytes(1, MIB));
    site.federation.insert(NAME, &old);
    let any_node = *site.encoded_prefix().first_chunk().unwrap();
    let mute = Link::to(&site.direct.face, Faults { withheld: Some(any_node), ..Faults::default() });
    site.federation.advertise_direct_face(&mute.face);

    let (fetch, insert) = (site.begin_fetch(), site.begin_insert("/lab/b", &new));
    assert!(fetch.succeeds() == old);
    insert.succeeds();
    assert!(mute.has_carried(&any_node), "the direct face was not tried");
    assert!(site.forwarder.carried_bytes() > old.len() + new.len());
    site.assert_stored("/lab/b", &new);
}

fn request_is_sent_again_when_its_direct_face_is_lost_and_no_patience_is_left() {
    let (federation, listener) =
        (Federation::start(Setup::DEFAULT, 1), TcpListener::bind("127.0.0.1:0").unwrap());
    let direct = Some(listener.local_addr().unwrap().into());
    std::thread::spawn(move || {
        let (mut connection, mut received) = (listener.accept().unwrap().0, Vec::new());
        while !received.ends_with(b"status") {
            let mut byte = [0];
            connection.read_exact(&mut byte).unwrap();
            received.extend(byte);
        }
    });

    let (client, name) = (federation.client(), federation.nodes()[0].name.parse().unwrap());
    let (network, trust) = (client.network(), client.trust());
    let peer = network.peer(&Contact { name, direct });
    let status = network.names().service_at(peer.name(), &Service::Status);
    let request = || Interest::new(status.clone()).with_parameters(&Query::default().to_value());
    let answer = block_on(network.call::<Bytes>(&trust, Some(&peer), Duration::ZERO, request)).unwrap();
    assert_eq!(answer.node, *peer.name());
}

//! How many connections a transfer uses on a long path and on a short one.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hydra_client::Client;

use crate::rig::*;

const NAME: &str = "/lab/a";
const SIZE: usize = 48 * MIB;
/// This path is so long that even a busy machine moves several mebibytes in a round trip.
const FAR: Duration = Duration::from_millis(200);
/// The limit on each connection stands in for the kernel's buffers.
const BYTES_PER_SECOND: usize = 8 * MIB;
const MAX_CONNECTIONS: usize = 8;

pub fn register(suite: &mut Suite) {
    suite.once(&[], far_holder_gets_several_connections_until_they_are_idle);
    suite.once(&[], near_holder_gets_one_connection);
    suite.once(&[], fetch_stays_on_the_direct_face_when_any_of_its_connections_is_lost);
    suite.once(&[], far_holder_gets_several_connections_through_a_relay);
}

/// A federation that holds [`NAME`], and a client that reaches the direct faces through a link.
struct Site {
    federation: Federation,
    /// The node at the link's far end.
    entry: Node,
    link: Link,
    client: Client,
    bytes: Vec<u8>,
}

enum LinkTo {
    /// The only node.
    Holder,
    /// A node that relays to two holders.
    OtherNode,
}

impl Site {
    fn start(delay: Duration, link_to: LinkTo) -> Self {
        let (nodes, copies) = match link_to {
            LinkTo::Holder => (1, "1"),
            LinkTo::OtherNode => (3, "2"),
        };
        let (federation, bytes) = (Federation::start(Setup::DEFAULT, nodes), random_bytes(0, SIZE));
        federation.insert_command(NAME, &bytes).args(["--copies", copies, "--wait", "all"]).succeeds();
        federation.declare("{heartbeat: 30s}");
        let entry = federation.nodes().into_iter().min_by_key(Node::stored_bytes).unwrap();
        let faults = Faults { delay, bytes_per_second: Some(BYTES_PER_SECOND), ..Faults::default() };
        let link = Link::to(&format!("tcp://{}", entry.direct_address()), faults);
        federation.advertise_direct_face(&link.face);
        Self { client: federation.client(), federation, entry, link, bytes }
    }

    fn fetch(&self) {
        let copy = self.federation.path("copy");
        block_on(self.client.fetch(&NAME.parse().unwrap(), &copy, Default::default())).unwrap();
        assert!(fs::read(&copy).unwrap() == self.bytes, "the file came back different");
        fs::remove_file(copy).unwrap();
    }

    /// The indexes of the connections that have carried chunks, and not only probes.
    fn used_connections(&self) -> Vec<usize> {
        let carried = self.link.bytes_by_connection();
        (0..carried.len()).filter(|index| carried[*index] > MIB / 4).collect()
    }

    fn fetch_until_several_connections_are_used(&self) {
        wait_for("several connections to carry chunks", || {
            self.fetch();
            self.used_connections().len() >= 4
        });
    }
}

fn far_holder_gets_several_connections_until_they_are_idle() {
    let site = Site::start(FAR, LinkTo::Holder);
    site.fetch_until_several_connections_are_used();
    assert!(site.link.open_connections() <= MAX_CONNECTIONS);
    wait_for("the extra connections to close", || site.link.open_connections() == 1);
}

fn near_holder_gets_one_connection() {
    let site = Site::start(Duration::ZERO, LinkTo::Holder);
    site.fetch();
    assert_eq!((site.used_connections(), site.link.bytes_by_connection().len()), (vec![0], 1));
}

fn fetch_stays_on_the_direct_face_when_any_of_its_connections_is_lost() {
    let site = Site::start(FAR, LinkTo::Holder);
    let is_done = AtomicBool::new(false);
    let fetches = std::thread::scope(|scope| {
        let fetching = scope.spawn(|| {
            let mut fetches = 0;
            while !is_done.load(Ordering::Relaxed) {
                site.fetch();
                fetches += 1;
            }
            fetches
        });
        let breaking = scope.spawn(|| {
            wait_for("four connections to carry chunks", || site.used_connections().len() >= 4);
            let used = site.used_connections();
            site.link.close(used[0]);
            site.link.close(used[2]);
            site.link.silence(used[3]);
        });
        let broken = breaking.join();
        is_done.store(true, Ordering::Relaxed);
        broken.and(fetching.join()).unwrap()
    });
    site.fetch();
    let (carried, fetched) = (site.link.carried_bytes(), (fetches + 1) * SIZE);
    assert!(carried + MIB > fetched, "only {carried} of {fetched} bytes went by the direct face");
}

fn far_holder_gets_several_connections_through_a_relay() {
    let site = Site::start(FAR, LinkTo::OtherNode);
    site.fetch_until_several_connections_are_used();
    wait_for("the relay to count the file", || site.entry.direct_bytes("relayed") >= SIZE - MIB);
}

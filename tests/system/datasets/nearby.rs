//! Which node a chunk is taken from.

use std::time::Duration;

use futures_util::future::try_join_all;
use hydra_protocol::chunk::Chunk;
use hydra_protocol::chunker::ChunkReader;
use hydra_protocol::query::{Contact, NodeInfo};
use hydra_transport::Sources;

use super::*;

const SIZE: usize = 8 * MIB;

pub fn register(suite: &mut Suite) {
    suite.once(&[], nearest_holder_supplies_most_chunks);
    suite.once(&[], near_neighbour_is_asked_before_a_far_holder);
    suite.once(&[], neighbour_supplies_what_the_holders_lack);
}

/// Returns a federation in which three nodes hold the file, and its nodes. The node that has no copy comes last.
fn with_file() -> (Federation, Vec<NodeInfo>) {
    let federation = Federation::start(Setup::DEFAULT, 4);
    let (holders, mut nodes) =
        (federation.insert("/a", &random_bytes(1, SIZE)), block_on(federation.client().nodes()).unwrap());
    nodes.sort_by_key(|node| !holders.contains(&node.name.to_string()));
    (federation, nodes)
}

/// A link to `node` on which an answer takes `round_trip_ms`.
fn delayed_link(node: &NodeInfo, round_trip_ms: u64) -> (Contact, Link) {
    let link = Link::to(
        &node.direct.as_ref().unwrap().to_string(),
        Faults { delay: Duration::from_millis(round_trip_ms / 2), ..Faults::default() },
    );
    (Contact { name: node.name.clone(), direct: Some(link.face.parse().unwrap()) }, link)
}

/// Fetches every chunk of the file, a few at a time.
fn fetch_all(federation: &Federation, holders: &[Contact], neighbours: &[Contact]) {
    let bytes = random_bytes(1, SIZE);
    let chunks: Vec<_> = ChunkReader::new(Default::default(), &bytes[..], None)
        .map(|bytes| Chunk::new(bytes.unwrap()))
        .collect();
    let client = federation.client();
    block_on(async {
        let sources = Sources::new(client.network().clone(), holders, Duration::from_secs(30));
        sources.add_neighbours(neighbours);
        for some in chunks.chunks(4) {
            assert!(
                try_join_all(some.iter().map(|chunk| sources.chunk(chunk.reference()))).await.unwrap()
                    == some
            );
        }
    });
}

fn nearest_holder_supplies_most_chunks() {
    let (federation, nodes) = with_file();
    let [(far, _), (near, near_link), (farther, _)] =
        &[(0, 600), (1, 0), (2, 800)].map(|(node, ms)| delayed_link(&nodes[node], ms));
    fetch_all(&federation, &[far.clone(), near.clone(), farther.clone()], &[]);
    assert!(near_link.carried_bytes() > SIZE * 3 / 4, "{}", near_link.carried_bytes());
}

fn near_neighbour_is_asked_before_a_far_holder() {
    let (federation, nodes) = with_file();
    let [(far, far_link), (near, _), (empty, _)] =
        &[(0, 600), (1, 0), (3, 0)].map(|(node, ms)| delayed_link(&nodes[node], ms));
    fetch_all(&federation, std::slice::from_ref(far), &[empty.clone(), near.clone()]);
    assert!((1..SIZE / 4).contains(&far_link.carried_bytes()), "{}", far_link.carried_bytes());
}

fn neighbour_supplies_what_the_holders_lack() {
    let (federation, nodes) = with_file();
    let [(empty, _), (neighbour, link)] = &[3, 0].map(|node| delayed_link(&nodes[node], 0));
    fetch_all(&federation, std::slice::from_ref(empty), std::slice::from_ref(neighbour));
    assert!(link.carried_bytes() > SIZE);
}

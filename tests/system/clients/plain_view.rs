//! Files as ordinary segmented NDN objects.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use hydra_ndn::face::ExpressError;
use hydra_ndn::fetch::Fetcher;
use hydra_ndn::name::WrappedName;
use hydra_ndn::packet::NackReason;
use hydra_ndn::tlv::Value;
use hydra_ndn::{Face, Interest, Name};

use crate::rig::*;

const GENOME: &str = "/usr/share/doc/kleborate/examples/data/Klebs_HS11286.fna.xz";
/// Sizes at the boundaries of a segment, and of the block that a node reads at once.
const SIZES: [usize; 7] = [0, 1, 8000, 8001, 1_024_000, 1_024_001, 5 * MIB];

pub fn register(suite: &mut Suite) {
    let (ndnget, genome) = (Need::Program("ndnget"), Need::File(GENOME, "kleborate-examples"));
    suite.on_each_forwarder(&[], true, any_node_serves_signed_segments_of_any_file);
    suite.on_each_forwarder(&[], true, missing_name_fails_at_once_and_hides_no_later_insert);
    suite.on_each_forwarder(&[ndnget, genome], true, ndnget_fetches_by_either_name);
    suite.once(&[ndnget, Need::Program("nfd")], ndnget_fetches_three_gigabytes);
    suite.on_each_forwarder(&[Need::Python("ndn"), genome], true, python_ndn_fetches_and_verifies);
}

fn face_to(node: &Node) -> Face {
    block_on(Face::connect(&node.face.parse().unwrap())).unwrap().0
}

/// The current version's name.
fn discover(face: &Face, name: &str) -> Result<Name, ExpressError> {
    let metadata = Interest::new(name.parse::<Name>().unwrap().keyword("metadata")).prefix().fresh();
    Ok(WrappedName::decode_value(block_on(face.express(metadata))?.content().clone()).unwrap().name)
}

/// Fetches through the forwarder of `node`, and checks that the node signed each segment.
fn fetch(node: &Node, versioned: Name) -> Vec<u8> {
    let (face, signer) = (face_to(node), node.identity());
    let last = block_on(face.express(Interest::new(versioned.segment(0)))).unwrap().final_segment().unwrap();
    let past_the_end = block_on(face.express(Interest::new(versioned.segment(last + 1))));
    assert_eq!(past_the_end, Err(ExpressError::Nack(NackReason::Unspecified)));
    let segments =
        block_on(async { Fetcher::new(face, None).segments(Interest::new(versioned), 0..last + 1).await })
            .unwrap();
    assert!(segments.iter().all(|data| signer.certificate().verifies(&data.signature().unwrap())));
    segments.iter().map(|data| &data.content()[..]).collect::<Vec<_>>().concat()
}

fn any_node_serves_signed_segments_of_any_file(setup: Setup) {
    let federation = Federation::start(setup, 4);
    let longest = format!("/{}", "f".repeat(31)).repeat(32);
    for (name, size) in
        SIZES.map(|size| (format!("/lab/{size}"), size)).into_iter().chain([(longest, 100_000)])
    {
        let bytes = random_bytes(size as u64, size);
        for node in federation.insert_and_pick_nodes(&name, &bytes) {
            let versioned = discover(&face_to(&node), &format!("/hydra{name}")).unwrap();
            assert!(fetch(&node, versioned) == bytes, "{size} bytes from {}", node.name);
        }
    }
}

fn missing_name_fails_at_once_and_hides_no_later_insert(setup: Setup) {
    let federation = Federation::start(setup, 1);
    let (node, refused) = (federation.node("node1.local"), Err(ExpressError::Nack(NackReason::Unspecified)));
    let (face, unversioned) = (face_to(&node), "/hydra/lab/a".parse::<Name>().unwrap());
    assert_eq!(discover(&face, "/hydra/lab/a"), refused);
    assert!(block_on(face.express(Interest::new(unversioned.segment(0)))).is_err());

    federation.insert_command("/lab/a", b"first").succeeds();
    let first = discover(&face, "/hydra/lab/a").unwrap();
    assert_eq!(fetch(&node, unversioned.clone()), b"first");
    federation.insert_command("/lab/a", b"second").arg("--new-version").succeeds();
    assert_eq!(fetch(&node, discover(&face, "/hydra/lab/a").unwrap()), b"second");
    assert_eq!((fetch(&node, unversioned), fetch(&node, first)), (b"second".into(), b"first".into()));

    let unrouted = Err(ExpressError::Nack(NackReason::NoRoute));
    assert_eq!(discover(&face, "/lab/a"), unrouted);
    federation.declare("announce: [/lab]");
    wait_for("the route", || discover(&face, "/lab/a").is_ok());
    assert_eq!(fetch(&node, discover(&face, "/lab/a").unwrap()), b"second");
    federation.declare("announce: []");
    wait_for("the route to go", || discover(&face, "/lab/a") == unrouted);

    federation.hydra(&["delete", "/lab/a"]).succeeds();
    assert_eq!(discover(&face, "/hydra/lab/a"), refused);
}

fn ndnget_fetches_by_either_name(setup: Setup) {
    let federation = Federation::start(setup, 4);
    federation.declare("announce: [/human]");
    let genome = fs::read(GENOME).unwrap();
    for size in [0, 1, 8000, genome.len()] {
        let name = format!("/human/genome/{size}");
        assert!(!federation.ndnget(&federation.nodes()[0], &name).finish().status.success());
        for node in federation.insert_and_pick_nodes(&name, &genome[..size]) {
            for name in [&name, &format!("/hydra{name}")] {
                assert!(
                    federation.ndnget(&node, name).succeeds() == genome[..size],
                    "{name} from {}",
                    node.name
                );
            }
        }
    }
}

fn ndnget_fetches_three_gigabytes() {
    let federation = Federation::start(Setup { nfd: true, direct: true }, 1);
    // The file is sparse, to save disk space. It has offsets written into it, which reveal any segment that comes from
    // the wrong place.
    let original = File::create(federation.path("original")).unwrap();
    original.set_len(3_000_000_000).unwrap();
    (0..3_000_000_000u64)
        .step_by(9_999_991)
        .for_each(|at| original.write_all_at(&at.to_be_bytes(), at).unwrap());
    federation.hydra(&["insert", "original", "/lab/big"]).succeeds();
    let mut ndnget = federation.ndnget(&federation.nodes()[0], "/hydra/lab/big");
    let mut ndnget = ndnget.stdout(std::process::Stdio::piped()).spawn().unwrap();
    federation.tool("cmp").args(["original", "-"]).stdin(ndnget.stdout.take().unwrap()).succeeds();
    ndnget.succeeds();
}

fn python_ndn_fetches_and_verifies(setup: Setup) {
    let (federation, genome) = (Federation::start(setup, 4), fs::read(GENOME).unwrap());
    let [_, relay] = federation.insert_and_pick_nodes("/lab/genome", &genome);
    fs::write(federation.path("anchor"), federation.anchor().certificate().data().wire()).unwrap();
    let script = ["-c", include_str!("python_ndn_fetch.py"), &relay.socket, "/hydra/lab/genome"];
    assert!(federation.tool("python3").args(script).succeeds() == genome);
}

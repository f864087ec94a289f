//! Tests of the wire formats: structures decode to what was encoded, no input causes a panic, and the largest
//! ones fit in a packet.

use std::time::Duration;

use bytes::Bytes;
use hydra_ndn::packet::MAX_PACKET_LEN;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_ndn::{Interest, Name};
use hydra_protocol::chunk::{Chunk, ChunkId, MAX_CHUNK_LEN};
use hydra_protocol::command::*;
use hydra_protocol::group::{GroupMessage, Holder, Insertion, MAX_RECORDS, Record, Standing};
use hydra_protocol::heartbeat::{Heartbeat, MAX_HEARTBEAT_BYTES};
use hydra_protocol::identity::Identity;
use hydra_protocol::manifest::*;
use hydra_protocol::names::{AddedVerb, AnyVerb, MAX_PREFIX_BYTES, Service, UploadChunk, Verb};
use hydra_protocol::peer::{LogPage, StoreRequest};
use hydra_protocol::policy::Policy;
use hydra_protocol::put::MAX_PUT_BYTES;
use hydra_protocol::query::{FileReport, Listing, NodeList};
use hydra_protocol::reply::{MAX_INLINE_BODY, Reply};
use hydra_protocol::signed::{self, Signed};
use hydra_protocol::tree::Layout;
use hydra_protocol::{FileName, Names, Namespace, NodeName, Status};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const NOW: UnixTime = UnixTime(1_800_000_000_000);

/// Builds packets in which every name and field has its largest allowed size.
struct Largest {
    names: Names,
    node_name: NodeName,
    file: FileName,
    node: Identity,
    user: Identity,
}

impl Largest {
    fn new() -> Self {
        let names: Names = format!("/{}", "p".repeat(MAX_PREFIX_BYTES - 2)).parse().unwrap();
        let node_name: NodeName = format!("{0}.{0}", "n".repeat(63)).parse().unwrap();
        let email = format!("{}@{}", "u".repeat(64), "d".repeat(189)).parse().unwrap();
        let anchor = Identity::new_anchor(&names, NOW);
        let issue = |identity: Name| anchor.issue(&identity, NOW, Duration::from_secs(60));
        let file = format!("/{}", "f".repeat(31)).repeat(32).parse().unwrap();
        Self { node: issue(names.node(&node_name)), user: issue(names.user(&email)), names, node_name, file }
    }

    fn insertion(&self) -> Insertion {
        let manifest = Manifest {
            name: self.file.clone(),
            version: u64::MAX,
            generation: u32::MAX,
            created: NOW,
            size: u64::MAX,
            root: Chunk::new(Bytes::new()).reference(),
            sha256: FileDigest([7; 32]),
            average_chunk_len: 65_536,
            copies: MAX_COPIES,
            media_type: Some("m".repeat(MAX_MEDIA_TYPE_BYTES)),
            subject: Some("s".repeat(MAX_SUBJECT_BYTES)),
            parent: Some(self.file.clone()),
            layout: Some(Layout {
                format: 1,
                is_directory: true,
                is_sealed: true,
                size: u64::MAX / 2,
                body_len: u64::MAX / 2,
                top_len: u32::MAX,
            }),
            keep: Some(u32::MAX),
        };
        Insertion {
            manifest: manifest.sign(&self.names, &self.user),
            placed: vec![self.holder(); MAX_COPIES.into()],
        }
    }

    fn holder(&self) -> Holder {
        Holder { node: self.node_name.clone(), incarnation: u32::MAX.into() }
    }

    fn deletion(&self) -> Signed<Deletion> {
        let versions = vec![VersionId([1; 32]); MAX_DELETED_VERSIONS];
        Deletion { name: self.file.clone(), versions, created: NOW, as_admin: true }
            .sign(&self.names, &self.user)
    }

    fn command(&self, verb: impl Into<AnyVerb>, arguments: &impl Value, signer: &Identity) -> Interest {
        let name = verb.into().name_under(&self.names.node(&self.node_name));
        let mut interest = signed::command(name, arguments, signer, NOW).lasting(Duration::from_secs(4));
        interest.nonce = Some(1);
        interest
    }

    fn message(&self, records: Vec<Record>) -> Signed<GroupMessage> {
        GroupMessage { author: self.holder(), sequence: 1, policy_version: 1, records }
            .sign(&self.names, &self.node)
    }
}

#[test]
fn largest_packets_fit_with_link_headers() {
    let largest = Largest::new();
    let (upload, user, node) = (UploadId([0; 16]), &largest.user, &largest.node);
    let chunks = vec![Chunk::new(Bytes::new()).reference(); MAX_OFFER_CHUNKS];
    let offer = largest.command(Verb::Offer, &Offer { upload, number: u64::MAX, chunks }, user);
    let lookup = largest.names.service_at(&largest.node_name, &Service::File(largest.file.clone()));
    let reply = Reply {
        status: Status::Ok,
        reason: None,
        body: Some(vec![0; MAX_INLINE_BODY].into()),
        body_chunk: None,
    };
    let chunk = Service::Upload(UploadChunk { upload, offer: u64::MAX, index: 95 });
    let segment_name = largest.names.service_at(&largest.node_name, &chunk).segment(0);
    let segment = hydra_ndn::fetch::segment(&segment_name, &vec![0; MAX_CHUNK_LEN].into()).unwrap();

    let put = Bytes::from(vec![0; MAX_PUT_BYTES]);
    let sizes = [
        ("put", largest.command(AddedVerb::Put, &put, user).encode().len()),
        ("prepare", largest.command(AddedVerb::Prepare, &put, node).encode().len()),
        ("stage", largest.command(Verb::Stage, &offer, node).encode().len()),
        (
            "commit",
            largest
                .command(Verb::Commit, &Commit { upload, manifest: largest.insertion().manifest }, user)
                .encode()
                .len(),
        ),
        (
            "store",
            largest
                .command(Verb::Store, &StoreRequest { upload, insertion: largest.insertion() }, node)
                .encode()
                .len(),
        ),
        ("delete", largest.command(Verb::Delete, &largest.deletion(), user).encode().len()),
        (
            "heartbeat",
            largest.command(Verb::Heartbeat, &Bytes::from(vec![0; MAX_HEARTBEAT_BYTES]), node).encode().len(),
        ),
        (
            "reply",
            Signed::new(Interest::new(lookup).with_parameters(b"").name, reply, node).data().wire().len(),
        ),
        ("segment", segment.unsigned().wire_len()),
    ];
    for (what, len) in sizes {
        // Each signature may be a few bytes longer than it happens to be here.
        assert!(len + 20 <= MAX_PACKET_LEN, "{what} takes {len} bytes");
    }
    let message = largest.message(vec![Record::Insert(largest.insertion()); MAX_RECORDS]);
    assert!(message.data().wire().len() + (128 << 10) < MAX_CHUNK_LEN);
}

#[test]
fn record_from_a_later_release_is_kept_as_it_is() {
    let records = vec![Record::Unknown(200, Bytes::from_static(b"later")), Record::Leave(Standing::Left)];
    let message = Largest::new().message(records);
    assert_eq!(Signed::decode(message.data().wire().clone()), Ok(message));
}

#[test]
fn status_codes_are_the_papers() {
    let known = (0..600u64)
        .filter_map(|code| Some(format!("{} {code}", Status::decode_value(code.to_value()).ok()?)));
    let table = "STAND_BY 100, FETCHING 101, OK 200, BAD_NAME 400, BAD_REQUEST 401, UNAUTHENTICATED 402, \
                 UNAUTHORIZED 403, NOT_FOUND 404, NO_COMMAND 405, RESOURCE_LIMIT 500, TRAFFIC_OVERLOAD 501, \
                 NODE_DISCONNECT 502, UNKNOWN_ERROR 503";
    assert_eq!(known.collect::<Vec<_>>().join(", "), table);
}

#[test]
fn services_have_their_documented_names() {
    let (names, node): (Names, NodeName) = ("/hydra".parse().unwrap(), "a.lab".parse().unwrap());
    let cases = [
        (Verb::Insert.into(), "/insert".to_owned()),
        (Verb::Delete.into(), "/delete".into()),
        (Verb::CatchUp.into(), "/32=catch-up".into()),
        (Service::Files, "/query/files".into()),
        (Service::Nodes, "/query/nodes".into()),
        (Service::Prefix(Namespace::root()), "/query/prefix".into()),
        (Service::File("/a b/seg=1".parse().unwrap()), "/query/file/a%20b/seg%3D1".into()),
        (Service::Chunk(ChunkId([b'x'; 32])), format!("/32=chunk/{}", "x".repeat(32))),
        (Service::Policy, "/bootstrap/schema".into()),
        (Service::Sync, "/group".into()),
    ];
    for (service, suffix) in cases {
        assert_eq!(names.service(&service).to_string(), format!("/hydra{suffix}"));
        assert_eq!(names.service_at(&node, &service).to_string(), format!("/hydra/32=nodes/a.lab{suffix}"));
        assert_eq!(names.parse(Some(&node), &names.service_at(&node, &service)), Some(Ok(service.clone())));
        assert_eq!(names.parse(Some(&"b.lab".parse().unwrap()), &names.service_at(&node, &service)), None);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 256, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn file_name_survives_the_wire_as_typed(parts in vec("[^/\\p{Cc}.][^/\\p{Cc}]{0,12}", 1..6)) {
        let typed = format!("/data/{}", parts.join("/"));
        let (names, name): (Names, FileName) = ("/hydra".parse().unwrap(), typed.parse().unwrap());
        prop_assert_eq!(name.as_str(), &typed);
        prop_assert_eq!(FileName::decode_value(name.to_value()), Ok(name.clone()));
        let asked = Interest::new(names.service(&Service::Lookup(name.clone()))).with_parameters(b"");
        prop_assert_eq!(names.parse(None, &asked.name.to_string().parse().unwrap()), Some(Ok(Service::Lookup(name))));
    }

    #[test]
    fn damaged_structures_are_refused_or_read_back_the_same(damage in vec(any::<(prop::sample::Index, u8)>(), 0..4)) {
        static PAGE: std::sync::LazyLock<Bytes> = std::sync::LazyLock::new(|| {
            let largest = Largest::new();
            let key = largest.insertion().manifest.key();
            let records = vec![Record::Insert(largest.insertion()), Record::Delete(largest.deletion()), Record::Store(key)];
            LogPage { messages: vec![largest.message(records)], compacted: false }.to_value()
        });
        let mut bytes = PAGE.to_vec();
        damage.iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = *byte);
        match LogPage::decode_value(bytes.into()) {
            Ok(page) => prop_assert_eq!(LogPage::decode_value(page.to_value()), Ok(page)),
            Err(_) => prop_assert!(!damage.is_empty()),
        }
    }

    #[test]
    fn any_elements_are_refused_or_read_back_the_same(elements in vec((128..142u8, vec(any::<u8>(), 0..3)), 0..12)) {
        fn check<T: Value + PartialEq + std::fmt::Debug>(bytes: &Bytes) {
            if let Ok(value) = T::decode_value(bytes.clone()) {
                assert_eq!(T::decode_value(value.to_value()), Ok(value));
            }
        }
        let bytes: Bytes = elements.iter().flat_map(|(typ, value)| [&[*typ, value.len() as u8], &value[..]].concat()).collect();
        let checks = [check::<Insert>, check::<Offer>, check::<Commit>, check::<Reply>, check::<Heartbeat>, check::<Policy>, check::<Listing>, check::<FileReport>, check::<NodeList>, check::<Record>];
        checks.iter().for_each(|check| check(&bytes));
    }
}

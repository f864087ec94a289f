//! Seeded property tests of the codecs: everything decodes to what was encoded, and no input causes a panic.

use std::time::Duration;

use bytes::Bytes;
use hydra_ndn::mgmt::{ControlParameters, ControlResponse, FaceList, RibList};
use hydra_ndn::packet::*;
use hydra_ndn::security::{Certificate, DigestSigner, sha256};
use hydra_ndn::sync::{Producer, StateVector};
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::{Reader, Value, Writer};
use hydra_ndn::{Component, FaceUri, Name};
use proptest::collection::vec;
use proptest::option::of;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// Generates numbers of every encoded width.
fn number() -> impl Strategy<Value = u64> {
    (any::<u64>(), 0..64u32).prop_map(|(bits, shift)| bits >> shift)
}

fn components() -> impl Strategy<Value = Vec<(u32, Vec<u8>)>> {
    let typ =
        prop_oneof![4 => Just(8), 2 => prop::sample::select(vec![32, 50, 54, 252, 253]), 1 => 3..=0xffffu32];
    let awkward = prop::sample::select(b"./%=a\0".to_vec());
    let value =
        prop_oneof![4 => vec(awkward, 0..5), 4 => vec(any::<u8>(), 0..9), 1 => vec(any::<u8>(), 250..256)];
    vec((typ, value), 0..5)
}

fn to_name(components: &[(u32, Vec<u8>)]) -> Name {
    components.iter().map(|(typ, value)| Component { typ: *typ, value }).collect()
}

fn name() -> impl Strategy<Value = Name> {
    components().prop_map(|components| to_name(&components))
}

prop_compose! {
    fn interest()(
        name in name(),
        flags in any::<[bool; 3]>(),
        hint in vec(name(), 0..3),
        nonce in any::<Option<u32>>(),
        lifetime in of(number()),
        hop_limit in any::<Option<u8>>(),
        parameters in of(vec(any::<u8>(), 0..300)),
    ) -> Interest {
        let mut interest = Interest::new(name.child("x"));
        (interest.can_be_prefix, interest.must_be_fresh, interest.forwarding_hint) = (flags[0], flags[1], hint);
        (interest.nonce, interest.hop_limit) = (nonce, hop_limit);
        interest.lifetime = lifetime.map(Duration::from_millis);
        if let Some(parameters) = parameters {
            interest = interest.with_parameters(&parameters);
        }
        if flags[2] { interest.sign_with(&DigestSigner, SignatureInfo::default()) } else { interest }
    }
}

prop_compose! {
    fn link_fields()(
        pit_token in of(vec(any::<u8>(), 1..=32)),
        nack in of(prop::sample::select(vec![NackReason::Congestion, NackReason::Duplicate, NackReason::NoRoute, NackReason::Unspecified])),
        faces in [of(number()), of(number())],
        no_cache: bool,
        congestion_mark in 0..3u64,
    ) -> LinkFields {
        let (pit_token, [incoming_face_id, next_hop_face_id]) = (pit_token.map(Bytes::from), faces);
        LinkFields { pit_token, nack, incoming_face_id, next_hop_face_id, no_cache, congestion_mark }
    }
}

fn recorded_frames() -> Vec<Vec<u8>> {
    let tables = [include_str!("wire/nfd-and-tools.tsv"), include_str!("wire/python-hydra-client.tsv")];
    let rows = tables.iter().flat_map(|table| table.lines()).filter(|line| !line.starts_with('#'));
    let certificate = Certificate::from_text(include_str!("wire/ndnsec-self-signed.cert")).unwrap();
    let frames = rows.map(|row| hex::decode(row.rsplit('\t').next().unwrap()).unwrap());
    frames.chain(std::iter::repeat_n(certificate.data().wire().to_vec(), 20)).collect()
}

/// Runs every decoder over `wire`, and every accessor over what comes out.
fn read_every_way(wire: Bytes) {
    let _ = (StateVector::decode(wire.clone()), ControlParameters::decode_value(wire.clone()));
    let _ = (FaceList::decode_value(wire.clone()), RibList::decode_value(wire.clone()));
    let _ = (Validity::decode_value(wire.clone()), FaceUri::decode_value(wire.clone()));
    if let Ok(name) = Name::decode_value(wire.clone()) {
        assert_eq!(name.to_string().parse(), Ok(name));
    }
    match LinkPacket::decode(wire).ok().and_then(|frame| frame.packet) {
        Some(Packet::Interest(interest)) => {
            let _ = (interest.signature(), interest.parameters(), interest.name_without_digest());
            assert_eq!(Interest::decode(interest.encode()), Ok(interest));
        }
        Some(Packet::Data(data)) => {
            let _ = (data.signature(), data.final_segment(), data.full_name().to_string());
            let _ =
                Reader::inside(101, data.content().clone()).map(|r| ControlResponse::decode_value(r.rest()));
            assert_eq!(data.detach(), data);
            if let Ok(certificate) = Certificate::from_data(data) {
                let _ = (certificate.identity(), certificate.validity().not_after.to_string());
                certificate.verifies(certificate.signature());
            }
        }
        None => {}
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..ProptestConfig::with_cases(500) })]

    #[test]
    fn element_round_trips(typ in 1..=u32::MAX, shift in 0..32u32, len in prop_oneof![0..300usize, 65_530..65_540usize]) {
        let (typ, value) = ((typ >> shift).max(1), vec![7; len]);
        let (mut flat, mut nested) = (Writer::new(), Writer::new());
        flat.bytes(typ, &value);
        nested.nested(typ, |out| out.raw(&value));
        prop_assert_eq!(flat.as_slice(), nested.as_slice());
        prop_assert_eq!(Reader::inside(typ, flat.finish())?.rest(), value);
    }

    #[test]
    fn number_round_trips(number in number()) {
        prop_assert_eq!(u64::decode_value(number.to_value()), Ok(number));
    }

    #[test]
    fn name_round_trips_as_bytes_and_as_a_uri(name in name()) {
        prop_assert_eq!(&Name::decode_value(name.to_value())?, &name);
        prop_assert_eq!(name.to_string().parse::<Name>()?, name);
    }

    #[test]
    fn names_sort_by_type_then_length_then_bytes(a in components(), b in components(), shared in components()) {
        let (a, b) = ([shared.clone(), a].concat(), [shared, b].concat());
        let key = |name: &[(u32, Vec<u8>)]| name.iter().map(|(typ, v)| (*typ, v.len(), v.clone())).collect::<Vec<_>>();
        prop_assert_eq!(to_name(&a).cmp(&to_name(&b)), key(&a).cmp(&key(&b)));
        prop_assert_eq!(to_name(&a).starts_with(&to_name(&b)), a.starts_with(&b));
    }

    #[test]
    fn name_splits_and_joins_anywhere(name in name(), at in 0..6usize) {
        prop_assert_eq!(name.prefix(at).len(), at.min(name.len()));
        prop_assert_eq!(name.prefix(at).join(&name.skip(at)), name);
    }

    #[test]
    fn any_text_is_a_name_or_an_error(text in "(/|seg=|v=|sha256digest=|[0-9]{1,6}=|%|%[0-9A-F]{2}|\\.|\\PC){0,12}") {
        if let Ok(name) = text.parse::<Name>() {
            prop_assert_eq!(Name::decode_value(name.to_value()), Ok(name));
        }
    }

    #[test]
    fn any_text_is_a_face_uri_or_an_error(text in "(tcp|tcp6|unix|udp)://(\\[|\\]|:|/|\\.|[0-9a-f]{1,5}|\\PC){0,6}") {
        if let Ok(uri) = text.parse::<FaceUri>() {
            prop_assert_eq!(uri.to_string().parse::<FaceUri>()?.to_string(), uri.to_string());
        }
    }

    #[test]
    fn interest_round_trips_under_any_link_header(interest in interest(), fields in link_fields()) {
        let frame = Frame::from(&interest).with_fields(&fields).to_bytes();
        prop_assert_eq!(LinkPacket::decode(frame)?, LinkPacket { fields, packet: Some(Packet::Interest(interest)) });
    }

    #[test]
    fn data_round_trips_signed_or_not(name in name(), content in vec(any::<u8>(), 0..600), numbers in [number(), number(), number()]) {
        let (typ, freshness) = (ContentType(numbers[0]), Duration::from_millis(numbers[1]));
        let builder = Data::builder(name.clone()).content(content.clone()).content_type(typ).freshness(freshness).final_segment(numbers[2]);
        let signed = builder.clone().sign(&DigestSigner);
        prop_assert_eq!(&signed.signature()?.value[..], sha256(&signed.signed_portion()));
        for data in [Data::decode(signed.wire().clone())?, Data::decode(builder.unsigned().to_bytes())?] {
            prop_assert_eq!((data.name(), &data.content()[..]), (&name, &content[..]));
            prop_assert_eq!((data.content_type(), data.freshness(), data.final_segment()), (typ, freshness, Some(numbers[2])));
        }
    }

    #[test]
    fn validity_round_trips_to_the_second(from in 0..253_402_000_000u64, to in 0..253_402_000_000u64) {
        let validity = Validity { not_before: UnixTime(from * 1000), not_after: UnixTime(to * 1000) };
        prop_assert_eq!(Validity::decode_value(validity.to_value()), Ok(validity));
    }

    #[test]
    fn state_vector_round_trips(entries in vec((name(), 0..3u64, number()), 0..8)) {
        let entries = entries.into_iter().map(|(name, bootstrap_time, seq)| (Producer { name, bootstrap_time }, seq));
        let vector: StateVector = entries.collect();
        prop_assert_eq!(StateVector::decode(vector.encode()), Ok(vector));
    }
}

#[test]
fn arbitrary_and_mutated_bytes_never_panic() {
    let (mut rng, frames) = (fastrand::Rng::with_seed(7), recorded_frames());
    for _ in 0..10_000 {
        let mut bytes = rng.choice(&frames).unwrap().clone();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            match rng.u8(..8) {
                0 => bytes.truncate(at + 1),
                1 => bytes.insert(at, rng.u8(..)),
                2 => bytes[at] = rng.u8(252..),
                _ => bytes[at] = rng.u8(..),
            }
        }
        read_every_way(bytes.into());
        let most = rng.choice([9, 255]).unwrap();
        read_every_way((0..rng.usize(..24)).map(|_| rng.u8(..=most)).collect());
    }
}

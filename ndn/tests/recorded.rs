//! Packets recorded from NFD, ndn-tools and the Python client: each decodes, and encodes to the same bytes.

use bytes::Bytes;
use hydra_ndn::mgmt::*;
use hydra_ndn::packet::{ContentType, Frame, LinkPacket, NackReason, Packet, SignatureInfo, SignatureType};
use hydra_ndn::security::{Certificate, DigestSigner, Signer};
use hydra_ndn::tlv::{Reader, Value};
use hydra_ndn::{Data, Interest, Name};

const NFD: &str = include_str!("wire/nfd-and-tools.tsv");
const PYTHON: &str = include_str!("wire/python-hydra-client.tsv");
const CERTIFICATE: &str = include_str!("wire/ndnsec-self-signed.cert");

/// Each row's name and frame.
fn rows(table: &str) -> Vec<(&str, Bytes)> {
    let rows = table.lines().filter(|line| !line.starts_with('#')).map(|line| {
        let columns: Vec<_> = line.split('\t').collect();
        (columns[2], hex::decode(columns[3]).unwrap().into())
    });
    rows.collect()
}

fn interests(table: &str) -> Vec<Interest> {
    rows(table).into_iter().filter_map(|(_, wire)| Interest::decode(wire).ok()).collect()
}

fn data(table: &str) -> Vec<Data> {
    rows(table).into_iter().filter_map(|(_, wire)| Data::decode(wire).ok()).collect()
}

/// A signer that returns a recorded signature, because ECDSA never produces the same signature twice.
struct Recorded(SignatureInfo, Bytes);

impl Signer for Recorded {
    fn info(&self) -> SignatureInfo {
        self.0.clone()
    }

    fn sign(&self, _: &[u8]) -> Vec<u8> {
        self.1.to_vec()
    }
}

#[test]
fn every_frame_decodes_to_its_name_and_encodes_to_itself() {
    let all = [rows(NFD), rows(PYTHON)].concat();
    assert_eq!(all.len(), 58);
    for (uri, wire) in all {
        let LinkPacket { fields, packet } = LinkPacket::decode(wire.clone()).unwrap();
        let (name, frame) = match packet.unwrap() {
            Packet::Interest(interest) => (interest.name.clone(), Frame::from(&interest)),
            Packet::Data(data) => (data.name().clone(), Frame::from(&data)),
        };
        assert_eq!((name.to_string().as_str(), uri.parse::<Name>().unwrap()), (uri, name));
        assert_eq!(frame.with_fields(&fields).to_bytes(), wire, "{uri}");
    }
}

#[test]
fn nack_has_its_reason() {
    let reasons = rows(NFD).into_iter().filter_map(|(_, wire)| LinkPacket::decode(wire).unwrap().fields.nack);
    assert_eq!(reasons.collect::<Vec<_>>(), [NackReason::NoRoute]);
}

#[test]
fn builder_makes_the_same_data_as_ndn_cxx() {
    assert_eq!(data(NFD).len(), 11);
    for recorded in data(NFD) {
        let signature = recorded.signature().unwrap();
        let mut builder = Data::builder(recorded.name().clone()).content(recorded.content().clone());
        builder = builder.content_type(recorded.content_type()).freshness(recorded.freshness());
        if let Some(last) = recorded.final_segment() {
            builder = builder.final_segment(last);
        }
        let built = match signature.info.typ {
            SignatureType::DIGEST_SHA256 => builder.sign(&DigestSigner),
            _ => builder.sign(&Recorded(signature.info, signature.value)),
        };
        assert_eq!(hex::encode(built.wire()), hex::encode(recorded.wire()), "{}", recorded.name());
    }
}

#[test]
fn commands_are_built_as_nfdc_builds_them() {
    let commands: Vec<_> =
        interests(NFD).into_iter().filter(|interest| interest.signature().is_some()).collect();
    assert_eq!(commands.len(), 6);
    for recorded in commands {
        let word = |index| String::from_utf8(recorded.name.get(index).unwrap().value.into()).unwrap();
        let element = Bytes::copy_from_slice(recorded.name.get(4).unwrap().value);
        let parameters = Reader::inside(CONTROL_PARAMETERS, element).unwrap().rest();
        let parameters = ControlParameters::decode_value(parameters).unwrap();

        let mut built = Interest::new(command_name(&localhost_prefix(), &word(2), &word(3), &parameters));
        (built.nonce, built.lifetime) = (recorded.nonce, recorded.lifetime);
        built.must_be_fresh = recorded.must_be_fresh;
        let signature = recorded.signature().unwrap();
        let built = match signature.info.typ {
            SignatureType::DIGEST_SHA256 => built.sign_with(&DigestSigner, signature.info),
            _ => built.sign_with(&Recorded(signature.info.clone(), signature.value), signature.info),
        };
        assert_eq!(built.encode(), recorded.encode());
    }
}

#[test]
fn management_replies_encode_to_themselves() {
    let replies = data(NFD)
        .into_iter()
        .filter_map(|data| Reader::inside(CONTROL_RESPONSE, data.content().clone()).ok());
    let codes = replies.map(|reply| {
        let response = ControlResponse::decode_value(reply.rest()).unwrap();
        assert_eq!(response.to_value(), reply.rest());
        response.code
    });
    assert_eq!(codes.collect::<Vec<_>>(), [200, 200, 409, 200, 200, 200]);

    let query = data(NFD).into_iter().find(|data| data.name().get(3).is_some_and(|c| c.is("query"))).unwrap();
    let list = FaceList::decode_value(query.content().clone()).unwrap();
    assert_eq!((list.faces[0].face_id, &list.to_value()), (300, query.content()));
}

#[test]
fn ndnsec_certificate_verifies_itself_and_what_its_key_signed() {
    let certificate = Certificate::from_text(CERTIFICATE).unwrap();
    assert_eq!(certificate.to_text(), CERTIFICATE);
    assert!(certificate.verifies(certificate.signature()));
    assert_eq!(certificate.data().content_type(), ContentType::KEY);

    let is_its = |data: &Data| {
        data.signature().unwrap().key_name().is_some_and(|key| key.starts_with(&certificate.key_name()))
    };
    let signed: Vec<_> = data(PYTHON).into_iter().filter(is_its).collect();
    assert!(!signed.is_empty());
    for data in signed {
        let mut signature = data.signature().unwrap();
        assert!(certificate.verifies(&signature), "{}", data.name());
        signature.signed = signature.signed.slice(1..);
        assert!(!certificate.verifies(&signature));
    }
}

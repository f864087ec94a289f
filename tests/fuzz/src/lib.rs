//! What each parser must survive, and must still promise, whatever its input.

mod samples;
mod tree;

use std::io::Cursor;

use bytes::Bytes;
use hydra_ndn::packet::LinkPacket;
use hydra_ndn::security::Certificate;
use hydra_ndn::sync::StateVector;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_ndn::{Data, Interest, Name};
use hydra_node::decide::view::GlobalView;
use hydra_node::store::Place;
use hydra_node::store::scan::{AtDamage, scan};
use hydra_protocol::catalogue::Snapshot;
use hydra_protocol::group::GroupMessage;
use hydra_protocol::heartbeat::Heartbeat;
use hydra_protocol::index::Page;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::put::Put;
use hydra_protocol::session::SessionRequest;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::When;
use samples::CAST;

pub struct Target {
    pub name: &'static str,
    pub run: fn(Bytes),
    /// Valid inputs to start from.
    pub samples: fn() -> Vec<Bytes>,
}

pub static TARGETS: [Target; 5] = [
    Target { name: "packet", run: packet, samples: samples::packets },
    Target { name: "manifest", run: manifest, samples: samples::manifests },
    Target { name: "message", run: message, samples: samples::messages },
    Target { name: "pack", run: pack, samples: samples::packs },
    Target { name: "tree", run: tree::run, samples: tree::samples },
];

/// What decodes must encode to something that decodes to the same.
fn round_trip<T: Value + PartialEq + std::fmt::Debug>(input: &Bytes) -> Option<T> {
    let value = T::decode_value(input.clone()).ok()?;
    assert_eq!(T::decode_value(value.to_value()).as_ref(), Ok(&value));
    Some(value)
}

fn packet(input: Bytes) {
    let _ = LinkPacket::decode(input.clone());
    let _ = StateVector::decode(input.clone());
    let name = |name: &Name| {
        assert_eq!(name.to_string().parse().as_ref(), Ok(name));
        let _ = CAST.trust.names().parse(None, name);
    };
    if let Ok(interest) = Interest::decode(input.clone()) {
        name(&interest.name);
        let _ = SessionRequest::in_interest(&interest);
        let _ = CAST.trust.command(&interest, UnixTime::now());
    }
    if let Ok(data) = Data::decode(input) {
        name(data.name());
        let _ = (data.signed_portion(), data.final_segment(), Certificate::from_data(data));
    }
}

fn manifest(input: Bytes) {
    round_trip::<Manifest>(&input);
    if let Some(put) = round_trip::<Put>(&input)
        && let Ok(chunks) = put.checked_chunks()
    {
        assert_eq!(chunks[0].reference(), put.manifest.body().root);
    }
    if let Ok(signed) = Signed::<Manifest>::decode(input.clone())
        && let Ok(verified) = CAST.trust.manifest(signed, When::Ever)
    {
        assert_eq!(*verified, *CAST.manifest.body(), "an altered manifest was believed");
    }
    if let Some((span, page)) = input.split_first_chunk()
        && let Ok(decoded) = Page::decode(page, u64::from_be_bytes(*span))
    {
        assert_eq!(decoded.encode().bytes(), page);
    }
}

fn message(input: Bytes) {
    round_trip::<Heartbeat>(&input);
    if let Ok(signed) = Signed::<GroupMessage>::decode(input.clone()) {
        let _ = CAST.trust.message(signed);
    }
    let mut view = GlobalView::default();
    if let Some(message) = round_trip::<GroupMessage>(&input) {
        view.apply(&message);
        let once = view.clone();
        view.apply(&message);
        assert_eq!(view, once);
    }
    if let Some(snapshot) = round_trip::<Snapshot>(&input) {
        let _ = CAST.trust.check_snapshot(&snapshot);
        view.merge_page(None, &snapshot.page);
    }
    assert_eq!(view.total().versions, view.all().count() as u64);
}

fn pack(input: Bytes) {
    let found = |at_damage| {
        let (mut records, mut end) = (Vec::new(), 0);
        let scanned = scan(Cursor::new(&input), Place::default(), at_damage, |key, value, location| {
            assert!(location.start.offset >= end);
            end = location.start.offset + location.len;
            assert!(input[..end as usize].ends_with(&[key, value].concat()));
            records.push(location);
            Ok(())
        });
        scanned.map(|_| records).unwrap_or_default()
    };
    assert!(found(AtDamage::Skip).starts_with(&found(AtDamage::Stop)));
}

#[test]
fn every_target_survives_seeded_damage_to_its_samples() {
    let mut rng = fastrand::Rng::with_seed(1);
    for target in &TARGETS {
        for sample in (target.samples)() {
            for changes in (0..400).map(|round| round % 4) {
                let mut input = sample.to_vec();
                (0..changes).for_each(|_| input[rng.usize(..sample.len())] = rng.u8(..));
                input.truncate(if changes == 3 { rng.usize(..sample.len()) } else { sample.len() });
                (target.run)(input.into());
            }
        }
    }
}

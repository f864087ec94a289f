//! Which of a client's packets reach the forwarder.
//!
//! A forwarder may treat the node's connection as local, or accept routes from its neighbours. A web page must get
//! neither right, so this filter does not rely on how the forwarder is set up.

use bytes::Bytes;
use hydra_ndn::Name;
use hydra_ndn::packet::{Frame, LinkFields, LinkPacket, Packet};

pub(super) enum Verdict {
    Pass(Frame),
    Management,
    Malformed,
    /// The frame holds no whole packet. A keep-alive is such a frame.
    Empty,
}

/// A packet is encoded again before it is passed on, so the forwarder gets exactly what was checked.
pub(super) fn check(message: Bytes) -> Verdict {
    let Ok(LinkPacket { fields, packet }) = LinkPacket::decode(message) else { return Verdict::Malformed };
    let (name, frame) = match &packet {
        Some(Packet::Interest(interest)) => (&interest.name, Frame::from(interest)),
        // Data under such a name could pass for the forwarder's answer to the node.
        Some(Packet::Data(data)) => (data.name(), Frame::from(data)),
        None => return Verdict::Empty,
    };
    if is_management(name) {
        return Verdict::Management;
    }
    // The other link fields give orders to the forwarder, so they are dropped.
    let LinkFields { pit_token, nack, congestion_mark, .. } = fields;
    Verdict::Pass(frame.with_fields(&LinkFields { pit_token, nack, congestion_mark, ..Default::default() }))
}

fn is_management(name: &Name) -> bool {
    let is = |index, text| name.get(index).is_some_and(|component| component.is(text));
    is(0, "localhost") || is(0, "localhop") && is(1, "nfd")
}

#[cfg(test)]
mod tests {
    use hydra_ndn::security::DigestSigner;
    use hydra_ndn::{Data, Interest};

    use super::*;

    fn interest(name: &str) -> Frame {
        Frame::from(&Interest::new(name.parse().unwrap()))
    }

    #[test]
    fn management_is_dropped_however_it_is_framed() {
        let token = LinkFields { pit_token: Some("a".into()), ..Default::default() };
        for name in ["/localhost", "/localhost/nfd/faces/list", "/localhop/nfd/rib/register"] {
            let data = Frame::from(&Data::builder(name.parse().unwrap()).sign(&DigestSigner));
            for frame in [interest(name), interest(name).with_fields(&token), data] {
                assert!(matches!(check(frame.to_bytes()), Verdict::Management), "{name}");
            }
        }
    }

    #[test]
    fn second_packet_in_a_message_is_never_passed_on() {
        let data = Frame::from(&Data::builder("/a".parse().unwrap()).sign(&DigestSigner));
        for first in [interest("/a"), data] {
            let both = [first.to_bytes(), interest("/localhost/nfd").to_bytes()].concat();
            assert!(matches!(check(both.into()), Verdict::Malformed));
        }
    }

    #[test]
    fn ordinary_packet_keeps_its_token_and_loses_its_next_hop() {
        let token = LinkFields { pit_token: Some("a".into()), ..Default::default() };
        let sent = interest("/hydra/localhost")
            .with_fields(&LinkFields { next_hop_face_id: Some(1), ..token.clone() });
        let Verdict::Pass(passed) = check(sent.to_bytes()) else { panic!("it was dropped") };
        assert_eq!(passed.to_bytes(), interest("/hydra/localhost").with_fields(&token).to_bytes());
    }
}

//! Sessions between nodes: only the two sides can make a request or a reply, and neither can be reused.

use bytes::Bytes;
use hydra_ndn::tlv::Value;
use hydra_ndn::{Data, Interest, Name};
use hydra_protocol::Status;
use hydra_protocol::reply::Reply;
use hydra_protocol::session::{Handshake, SeenCounters, SessionKey, SessionOffer, SessionRequest};

/// The asker's key and the answering node's.
fn open_session() -> (SessionKey, SessionKey) {
    let (handshake, offer) = Handshake::begin();
    let (answering, accepted) = offer.accept().unwrap();
    (handshake.finish(&accepted).unwrap(), answering)
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn open(key: &SessionKey, interest: &Interest) -> Option<(u64, Bytes)> {
    key.open_request(interest, SessionRequest::in_interest(interest)?)
}

#[test]
fn request_opens_only_unchanged_under_its_own_name_in_its_own_session() {
    let ((asker, answering), (_, other)) = (open_session(), open_session());
    let request = asker.request(name("/hydra/store"), 7, "arguments".into());
    assert_eq!(open(&answering, &request), Some((7, "arguments".into())));
    assert_eq!(open(&other, &request), None);

    let parameters = request.parameters().unwrap();
    assert_eq!(open(&answering, &Interest::new(name("/hydra/cancel")).with_parameters(&parameters)), None);
    // The id comes first. It is not under the tag, because it chooses the key.
    for place in 18..parameters.len() {
        let mut changed = parameters.to_vec();
        changed[place] ^= 1;
        assert_eq!(
            open(&answering, &Interest::new(name("/hydra/store")).with_parameters(&changed)),
            None,
            "{place}"
        );
    }
}

#[test]
fn reply_answers_only_the_request_that_it_was_made_for() {
    let ((asker, answering), (other, _)) = (open_session(), open_session());
    let [first, second] =
        [1, 2].map(|counter| asker.request(name("/hydra/confirm"), counter, Bytes::new()).name);
    let reply = Reply::from(Status::NotFound.because("no"));
    let data = Data::decode(answering.reply(first.clone(), &reply).to_bytes()).unwrap();
    assert_eq!(asker.open_reply(&first, &data), Some(reply));
    assert_eq!(asker.open_reply(&second, &data), None);
    assert_eq!(other.open_reply(&first, &data), None);
}

#[test]
fn offer_of_a_key_that_gives_no_secret_is_refused() {
    let zero_key = [&[128, 32][..], &[0; 32]].concat();
    assert!(SessionOffer::decode_value(zero_key.into()).unwrap().accept().is_err());
}

#[test]
fn each_counter_is_admitted_once_in_any_order() {
    let mut seen = SeenCounters::default();
    let admitted = [0, 3, 1, 3, 2, 1, 1026, 2, 1026].map(|counter| seen.admit(counter));
    assert_eq!(admitted, [false, true, true, false, true, false, true, false, false]);
}

//! The first three tests are the worked examples of the specification.

use super::*;
use crate::security::DigestSigner;

const PERIODIC: Duration = Duration::from_secs(30);
const WALL: UnixTime = UnixTime(1_736_266_500_000);

fn producer(name: &str, bootstrap_time: u64) -> Producer {
    Producer { name: Name::root().child(name), bootstrap_time }
}

fn abc() -> [Producer; 3] {
    [producer("A", 1636266330), producer("B", 1636266412), producer("C", 1636266115)]
}

fn vector(seqs: [u64; 3]) -> StateVector {
    abc().into_iter().zip(seqs).collect()
}

/// Three members in the steady state, and a time a second later.
fn group() -> ([Sync; 3], Instant) {
    let start = Instant::now();
    let members = [1, 2, 3].map(|seed| {
        let mut member = Sync::new(vector([10, 15, 25]), PERIODIC, seed, start);
        assert!(member.poll_send(start).is_some());
        member
    });
    (members, start + Duration::from_secs(1))
}

fn is_steady(member: &Sync, now: Instant) -> bool {
    (PERIODIC.mul_f64(0.9)..=PERIODIC.mul_f64(1.1)).contains(&(member.next_deadline() - now))
}

/// Lets two suppressing members run out their timers, and returns the one vector that is sent.
fn only_one_answers(one: &mut Sync, other: &mut Sync, now: Instant) -> StateVector {
    let (first, second) =
        if one.next_deadline() <= other.next_deadline() { (one, other) } else { (other, one) };
    let (sooner, later) = (first.next_deadline(), second.next_deadline());
    assert!(later <= now + SUPPRESSION_PERIOD);
    let sent = first.poll_send(sooner).unwrap();
    second.handle_vector(sooner, WALL, &sent);
    assert_eq!(second.poll_send(later), None);
    assert!(is_steady(first, sooner) && is_steady(second, later));
    sent
}

#[test]
fn publication_reaches_everyone_with_one_interest() {
    let ([mut a, b, c], now) = group();
    a.publish(now, &abc()[0], 11);
    let sent = a.poll_send(now).unwrap();
    assert_eq!(sent, vector([11, 15, 25]));
    for mut member in [b, c] {
        assert_eq!(member.handle_vector(now, WALL, &sent), [(abc()[0].clone(), 11)]);
        assert_eq!(*member.vector(), sent);
        assert!(is_steady(&member, now));
    }
}

#[test]
fn member_that_missed_an_interest_is_told_once() {
    let ([mut a, mut b, mut c], now) = group();
    a.publish(now, &abc()[0], 11);
    b.handle_vector(now, WALL, &a.poll_send(now).unwrap());

    let now = c.next_deadline();
    let outdated = c.poll_send(now).unwrap();
    assert_eq!(a.handle_vector(now, WALL, &outdated), []);
    assert_eq!(b.handle_vector(now, WALL, &outdated), []);
    c.handle_vector(now, WALL, &only_one_answers(&mut a, &mut b, now));
    assert_eq!(*c.vector(), vector([11, 15, 25]));
}

#[test]
fn member_that_lost_its_state_starts_a_second_sequence() {
    let ([_, mut b, mut c], now) = group();
    b.publish(now, &abc()[1], 16);
    c.handle_vector(now, WALL, &b.poll_send(now).unwrap());

    let (now, reborn) = (now + Duration::from_secs(5), producer("A", 1736266473));
    let mut a = Sync::new(StateVector::default(), PERIODIC, 4, now);
    a.publish(now, &reborn, 1);
    let sent = a.poll_send(now).unwrap();
    b.handle_vector(now, WALL, &sent);
    c.handle_vector(now, WALL, &sent);
    a.handle_vector(now, WALL, &only_one_answers(&mut b, &mut c, now));

    let mut expected = vector([10, 16, 25]);
    expected.raise(reborn, 1);
    assert_eq!([a.vector(), b.vector(), c.vector()], [&expected; 3]);
}

#[test]
fn vector_that_crossed_fresh_news_is_not_answered() {
    let ([mut a, ..], now) = group();
    a.publish(now, &abc()[0], 11);
    a.poll_send(now).unwrap();
    a.handle_vector(now + SUPPRESSION_PERIOD / 2, WALL, &vector([10, 15, 25]));
    assert!(is_steady(&a, now));
}

#[test]
fn nothing_heard_delays_a_publication() {
    let ([mut a, ..], now) = group();
    a.publish(now, &abc()[0], 11);
    a.handle_vector(now, WALL, &vector([11, 15, 25]));
    assert!(a.poll_send(now).is_some());
}

#[test]
fn learning_sends_nothing() {
    let ([mut a, ..], now) = group();
    a.learn(&abc()[1], 99);
    assert_eq!((a.vector().get(&abc()[1]), a.poll_send(now)), (99, None));
}

#[test]
fn vector_from_over_a_day_ahead_is_ignored_whole() {
    let ([mut a, ..], now) = group();
    let mut heard = vector([10, 16, 25]);
    heard.raise(producer("D", WALL.secs() + MAX_BOOTSTRAP_LEAD_SECS + 1), 1);
    assert_eq!(a.handle_vector(now, WALL, &heard), []);
    assert_eq!(*a.vector(), vector([10, 15, 25]));
}

#[test]
fn shorter_period_shortens_the_current_wait() {
    let ([mut a, ..], now) = group();
    a.set_periodic(Duration::from_millis(500));
    assert!(a.poll_send(now).is_some());
}

#[test]
fn sequences_of_one_name_share_an_entry() {
    let vector: StateVector = [(producer("A", 2), 7), (producer("A", 1), 9)].into_iter().collect();
    let expected = "c917ca150703080141d206d40101d60109d206d40102d60107";
    assert_eq!(hex::encode(vector.encode()), expected);
    assert_eq!(StateVector::decode(vector.encode()), Ok(vector));
}

#[test]
fn sync_interest_opens_only_in_its_own_group() {
    let (group, other) = (Name::root().child("g"), Name::root().child("h"));
    let sent = Interest::decode(interest(&group, &vector([1, 2, 3]), &DigestSigner).encode()).unwrap();
    assert_eq!(open(&group, &sent).unwrap().1, vector([1, 2, 3]));
    let moved = Interest::new(other.version(VERSION)).with_parameters(&sent.parameters().unwrap());
    assert!(open(&other, &sent).is_err() && open(&other, &moved).is_err());
}

#[test]
fn burst_is_announced_once_and_no_later_than_its_first_delay_allows() {
    let (([mut a, ..], now), delay) = (group(), Duration::from_millis(10));
    a.publish_within(now, delay, &abc()[0], 11);
    a.publish_within(now + delay / 2, delay, &abc()[0], 12);
    a.handle_vector(now + delay / 2, WALL, &vector([10, 15, 25]));
    assert_eq!(a.poll_send(now + delay / 2), None);
    assert_eq!(a.poll_send(now + delay), Some(vector([12, 15, 25])));
    assert!(is_steady(&a, now + delay));
}

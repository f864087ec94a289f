use std::collections::{BTreeMap, BTreeSet};

use super::*;

const MIB: usize = 1 << 20;
const CHUNK: usize = 64 << 10;

/// A transfer that advances one round trip at a time. Connections are numbered in the order of their dials.
struct Transfer {
    pool: ConnectionPool<usize>,
    now: Instant,
    round_trip: Duration,
    /// What one connection, and the whole path, can carry in a round trip.
    buffer_bytes: usize,
    path_bytes: usize,
    /// What the requester keeps outstanding.
    window_bytes: usize,
    accepts_dials: bool,
    dials: usize,
    /// The chunks that are outstanding on each connection.
    waiting: BTreeMap<usize, usize>,
}

impl Transfer {
    /// A fast path of 50 ms, with Linux's default buffers.
    fn new() -> Self {
        let (mut pool, now) = (ConnectionPool::default(), Instant::now());
        pool.set_main(now, 0);
        Self {
            pool,
            now,
            round_trip: Duration::from_millis(50),
            buffer_bytes: 5 * MIB / 2,
            path_bytes: 100 * MIB,
            window_bytes: 64 * MIB,
            accepts_dials: true,
            dials: 0,
            waiting: BTreeMap::new(),
        }
    }

    /// Returns the connections that delivered something in the last round trip.
    fn run(&mut self, span: Duration) -> BTreeSet<usize> {
        let rounds = span.div_duration_f64(self.round_trip).round() as usize;
        (0..rounds).map(|_| self.round()).fold(BTreeSet::new(), |_, last| last)
    }

    fn round(&mut self) -> BTreeSet<usize> {
        for _ in self.waiting.values().sum()..self.window_bytes / CHUNK {
            *self.waiting.entry(*self.pool.start(self.now, CHUNK).unwrap()).or_default() += 1;
        }
        for _ in 0..self.pool.poll_dials(self.now) {
            self.dials += 1;
            self.pool.finish_dial(self.now, self.accepts_dials.then_some(self.dials));
        }
        self.now += self.round_trip;
        let each = self.buffer_bytes.min(self.path_bytes / self.waiting.len().max(1)) / CHUNK;
        let used = self.waiting.keys().copied().collect();
        self.waiting.retain(|connection, chunks| {
            for _ in 0..each.min(*chunks) {
                self.pool.record_answer(self.now, connection, CHUNK, self.round_trip);
                self.pool.finish(self.now, connection, CHUNK);
                *chunks -= 1;
            }
            *chunks > 0
        });
        for number in 1..=self.dials {
            self.pool.expire(self.now, |connection| *connection == number);
        }
        used
    }
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

#[test]
fn long_fast_path_gets_the_most_connections_within_a_second() {
    let mut transfer = Transfer::new();
    assert_eq!(transfer.run(seconds(1)).len(), MAX_CONNECTIONS);
    transfer.run(seconds(20));
    assert_eq!(transfer.dials, MAX_CONNECTIONS - 1);
}

#[test]
fn near_node_gets_one_connection_however_fast_it_is() {
    let mut transfer = Transfer { round_trip: Duration::from_millis(5), ..Transfer::new() };
    transfer.run(seconds(2));
    assert_eq!(transfer.dials, 0);
}

#[test]
fn near_node_that_is_busy_is_not_taken_for_a_far_one() {
    let mut transfer = Transfer::new();
    transfer.pool.record_round_trip(Duration::from_millis(1));
    transfer.run(seconds(2));
    assert_eq!(transfer.dials, 0);
}

#[test]
fn connections_stop_growing_when_the_path_is_the_limit() {
    for (path_bytes, connections) in [(MIB / 2, 1), (7 * MIB / 2, 4)] {
        let mut transfer = Transfer { path_bytes, ..Transfer::new() };
        transfer.run(seconds(20));
        assert_eq!(transfer.dials + 1, connections);
    }
}

#[test]
fn requester_that_one_connection_keeps_up_with_gets_no_more() {
    let mut transfer = Transfer { window_bytes: 2 * MIB, ..Transfer::new() };
    transfer.run(seconds(5));
    assert_eq!(transfer.dials, 0);
}

#[test]
fn new_connection_gets_little_until_it_has_delivered() {
    let mut transfer = Transfer::new();
    while transfer.dials == 0 {
        transfer.round();
    }
    let chosen = (0..100).map(|_| *transfer.pool.start(transfer.now, CHUNK).unwrap());
    assert_eq!(chosen.filter(|connection| *connection == 1).count(), INITIAL_BYTES / CHUNK);
}

#[test]
fn extra_connections_are_closed_when_idle_and_not_before() {
    let mut transfer = Transfer::new();
    transfer.run(seconds(2));
    transfer.window_bytes = 0;
    transfer.run(IDLE_LIMIT - seconds(1));
    assert_eq!(transfer.pool.extra.len(), MAX_CONNECTIONS - 1);
    transfer.run(seconds(2));
    assert_eq!((transfer.pool.main(), transfer.pool.has_extra()), (Some(&0), false));
}

#[test]
fn connection_with_a_request_outstanding_is_not_idle() {
    let mut transfer = Transfer::new();
    transfer.run(seconds(2));
    let later = transfer.now + IDLE_LIMIT * 2;
    assert_eq!(transfer.pool.expire(later, |connection| *connection == 1), Some(later + IDLE_LIMIT));
}

#[test]
fn path_that_has_slowed_gives_its_extra_connections_up() {
    let mut transfer = Transfer { window_bytes: 32 * MIB, ..Transfer::new() };
    assert_eq!(transfer.run(seconds(2)).len(), MAX_CONNECTIONS);
    transfer.path_bytes = MIB / 2;
    transfer.run(seconds(30));
    assert!(!transfer.pool.has_extra());
}

#[test]
fn refused_dials_are_repeated_only_after_a_pause() {
    let mut transfer = Transfer { accepts_dials: false, ..Transfer::new() };
    transfer.run(seconds(1));
    let refused = transfer.dials;
    transfer.accepts_dials = true;
    transfer.run(RETRY_PAUSE - seconds(1));
    assert!(refused > 0 && transfer.dials == refused);
    assert_eq!(transfer.run(seconds(2)).len(), MAX_CONNECTIONS);
}

#[test]
fn lost_connections_get_no_requests_and_are_replaced() {
    let mut transfer = Transfer::new();
    transfer.run(seconds(2));
    transfer.pool.remove_failed(transfer.now, |connection| *connection == 1);
    assert_eq!(transfer.pool.promote(), Some(&2));
    assert_eq!(transfer.run(seconds(1)), (2..MAX_CONNECTIONS).collect());
    assert_eq!(transfer.run(RETRY_PAUSE), (2..MAX_CONNECTIONS + 2).collect());
}

//! How many connections to keep to one node, and which of them gets the next request. No I/O happens here.
//!
//! A TCP connection carries at most one kernel buffer in each round trip. The buffers' sizes at the two ends are not
//! known here, so a long path gets one connection for each [`BYTES_PER_CONNECTION`] that arrives in a round trip.
//! While the buffers are the limit, each new connection raises that amount, and more follow. Once anything else is
//! the limit, the amount stays the same, and so does the number of connections.

use std::time::Duration;

use tokio::time::Instant;

use crate::rate::Rate;

/// The most connections to one node, including the main one.
const MAX_CONNECTIONS: usize = 8;
/// A path with a shorter round trip gets one connection. Linux's default buffers allow it 2 Gbit/s or more.
const LONG_ROUND_TRIP: Duration = Duration::from_millis(10);
/// Linux's default buffers carry about 2.5 MiB in a round trip. This is well below that, so that the next connection
/// is ready when they are full.
const BYTES_PER_CONNECTION: f64 = (1 << 20) as f64;
/// No connection is opened unless the outstanding requests would take this many round trips. With fewer, the
/// requester is the limit.
const MIN_BACKLOG_ROUND_TRIPS: f64 = 1.5;
/// A new connection starts slowly, so it may have only this much more outstanding than it has delivered.
const INITIAL_BYTES: usize = 256 << 10;
/// An extra connection is closed when it has had no request for this long.
const IDLE_LIMIT: Duration = Duration::from_secs(5);
/// After an extra connection has failed, none is opened for this long.
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// The connections to one node: the main one, and the extra ones that carry only objects.
///
/// Call [`Self::set_main`] and [`Self::start`] for each request, and [`Self::finish`] when it ends. After
/// [`Self::record_answer`], open as many connections as [`Self::poll_dials`] says, and report each to
/// [`Self::finish_dial`].
#[derive(Debug)]
pub(crate) struct ConnectionPool<C> {
    main: Option<Load<C>>,
    /// The oldest is first.
    extra: Vec<Load<C>>,
    /// The shortest time that any answer has taken.
    round_trip: Option<Duration>,
    rate: Rate,
    dialling: usize,
    retry_at: Option<Instant>,
}

#[derive(Debug)]
struct Load<C> {
    connection: C,
    outstanding_bytes: usize,
    delivered_bytes: usize,
    used_at: Instant,
}

impl<C> Load<C> {
    fn new(now: Instant, connection: C) -> Self {
        Self { connection, outstanding_bytes: 0, delivered_bytes: 0, used_at: now }
    }
}

impl<C> Default for ConnectionPool<C> {
    fn default() -> Self {
        Self {
            main: None,
            extra: Vec::new(),
            round_trip: None,
            rate: Rate::default(),
            dialling: 0,
            retry_at: None,
        }
    }
}

impl<C: PartialEq> ConnectionPool<C> {
    pub fn main(&self) -> Option<&C> {
        self.main.as_ref().map(|load| &load.connection)
    }

    pub fn round_trip(&self) -> Option<Duration> {
        self.round_trip
    }

    /// Replaces the main connection. The new one may take another path, so the round trip is measured again.
    pub fn set_main(&mut self, now: Instant, connection: C) {
        (self.main, self.round_trip) = (Some(Load::new(now, connection)), None);
    }

    /// Replaces the main connection with the oldest extra one, and returns that.
    pub fn promote(&mut self) -> Option<&C> {
        let oldest = (!self.extra.is_empty()).then(|| self.extra.remove(0))?;
        Some(&self.main.insert(oldest).connection)
    }

    pub fn has_extra(&self) -> bool {
        !self.extra.is_empty()
    }

    /// Chooses the connection with the least outstanding for a request of `bytes`. Connections that the path no
    /// longer needs get no requests, so they become idle.
    pub fn start(&mut self, now: Instant, bytes: usize) -> Option<&C> {
        let needed = self.needed(now);
        let extra = self.extra.iter_mut().take(needed - 1);
        let ready = extra.filter(|load| load.outstanding_bytes < load.delivered_bytes + INITIAL_BYTES);
        let load = self.main.iter_mut().chain(ready).min_by_key(|load| load.outstanding_bytes)?;
        load.outstanding_bytes += bytes;
        Some(&load.connection)
    }

    /// Records that a request has ended, with or without an answer.
    pub fn finish(&mut self, now: Instant, connection: &C, bytes: usize) {
        if let Some(load) = self.find(connection) {
            (load.outstanding_bytes, load.used_at) = (load.outstanding_bytes - bytes, now);
        }
    }

    /// Records that `bytes` have arrived, over a path whose round trip is at most `took`.
    pub fn record_answer(&mut self, now: Instant, connection: &C, bytes: usize, took: Duration) {
        if let Some(load) = self.find(connection) {
            load.delivered_bytes += bytes;
        }
        let round_trip = self.record_round_trip(took);
        self.rate.add(now, bytes, round_trip);
    }

    /// Records how long a probe took, and returns the shortest time so far.
    pub fn record_round_trip(&mut self, took: Duration) -> Duration {
        *self.round_trip.insert(self.round_trip.map_or(took, |least| least.min(took)))
    }

    /// How many connections to open now.
    pub fn poll_dials(&mut self, now: Instant) -> usize {
        let outstanding: usize = self.main.iter().chain(&self.extra).map(|load| load.outstanding_bytes).sum();
        let has_backlog = outstanding as f64 >= self.bytes_per_round_trip(now) * MIN_BACKLOG_ROUND_TRIPS;
        if !has_backlog || self.retry_at.is_some_and(|at| now < at) {
            return 0;
        }
        let dials = self.needed(now).saturating_sub(1 + self.extra.len() + self.dialling);
        self.dialling += dials;
        dials
    }

    /// Records the end of a dial. `connection` is `None` if it failed.
    pub fn finish_dial(&mut self, now: Instant, connection: Option<C>) {
        self.dialling -= 1;
        match connection {
            Some(connection) => self.extra.push(Load::new(now, connection)),
            None => self.retry_at = Some(now + RETRY_PAUSE),
        }
    }

    /// Drops the extra connections that `has_failed` selects.
    pub fn remove_failed(&mut self, now: Instant, has_failed: impl Fn(&C) -> bool) {
        if self.extra.extract_if(.., |load| has_failed(&load.connection)).count() > 0 {
            self.retry_at = Some(now + RETRY_PAUSE);
        }
    }

    /// Drops the extra connection that `is_it` selects, if it has been idle too long. Returns when to call this again,
    /// or `None` if there is no such connection any more.
    pub fn expire(&mut self, now: Instant, is_it: impl Fn(&C) -> bool) -> Option<Instant> {
        let index = self.extra.iter().position(|load| is_it(&load.connection))?;
        let load = &self.extra[index];
        let due = if load.outstanding_bytes == 0 { load.used_at } else { now } + IDLE_LIMIT;
        if due <= now {
            self.extra.remove(index);
        }
        Some(due).filter(|due| now < *due)
    }

    fn needed(&self, now: Instant) -> usize {
        ((self.bytes_per_round_trip(now) / BYTES_PER_CONNECTION).ceil() as usize).clamp(1, MAX_CONNECTIONS)
    }

    /// This is 0 unless the path is long.
    fn bytes_per_round_trip(&self, now: Instant) -> f64 {
        let long = self.round_trip.filter(|round_trip| *round_trip >= LONG_ROUND_TRIP);
        long.map_or(0.0, |round_trip| self.rate.bytes_per_second(now) * round_trip.as_secs_f64())
    }

    fn find(&mut self, connection: &C) -> Option<&mut Load<C>> {
        self.main.iter_mut().chain(&mut self.extra).find(|load| load.connection == *connection)
    }
}

#[cfg(test)]
mod tests;

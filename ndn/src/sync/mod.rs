//! State Vector Sync, version 3. No I/O happens here.
//!
//! Each member multicasts the latest sequence number that it knows for every producer. A member that receives
//! a higher number fetches the new publications. A member that receives a lower number soon sends its own
//! vector.

mod vector;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub use vector::{Producer, StateVector};

use crate::security::Signer;
use crate::time::UnixTime;
use crate::tlv::{DecodeError, types};
use crate::{Data, Interest, Name};

const VERSION: u64 = 3;
const LIFETIME: Duration = Duration::from_secs(1);
const SUPPRESSION_PERIOD: Duration = Duration::from_millis(200);
const SUPPRESSION_DECAY: f64 = 10.0;
const MAX_BOOTSTRAP_LEAD_SECS: u64 = 24 * 3600;

/// The Sync Interest that tells `group` of `vector`.
pub fn interest(group: &Name, vector: &StateVector, signer: &dyn Signer) -> Interest {
    let name = group.version(VERSION);
    let data = Data::builder(name.clone()).content(vector.encode()).sign(signer);
    Interest::new(name).lasting(LIFETIME).with_parameters(data.wire())
}

/// Reads a Sync Interest of `group`. The caller must verify the Data before trusting the vector.
pub fn open(group: &Name, interest: &Interest) -> Result<(Data, StateVector), DecodeError> {
    let data =
        Data::decode(interest.parameters().ok_or(DecodeError::Missing(types::APPLICATION_PARAMETERS))?)?;
    let name = group.version(VERSION);
    if interest.name_without_digest() != name || *data.name() != name {
        return Err(DecodeError::Invalid("the state vector is of another group or version"));
    }
    let vector = StateVector::decode(data.content().clone())?;
    Ok((data, vector))
}

#[derive(Debug)]
enum State {
    /// Nobody is known to be behind. The periodic timer started at this time.
    Steady(Instant),
    /// Another member is behind. This is the merge of every vector received since then. If it catches up with
    /// the local vector, someone else has answered, and this member need not.
    Suppressing(StateVector),
    /// This member has a new publication to announce. No received vector may delay that.
    Due,
}

/// Decides when one member sends its state vector.
#[derive(Debug)]
pub struct Sync {
    vector: StateVector,
    /// When each recently changed producer's number was raised.
    raised_at: BTreeMap<Producer, Instant>,
    state: State,
    deadline: Instant,
    periodic: Duration,
    rng: fastrand::Rng,
}

impl Sync {
    /// A member that knows `vector`. Its first Sync Interest is due at once, so that the others
    /// tell it what it has missed.
    pub fn new(vector: StateVector, periodic: Duration, seed: u64, now: Instant) -> Self {
        let (raised_at, rng) = (BTreeMap::new(), fastrand::Rng::with_seed(seed));
        Self { vector, raised_at, state: State::Due, deadline: now, periodic, rng }
    }

    /// Everything that this member knows to have been published.
    pub fn vector(&self) -> &StateVector {
        &self.vector
    }

    /// Records a publication by this member, and makes a Sync Interest due at once.
    pub fn publish(&mut self, now: Instant, producer: &Producer, seq: u64) {
        self.publish_within(now, Duration::ZERO, producer, seq);
    }

    /// Like [`Self::publish`], but the Sync Interest may wait up to `delay`, so that it can announce further
    /// publications too.
    pub fn publish_within(&mut self, now: Instant, delay: Duration, producer: &Producer, seq: u64) {
        self.raise(now, producer, seq);
        (self.state, self.deadline) = (State::Due, self.deadline.min(now + delay));
    }

    /// Records a publication that this member learned of in another way. It does not cause a Sync Interest.
    pub fn learn(&mut self, producer: &Producer, seq: u64) {
        self.vector.raise(producer.clone(), seq);
    }

    /// Merges a verified vector, and returns the numbers in it that were higher than the local ones.
    pub fn handle_vector(
        &mut self,
        now: Instant,
        wall: UnixTime,
        received: &StateVector,
    ) -> Vec<(Producer, u64)> {
        if received
            .iter()
            .any(|(producer, _)| producer.bootstrap_time > wall.secs() + MAX_BOOTSTRAP_LEAD_SECS)
        {
            return Vec::new();
        }
        self.raised_at.retain(|_, at| now < *at + SUPPRESSION_PERIOD);
        let newer: Vec<_> =
            received.ahead_of(&self.vector).map(|(producer, seq)| (producer.clone(), seq)).collect();
        newer.iter().for_each(|(producer, seq)| self.raise(now, producer, *seq));

        match &mut self.state {
            State::Due => {}
            State::Suppressing(merged) => {
                for (producer, seq) in received.iter() {
                    merged.raise(producer.clone(), seq);
                }
            }
            State::Steady(_) if self.vector == *received => self.settle(now),
            // The sender lacks only very recent publications, so its Interest probably crossed their
            // announcement.
            State::Steady(_)
                if self.vector.ahead_of(received).all(|(p, _)| self.raised_at.contains_key(p)) => {}
            State::Steady(_) => {
                // Most members wait almost the whole period, so that usually only one of them answers.
                let share = 1.0 - ((self.rng.f64() - 1.0) * SUPPRESSION_DECAY).exp();
                self.deadline = now + SUPPRESSION_PERIOD.mul_f64(share);
                self.state = State::Suppressing(received.clone());
            }
        }
        newer
    }

    /// The vector to send now, if one is due.
    pub fn poll_send(&mut self, now: Instant) -> Option<StateVector> {
        if now < self.deadline {
            return None;
        }
        let is_already_sent = matches!(&self.state, State::Suppressing(merged) if *merged == self.vector);
        self.settle(now);
        (!is_already_sent).then(|| self.vector.clone())
    }

    /// When [`Self::poll_send`] should next be called.
    pub fn next_deadline(&self) -> Instant {
        self.deadline
    }

    /// Changes the time between Sync Interests in a quiet group. It also applies to the current wait.
    pub fn set_periodic(&mut self, periodic: Duration) {
        if std::mem::replace(&mut self.periodic, periodic) != periodic
            && let State::Steady(since) = self.state
        {
            self.settle(since);
        }
    }

    fn raise(&mut self, now: Instant, producer: &Producer, seq: u64) {
        if self.vector.raise(producer.clone(), seq) {
            self.raised_at.insert(producer.clone(), now);
        }
    }

    fn settle(&mut self, now: Instant) {
        self.state = State::Steady(now);
        self.deadline = now + self.periodic.mul_f64(0.9 + 0.2 * self.rng.f64());
    }
}

#[cfg(test)]
mod tests;

//! The Interests that a face has sent and not yet had answered.

use std::collections::HashMap;

use tokio::sync::mpsc::UnboundedSender;

use super::{Answer, ExpressError};
use crate::packet::NackReason;
use crate::tlv::types;
use crate::{Data, Interest, Name};

/// The channel for answers. Each answer comes with the token under which its Interest was sent. The channel
/// is unbounded, but holds at most one answer for each pending Interest.
pub(crate) type AnswerSender = UnboundedSender<(u64, Result<Answer, ExpressError>)>;

#[derive(Debug)]
struct Waiter {
    interest: Interest,
    token: u64,
    answers: AnswerSender,
}

#[derive(Debug, Default)]
pub(super) struct Pending {
    by_name: HashMap<Name, Vec<Waiter>>,
    /// The number of waiters that Data with a different name could satisfy. While it is 0, Data needs only
    /// one lookup.
    inexact: usize,
}

fn is_inexact(interest: &Interest) -> bool {
    interest.can_be_prefix || interest.name.last().is_some_and(|c| c.typ == types::IMPLICIT_DIGEST)
}

impl Pending {
    /// Adds a waiter for `interest`. It replaces any earlier waiter with the same token.
    pub fn insert(&mut self, interest: Interest, token: u64, answers: &AnswerSender) {
        self.cancel(&interest.name, token, answers);
        self.inexact += usize::from(is_inexact(&interest));
        let waiters = self
            .by_name
            .entry(interest.name.without_implicit_digest())
            .or_insert_with(|| Vec::with_capacity(1));
        waiters.push(Waiter { interest, token, answers: answers.clone() });
    }

    pub fn cancel(&mut self, name: &Name, token: u64, answers: &AnswerSender) {
        self.remove(
            &name.without_implicit_digest(),
            |w| w.token == token && w.answers.same_channel(answers),
            |_| {},
        );
    }

    pub fn satisfy(&mut self, data: &Data, congestion_marked: bool) {
        let deliver = |waiter: Waiter| waiter.deliver(Ok(Answer { data: data.clone(), congestion_marked }));
        self.remove(data.name(), |w| w.interest.matches(data), deliver);
        if self.inexact > 0 {
            for count in 0..data.name().len() {
                self.remove(&data.name().prefix(count), |w| w.interest.matches(data), deliver);
            }
        }
    }

    /// Delivers a Nack. The nonce must match, because a Nack for an earlier transmission says nothing about
    /// the current one.
    pub fn nack(&mut self, interest: &Interest, reason: NackReason) {
        let deliver = |waiter: Waiter| waiter.deliver(Err(ExpressError::Nack(reason)));
        self.remove(
            &interest.name.without_implicit_digest(),
            |w| w.interest.nonce == interest.nonce,
            deliver,
        );
    }

    pub fn close(&mut self) {
        let waiters = std::mem::take(self).by_name.into_values().flatten();
        waiters.for_each(|waiter| waiter.deliver(Err(ExpressError::Closed)));
    }

    fn remove(&mut self, key: &Name, which: impl Fn(&Waiter) -> bool, then: impl Fn(Waiter)) {
        let Some(waiters) = self.by_name.get_mut(key) else { return };
        for waiter in waiters.extract_if(.., |waiter| which(waiter)) {
            self.inexact -= usize::from(is_inexact(&waiter.interest));
            then(waiter);
        }
        if waiters.is_empty() {
            self.by_name.remove(key);
        }
    }
}

impl Waiter {
    fn deliver(self, answer: Result<Answer, ExpressError>) {
        // The caller may have stopped waiting.
        let _ = self.answers.send((self.token, answer));
    }
}

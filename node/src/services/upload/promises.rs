//! The room that running inserts of spread versions have been promised, and have not used yet.
//!
//! Holders set room aside for one extent at a time. Without promises, several inserts that each fit alone would all
//! begin, fill the nodes together, and all fail. Every node lists the promises in the order in which it heard of them,
//! and all coordinators go by the list of the same node. A list is kept only in memory.

use std::time::Instant;

use hydra_protocol::FileName;
use hydra_protocol::extent::Promise;

use crate::decide::loose::IDLE_LIMIT;

/// Further inserts begin without a promise.
const MAX_PROMISES: usize = 4096;

/// The oldest comes first. Each has the time at which its client was last heard of. A promise ends after
/// the same silence after which its upload no longer counts as running.
#[derive(Default)]
pub(super) struct Promises(Vec<(Promise, Instant)>);

impl Promises {
    /// Records a promise, in place of any for the same name. Returns the bytes of all the others.
    pub fn make(&mut self, now: Instant, new: Promise) -> u64 {
        self.0.retain(|(promise, heard)| promise.file != new.file && now < *heard + IDLE_LIMIT);
        let others = self.0.iter().fold(0u64, |sum, (promise, _)| sum.saturating_add(promise.bytes));
        if self.0.len() < MAX_PROMISES {
            self.0.push((new, now));
        }
        others
    }

    /// Lowers the promise for a name, if it is higher than `left`.
    pub fn lower(&mut self, left: &Promise) {
        self.0.retain_mut(|(promise, _)| {
            if promise.file == left.file {
                promise.bytes = promise.bytes.min(left.bytes);
            }
            promise.bytes > 0
        });
    }

    /// Takes note that the insert of `file` is still running.
    pub fn renew(&mut self, now: Instant, file: &FileName) {
        self.0.iter_mut().filter(|(promise, _)| promise.file == *file).for_each(|(_, heard)| *heard = now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn promise(file: &str, bytes: u64) -> Promise {
        Promise { file: file.parse().unwrap(), bytes }
    }

    #[test]
    fn insert_is_kept_out_by_what_others_have_left_to_send_and_not_by_its_own_first_run() {
        let (mut promises, now) = (Promises::default(), Instant::now());
        assert_eq!([promises.make(now, promise("/a", 30)), promises.make(now, promise("/b", 20))], [0, 30]);
        promises.lower(&promise("/a", 10));
        promises.lower(&promise("/a", 25));
        assert_eq!(promises.make(now, promise("/b", 20)), 10);
    }

    #[test]
    fn promise_ends_unless_it_is_renewed() {
        let (mut promises, start) = (Promises::default(), Instant::now());
        promises.make(start, promise("/killed", 30));
        promises.make(start, promise("/running", 20));
        promises.renew(start + IDLE_LIMIT / 2, &"/running".parse().unwrap());
        assert_eq!(promises.make(start + IDLE_LIMIT, promise("/next", 1)), 20);
    }
}

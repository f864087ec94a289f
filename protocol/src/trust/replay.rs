//! Refusing a command that has been seen before.

use std::collections::BTreeSet;

use hydra_ndn::time::UnixTime;

use super::{Command, MAX_CLOCK_SKEW, unauthenticated};
use crate::Refusal;

const MAX_REMEMBERED: usize = 100_000;

/// Remembers commands until they are too old to pass [`Trust::command`](super::Trust::command).
#[derive(Debug, Default)]
pub struct ReplayGuard {
    seen: BTreeSet<(UnixTime, [u8; 16])>,
    /// The latest time that was forgotten to make room. Nothing that old can be told from a replay.
    floor: UnixTime,
}

impl ReplayGuard {
    /// Admits each command once.
    pub fn admit(&mut self, command: &Command, now: UnixTime) -> Result<(), Refusal> {
        while let Some(&(oldest, _)) = self.seen.first()
            && (oldest < now - MAX_CLOCK_SKEW || self.seen.len() >= MAX_REMEMBERED)
        {
            self.floor = self.floor.max(oldest);
            self.seen.pop_first();
        }
        let digest = *command.digest.first_chunk().expect("a digest has 32 bytes");
        if command.time <= self.floor || !self.seen.insert((command.time, digest)) {
            return Err(unauthenticated("the command is a replay"));
        }
        Ok(())
    }
}

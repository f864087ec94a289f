//! Refusing a command that has been seen before.
//!
//! A command that is forgotten early could be replayed, so its key may then sign nothing that old.
//! Each key therefore has a history and a floor of its own, and room is always taken from the longest
//! history. A signer that floods the guard, whatever its clock says, raises only its own floor.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use hydra_ndn::security::PublicKey;
use hydra_ndn::time::UnixTime;

use super::{Command, MAX_CLOCK_SKEW, Principal, unauthenticated};
use crate::{Email, NodeName, Refusal, Status};

const MAX_REMEMBERED: usize = 100_000;
const MAX_HISTORIES: usize = 16_384;
/// Keys cost nothing to make, so an owner's further keys share one history.
const MAX_KEYS_PER_OWNER: usize = 32;
const SWEEP_PERIOD: Duration = Duration::from_secs(1);

/// Remembers commands until they are too old to pass [`Trust::command`](super::Trust::command).
#[derive(Debug, Default)]
pub struct ReplayGuard {
    /// The history under `None` is the one that an owner's further keys share.
    owners: HashMap<Owner, HashMap<Option<PublicKey>, History>>,
    histories: usize,
    remembered: usize,
    /// The latest time that was forgotten for its age. It matters only if the clock is set back.
    expired: UnixTime,
    swept_at: UnixTime,
}

/// Whoever can obtain keys without asking an admin again.
#[derive(Debug, PartialEq, Eq, Hash)]
enum Owner {
    Node(NodeName),
    User(Email),
    /// Another organisation's anchor, which can certify any number of names.
    Foreign(PublicKey),
}

#[derive(Debug, Default)]
struct History {
    seen: BTreeSet<(UnixTime, [u8; 16])>,
    /// The latest time that was forgotten to make room. Nothing that old can be told from a replay.
    floor: UnixTime,
}

impl ReplayGuard {
    /// Admits each command once.
    pub fn admit(&mut self, command: &Command, now: UnixTime) -> Result<(), Refusal> {
        if now.distance(self.swept_at) >= SWEEP_PERIOD {
            self.forget_expired(now);
        }
        if self.remembered >= MAX_REMEMBERED {
            self.shorten_longest_history();
        }
        let replay = || unauthenticated("the command is a replay");
        if command.time <= self.expired {
            return Err(replay());
        }
        let history = self.history_of(command)?;
        if command.time <= history.floor {
            // An honest signer signs again after this status, with a later time.
            return Err(Status::TrafficOverload.because(
                "this key has signed too many later commands to tell this one from a replay; check the clocks \
                 of the machines that use it",
            ));
        }
        let digest = *command.digest.first_chunk().expect("a digest has 32 bytes");
        if !history.seen.insert((command.time, digest)) {
            return Err(replay());
        }
        self.remembered += 1;
        Ok(())
    }

    fn history_of(&mut self, command: &Command) -> Result<&mut History, Refusal> {
        let owner = match &command.signer {
            Principal::Node(node) => Owner::Node(node.clone()),
            Principal::User(email) => Owner::User(email.clone()),
            Principal::Foreign { anchor, .. } => Owner::Foreign(*anchor.public_key()),
        };
        let own = Some(*command.certificate.public_key());
        let keys = self.owners.get(&owner);
        let has = |key| keys.is_some_and(|keys| keys.contains_key(&key));
        // While the shared history lasts, a key that has none of its own may have commands in it.
        let must_share = has(None) || keys.is_some_and(|keys| keys.len() >= MAX_KEYS_PER_OWNER);
        let key = if must_share && !has(own) { None } else { own };
        if !has(key) {
            if self.histories >= MAX_HISTORIES {
                return Err(Status::TrafficOverload.because("too many keys have signed commands lately"));
            }
            self.histories += 1;
        }
        Ok(self.owners.entry(owner).or_default().entry(key).or_default())
    }

    fn forget_expired(&mut self, now: UnixTime) {
        (self.swept_at, self.histories) = (now, 0);
        self.owners.retain(|_, keys| {
            keys.retain(|_, history| {
                while let Some(&(oldest, _)) = history.seen.first()
                    && oldest < now - MAX_CLOCK_SKEW
                {
                    history.seen.pop_first();
                    self.remembered -= 1;
                    self.expired = self.expired.max(oldest);
                }
                !history.seen.is_empty()
            });
            self.histories += keys.len();
            !keys.is_empty()
        });
    }

    /// The newest command always stays, so a history lasts for as long as its floor matters.
    fn shorten_longest_history(&mut self) {
        let histories = self.owners.values_mut().flat_map(HashMap::values_mut);
        let Some(longest) = histories.max_by_key(|history| history.seen.len()) else { return };
        // An eighth goes at once, because finding the longest takes a look at each.
        for _ in 0..longest.seen.len().div_ceil(8) {
            let Some((oldest, _)) = longest.seen.pop_first() else { break };
            longest.floor = oldest;
            self.remembered -= 1;
        }
    }
}

// A full guard then has a history of two commands or more, which shortening does not empty.
const _: () = assert!(MAX_HISTORIES < MAX_REMEMBERED);

#[cfg(test)]
mod tests;

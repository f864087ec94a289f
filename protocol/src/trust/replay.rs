//! Refusing a command that has been seen before.
//!
//! The guard has limited memory. When it forgets a command early, that command could be replayed, so the
//! guard then refuses every command of that age or older from the same key. This time is the key's *floor*.
//! Each key has its own history and floor, and the guard always makes room by shortening the longest history.
//! A signer that floods the guard therefore raises only its own floor, whatever its clock says.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use hydra_ndn::security::PublicKey;
use hydra_ndn::time::UnixTime;

use super::{Command, MAX_CLOCK_SKEW, Principal, unauthenticated};
use crate::{Email, NodeName, Refusal, Status};

const MAX_REMEMBERED: usize = 100_000;
const MAX_HISTORIES: usize = 16_384;
/// Anyone can make keys at no cost, so an owner's keys beyond this number share one history.
const MAX_KEYS_PER_OWNER: usize = 32;
const SWEEP_PERIOD: Duration = Duration::from_secs(1);

/// Remembers commands until they are too old to pass [`Trust::command`](super::Trust::command).
#[derive(Debug, Default)]
pub struct ReplayGuard {
    /// Each owner's histories, by key. The history under `None` is shared by the keys beyond
    /// [`MAX_KEYS_PER_OWNER`].
    owners: HashMap<Owner, HashMap<Option<PublicKey>, History>>,
    histories: usize,
    remembered: usize,
    /// The time of the newest command that was forgotten because of its age. It matters only if the clock is
    /// set back.
    expired: UnixTime,
    swept_at: UnixTime,
}

/// A party that can obtain more keys without asking an admin again.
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
    /// The time of the newest command that was forgotten to make room. A command of this age or older might
    /// be a replay.
    floor: UnixTime,
}

impl ReplayGuard {
    /// Accepts a command the first time, and refuses it after that.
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
            // After this status, a client signs the command again with a later time.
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
        // While the shared history exists, a key without its own history must keep using it, because its
        // earlier commands may be there.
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

    /// Forgets the oldest commands of the longest history. The newest command is always kept, so the history
    /// and its floor last for as long as they are needed.
    fn shorten_longest_history(&mut self) {
        let histories = self.owners.values_mut().flat_map(HashMap::values_mut);
        let Some(longest) = histories.max_by_key(|history| history.seen.len()) else { return };
        // An eighth is removed at a time, because finding the longest history means scanning them all.
        for _ in 0..longest.seen.len().div_ceil(8) {
            let Some((oldest, _)) = longest.seen.pop_first() else { break };
            longest.floor = oldest;
            self.remembered -= 1;
        }
    }
}

// This ensures that a full guard has a history of at least two commands, so shortening never empties a
// history.
const _: () = assert!(MAX_HISTORIES < MAX_REMEMBERED);

#[cfg(test)]
mod tests;

//! Strategies: which next hops an Interest is sent to, and what a Nack leads to.

use std::collections::BTreeMap;
use std::time::Instant;

use super::faces::FaceId;
use super::pit::PitEntry;
use super::rib::longest_match;
use crate::Name;
use crate::mgmt::{StrategyChoice, StrategyList, localhost_prefix};
use crate::name::WrappedName;
use crate::packet::NackReason;

/// The version of NFD's strategies that these follow.
pub(super) const VERSION: u64 = 5;
const MAX_CHOICES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Strategy {
    BestRoute,
    Multicast,
}

/// What to do with an Interest.
pub(super) enum Verdict {
    /// Send it on these faces, which may be none, and keep it pending.
    Forward(Vec<FaceId>),
    NoRoute,
}

impl Strategy {
    pub const ALL: [Self; 2] = [Self::BestRoute, Self::Multicast];

    /// The name, without its version.
    pub fn name(self) -> Name {
        localhost_prefix().child("strategy").child(match self {
            Self::BestRoute => "best-route",
            Self::Multicast => "multicast",
        })
    }

    /// Chooses among the `eligible` next hops, which come cheapest first.
    pub fn choose(
        self,
        now: Instant,
        entry: &mut PitEntry,
        mut eligible: impl Iterator<Item = FaceId>,
    ) -> Verdict {
        match self {
            Self::Multicast => {
                let is_due = |face: &FaceId| {
                    entry.upstream_mut(*face).is_none_or(|up| up.suppression.allows(now - up.sent))
                };
                Verdict::Forward(eligible.filter(is_due).collect())
            }
            Self::BestRoute if !entry.is_awaited(now) => {
                eligible.next().map_or(Verdict::NoRoute, |face| Verdict::Forward(vec![face]))
            }
            Self::BestRoute => {
                let last_sent = entry.upstreams.iter().map(|upstream| upstream.sent).max().unwrap_or(now);
                if !entry.suppression.allows(now - last_sent) {
                    return Verdict::Forward(Vec::new());
                }
                // An unused hop has the time `None`, which sorts before the least recently used hop.
                let last_use =
                    |face: &FaceId| entry.upstream(*face).filter(|up| up.expires > now).map(|up| up.sent);
                Verdict::Forward(eligible.min_by_key(last_use).into_iter().collect())
            }
        }
    }

    /// After an upstream's Nack, returns the downstreams that should get a Nack too, and the least severe
    /// reason received. No other next hop is tried. That is left to the consumer's retransmission.
    pub fn relay_nack(self, entry: &PitEntry) -> Option<(Vec<FaceId>, NackReason)> {
        let reason = entry.upstreams.iter().filter_map(|upstream| upstream.nack).min()?;
        let mut silent = entry.upstreams.iter().filter(|upstream| upstream.nack.is_none());
        match (self, silent.next(), silent.next()) {
            (Self::BestRoute, None, _) => Some((entry.downstreams.iter().map(|d| d.face).collect(), reason)),
            // The last upstream is also a downstream, so each side is waiting for the other.
            (Self::BestRoute, Some(last), None) => {
                entry.downstream(last.face).map(|d| (vec![d.face], reason))
            }
            _ => None,
        }
    }
}

/// The strategy chosen for each prefix.
#[derive(Debug)]
pub(super) struct Choices(BTreeMap<Name, Strategy>);

impl Default for Choices {
    fn default() -> Self {
        Self([(Name::root(), Strategy::BestRoute)].into())
    }
}

impl Choices {
    pub fn of(&self, name: &Name) -> Strategy {
        longest_match(&self.0, name).copied().unwrap_or(Strategy::BestRoute)
    }

    /// Returns false if there is no room.
    pub fn set(&mut self, prefix: &Name, strategy: Strategy) -> bool {
        let has_room = self.0.len() < MAX_CHOICES || self.0.contains_key(prefix);
        if has_room {
            self.0.insert(prefix.detach(), strategy);
        }
        has_room
    }

    pub fn unset(&mut self, prefix: &Name) {
        self.0.remove(prefix);
    }

    pub fn list(&self) -> StrategyList {
        let choices = self.0.iter().map(|(name, strategy)| StrategyChoice {
            name: name.clone(),
            strategy: WrappedName { name: strategy.name().version(VERSION) },
        });
        StrategyList { choices: choices.collect() }
    }
}

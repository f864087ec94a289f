//! How far each node's log has been read.

use std::collections::BTreeMap;

use hydra_protocol::group::Holder;
use hydra_protocol::peer::Position;

/// A position in every log. One that is absent is at 0.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vector(BTreeMap<Holder, u64>);

impl Vector {
    /// The position in one log.
    pub fn get(&self, author: &Holder) -> u64 {
        self.0.get(author).copied().unwrap_or(0)
    }

    /// Whether it is nowhere behind `other`.
    pub fn covers(&self, other: &Self) -> bool {
        other.0.iter().all(|(author, sequence)| self.get(author) >= *sequence)
    }

    /// Moves up to each of `positions` that is ahead.
    pub fn raise(&mut self, positions: impl IntoIterator<Item = Position>) {
        for Position { author, sequence } in positions.into_iter().filter(|position| position.sequence > 0) {
            let known = self.0.entry(author).or_default();
            *known = sequence.max(*known);
        }
    }

    /// The number of logs whose position is not 0.
    pub(crate) fn log_count(&self) -> usize {
        self.0.len()
    }

    /// The positions that are not 0.
    pub fn positions(&self) -> impl Iterator<Item = Position> {
        self.0.iter().map(|(author, sequence)| Position { author: author.clone(), sequence: *sequence })
    }
}

impl From<&[Position]> for Vector {
    fn from(positions: &[Position]) -> Self {
        let mut vector = Self::default();
        vector.raise(positions.iter().cloned());
        vector
    }
}

//! The latest known place in each node's log.

use std::collections::BTreeMap;

use hydra_protocol::NodeName;
use hydra_protocol::peer::Position;

/// Far more nodes than a federation has. It bounds what a faulty member can make this node remember.
const MAX_NODES: usize = 4096;

#[derive(Default)]
pub(super) struct LatestPositions(BTreeMap<NodeName, Position>);

impl LatestPositions {
    /// Keeps each of `positions` that is later than the one that is known for its node.
    pub fn raise(&mut self, positions: impl IntoIterator<Item = Position>) {
        let order = |position: &Position| (position.author.incarnation, position.sequence);
        for position in positions {
            let is_later = match self.0.get(&position.author.node) {
                Some(known) => order(&position) > order(known),
                None => self.0.len() < MAX_NODES,
            };
            if is_later {
                self.0.insert(position.author.node.clone(), position);
            }
        }
    }

    /// Forgets those of `positions` that have not been overtaken by a later one.
    pub fn remove(&mut self, positions: &[Position]) {
        self.0.retain(|_, known| !positions.contains(known));
    }

    pub fn to_vec(&self) -> Vec<Position> {
        self.0.values().cloned().collect()
    }
}

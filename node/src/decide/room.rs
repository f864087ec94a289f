//! How much new content the federation has room for, and which nodes have some content already.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use hydra_protocol::NodeName;
use hydra_protocol::command::Insert;
use hydra_protocol::extent::{ExtentLen, Room};
use hydra_protocol::features::EXTENTS;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::MAX_COPIES;

use super::Core;
use super::loose::loose_extents;
use super::members::{MemberInfo, MemberList};
use super::placement::Subject;
use super::view::{EntryState, View, ViewError, ViewMut};

/// The answers of the nodes that were asked what they have.
pub type Rooms = BTreeMap<NodeName, Room>;

impl<V: ViewMut> Core<V> {
    /// Takes the capacity that a node has announced, which may be this one.
    pub fn handle_capacity(&mut self, node: &NodeName, bytes: u64) {
        match *node == self.me.node {
            true => self.capacity = Some(bytes),
            false => self.membership.handle_capacity(node, bytes),
        }
    }

    /// What this node stores and has free together, once that has been measured.
    pub fn capacity(&self) -> Option<u64> {
        self.capacity
    }

    /// The length of new extents, or `None` if versions must be stored whole. Nodes that are down count too, so that
    /// the same bytes are divided alike whenever they are inserted.
    pub fn extent_len(&self) -> Option<ExtentLen> {
        let capacities = self.membership.members().filter_map(|(_, member)| member.capacity());
        self.may_use(EXTENTS).then(|| ExtentLen::for_capacities(capacities.chain(self.capacity).collect()))
    }

    /// The size of this node's copies. Chunks that they share count once for each.
    pub fn held_bytes(&self) -> u64 {
        self.view.summary().sum_of(|group| self.is_among(group)).bytes()
    }
}

/// The size of the loose extents that `me` stores. It reads the entry of every loose extent.
pub(crate) fn loose_bytes(view: &impl View, me: &Holder) -> Result<u64, ViewError> {
    let mut bytes = 0u64;
    for entry in loose_extents(view, None) {
        let entry = entry?;
        let own = entry.facts.as_ref().filter(|_| entry.is_kept_by(me));
        bytes = bytes.saturating_add(own.map_or(0, |facts| facts.size));
    }
    Ok(bytes)
}

/// How many bytes of new content fit under the name of `insert`, if each node has the space that `free` gives for it.
///
/// An extent gets all its copies while enough nodes have room, and after that fewer, down to `required`.
pub fn room_for(
    members: &MemberList,
    insert: &Insert,
    required: usize,
    extent_len: ExtentLen,
    free: impl Fn(&MemberInfo) -> u64,
) -> u64 {
    let subject = Subject { file: insert.name.clone(), content: None, size: 0 };
    // Each node is left with a remainder that no extent fits into.
    let remainder = extent_len.average().min(insert.size.unwrap_or(0) / 8);
    let usable = |member: &MemberInfo| {
        let mut member = member.clone();
        member.favor.free = free(&member);
        // Index pages and the headers of records take about a five-hundredth.
        (subject.favor(&member) > 0).then(|| member.favor.free.saturating_sub(remainder) / 513 * 512)
    };
    let mut left: Vec<_> = members.seats.iter().filter_map(usable).collect();
    left.sort_unstable();
    let mut room = 0u64;
    for copies in (required..=insert.copies.into()).rev() {
        let bytes = room_in_copies(&left, copies);
        room = room.saturating_add(bytes);
        left.iter_mut().for_each(|free| *free = free.saturating_sub(bytes));
    }
    room
}

/// The most bytes that fit `copies` times into nodes with these amounts of free space, which are in ascending order.
/// No node takes two copies, so the largest nodes may have more space than can be used.
fn room_in_copies(free: &[u64], copies: usize) -> u64 {
    let without_largest = |largest: usize| {
        let others = &free[..free.len().saturating_sub(largest)];
        others.iter().fold(0u64, |sum, free| sum.saturating_add(*free)) / (copies - largest) as u64
    };
    (0..copies).map(without_largest).min().unwrap_or(0)
}

/// How many chunks of the sample `required` nodes have.
pub fn known_chunks(rooms: &Rooms, required: usize) -> u32 {
    let mut known: Vec<_> = rooms.values().map(|room| room.known_chunks).collect();
    known.sort_unstable();
    known.into_iter().rev().nth(required.saturating_sub(1)).unwrap_or(0)
}

/// The few nodes that have the most chunks of the sample, and so are worth asking for the others.
pub(crate) fn with_most_chunks(rooms: &Rooms) -> Vec<NodeName> {
    let mut sharing: Vec<_> = rooms.iter().filter(|(_, room)| room.known_chunks > 0).collect();
    sharing.sort_by_key(|(_, room)| Reverse(room.known_chunks));
    sharing.into_iter().take(MAX_COPIES.into()).map(|(node, _)| node.clone()).collect()
}

/// The nodes whose favor is so great that they can get their share only by taking a copy of every extent. Left to
/// chance, they would be passed over at times, and their space would be left when the smaller nodes are full.
pub(super) fn needed_for_every_extent<'a>(
    subject: &Subject,
    seats: &'a [MemberInfo],
    copies: usize,
) -> Vec<&'a NodeName> {
    let mut favors: Vec<_> =
        seats.iter().map(|member| (u128::from(subject.favor(member)), &member.holder.node)).collect();
    favors.sort_unstable();
    let (mut total, mut needed) = (favors.iter().map(|(favor, _)| favor).sum::<u128>(), Vec::new());
    while let Some((favor, node)) =
        favors.pop_if(|(favor, _)| *favor * (copies - needed.len()) as u128 >= total.max(1))
    {
        total -= favor;
        needed.push(node);
    }
    needed
}

#[cfg(test)]
mod tests {
    use super::room_in_copies;

    #[test]
    fn room_is_what_the_smaller_nodes_can_match() {
        assert_eq!(room_in_copies(&[1000, 2000, 4000, 8000], 3), 3000);
        assert_eq!(room_in_copies(&[900; 8], 3), 2400);
        assert_eq!(room_in_copies(&[10, 500, 700], 3), 10);
        assert_eq!(room_in_copies(&[500, 700], 3), 0);
        assert_eq!(room_in_copies(&[500, 700], 1), 1200);
    }
}

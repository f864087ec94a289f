//! What each holder last said about a version, packed.
//!
//! Many versions have the same holders in the same states, so they share that list, and each keeps
//! only the numbers of the messages that said so.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hydra_protocol::catalogue::{CopyState, Word};
use hydra_protocol::group::Holder;

/// As many as fit the room that a pointer to more would take anyway.
const FEW: usize = 5;

/// Sorted by holder.
type Pattern = Vec<(Arc<Holder>, CopyState)>;

#[derive(Clone, Copy, Debug)]
pub(super) struct Copy<'a> {
    pub holder: &'a Arc<Holder>,
    pub sequence: u64,
    pub state: CopyState,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Sequences {
    Few([u32; FEW]),
    Any(Box<[u64]>),
}

impl Sequences {
    fn pack(all: Vec<u64>) -> Self {
        let mut few = [0; FEW];
        for (place, sequence) in all.iter().enumerate() {
            match (few.get_mut(place), u32::try_from(*sequence)) {
                (Some(room), Ok(sequence)) => *room = sequence,
                _ => return Self::Any(all.into()),
            }
        }
        Self::Few(few)
    }

    fn get(&self, place: usize) -> u64 {
        match self {
            Self::Few(few) => few[place].into(),
            Self::Any(all) => all[place],
        }
    }
}

/// One version's copies. Only a [`Pool`] changes them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Copies {
    pattern: Option<Arc<Pattern>>,
    sequences: Sequences,
}

impl Copies {
    pub const NONE: Self = Self { pattern: None, sequences: Sequences::Few([0; FEW]) };

    /// In the order of their holders.
    pub fn iter(&self) -> impl Iterator<Item = Copy<'_>> {
        let pattern = self.pattern.as_deref().map_or(&[][..], Vec::as_slice).iter().enumerate();
        pattern.map(|(place, (holder, state))| Copy {
            holder,
            sequence: self.sequences.get(place),
            state: *state,
        })
    }
}

/// What versions share: one copy of each holder's name, and of each pattern while it is in use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Pool {
    holders: BTreeSet<Arc<Holder>>,
    users: BTreeMap<Arc<Pattern>, usize>,
}

impl Pool {
    /// Takes each word that is no older than what its holder is known to have said.
    pub fn merge(&mut self, copies: &mut Copies, words: &[Word]) {
        if words.is_empty() {
            return;
        }
        let unpack = |copy: Copy<'_>| ((copy.holder.clone(), copy.state), copy.sequence);
        let (mut pattern, mut sequences): (Pattern, Vec<_>) = copies.iter().map(unpack).unzip();
        for Word { holder, sequence, state } in words {
            match pattern.binary_search_by(|(known, _)| (**known).cmp(holder)) {
                Ok(place) if *sequence < sequences[place] => {}
                Ok(place) => (pattern[place].1, sequences[place]) = (*state, *sequence),
                Err(place) => {
                    pattern.insert(place, (self.share(holder), *state));
                    sequences.insert(place, *sequence);
                }
            }
        }
        let users = self.users.entry(Arc::new(pattern));
        let pattern = Some(users.key().clone());
        *users.or_default() += 1;
        self.release(std::mem::replace(copies, Copies { pattern, sequences: Sequences::pack(sequences) }));
    }

    /// Takes back the copies of a version that is forgotten.
    pub fn release(&mut self, copies: Copies) {
        if let Some(Entry::Occupied(mut users)) = copies.pattern.map(|pattern| self.users.entry(pattern)) {
            *users.get_mut() -= 1;
            if *users.get() == 0 {
                users.remove();
            }
        }
    }

    fn share(&mut self, holder: &Holder) -> Arc<Holder> {
        self.holders.get(holder).cloned().unwrap_or_else(|| {
            let shared = Arc::new(holder.clone());
            self.holders.insert(shared.clone());
            shared
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn word(node: usize, sequence: u64, state: CopyState) -> Word {
        Word {
            holder: Holder { node: format!("n{node}.lab").parse().unwrap(), incarnation: 1 },
            sequence,
            state,
        }
    }

    #[test]
    fn any_number_of_words_with_any_sequence_comes_back_as_it_went_in() {
        for (count, sequence) in (1..=FEW + 2).flat_map(|count| [7, 1 << 32, u64::MAX].map(|s| (count, s))) {
            let words: Vec<_> =
                (0..count).map(|node| word(node, sequence - node as u64, CopyState::Stored)).collect();
            let (mut pool, mut copies) = (Pool::default(), Copies::NONE);
            words.rchunks(1).for_each(|word| pool.merge(&mut copies, word));
            pool.merge(&mut copies, &[word(0, 0, CopyState::Claimed)]);
            let found: Vec<_> =
                copies.iter().map(|copy| (&**copy.holder, copy.sequence, copy.state)).collect();
            assert_eq!(found, words.iter().map(|w| (&w.holder, w.sequence, w.state)).collect::<Vec<_>>());
        }
    }

    #[test]
    fn pattern_is_shared_and_goes_with_its_last_user() {
        let (mut pool, [mut one, mut other]) = (Pool::default(), [Copies::NONE; 2]);
        pool.merge(&mut one, &[word(0, 1, CopyState::Claimed)]);
        pool.merge(&mut one, &[word(0, 2, CopyState::Stored)]);
        pool.merge(&mut other, &[word(0, 9, CopyState::Stored)]);
        assert!(Arc::ptr_eq(one.pattern.as_ref().unwrap(), other.pattern.as_ref().unwrap()));
        pool.release(one);
        assert_eq!(pool.users.len(), 1);
        pool.release(other);
        assert!(pool.users.is_empty());
    }
}

//! The dead nonce list: it catches an Interest that loops back after its PIT entry has gone.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::{Duration, Instant};

use crate::Name;

pub(super) const DEAD_NONCE_LIFETIME: Duration = Duration::from_secs(6);
const MAX_DEAD_NONCES: usize = 1 << 16;

#[derive(Debug, Default)]
pub(super) struct DeadNonces {
    hashes: HashSet<u64>,
    by_age: VecDeque<(Instant, u64)>,
}

fn hash(name: &Name, nonce: u32) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one((name, nonce))
}

impl DeadNonces {
    pub fn contains(&self, name: &Name, nonce: u32) -> bool {
        !self.hashes.is_empty() && self.hashes.contains(&hash(name, nonce))
    }

    pub fn insert(&mut self, now: Instant, name: &Name, nonce: u32) {
        let hash = hash(name, nonce);
        if self.hashes.insert(hash) {
            self.by_age.push_back((now, hash));
        }
        self.sweep(now);
    }

    pub fn sweep(&mut self, now: Instant) {
        while let Some(&(added, hash)) = self.by_age.front()
            && (added + DEAD_NONCE_LIFETIME <= now || self.by_age.len() > MAX_DEAD_NONCES)
        {
            self.hashes.remove(&hash);
            self.by_age.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nonces_are_forgotten_by_age_and_by_number() {
        let (mut nonces, name, now) = (DeadNonces::default(), Name::root(), Instant::now());
        (0..=MAX_DEAD_NONCES as u32).for_each(|nonce| nonces.insert(now, &name, nonce));
        assert!(!nonces.contains(&name, 0) && nonces.contains(&name, 1));
        nonces.sweep(now + DEAD_NONCE_LIFETIME);
        assert!(!nonces.contains(&name, 1));
    }
}

//! Proving that a holder can supply its copy.
//!
//! The proof is the bytes themselves. The asker requests a chunk under the holder's own name, with a random
//! [`Challenge`] added, so no cache has an answer and no other node takes the request. Release 0.1.0 ignores the
//! addition and serves the chunk, so it gives the same proof.

use hydra_ndn::Name;
use hydra_ndn::security::random;

use crate::chunk::ChunkId;
use crate::names::Service;
use crate::{Names, NodeName};

const KEYWORD: &str = "proof";

/// Random bytes that make the name of a request for a chunk new.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Challenge([u8; 8]);

impl Challenge {
    /// A name that asks `holder` for `chunk`, and that has never been used. A segment number goes after it.
    pub fn new_name(names: &Names, holder: &NodeName, chunk: ChunkId) -> Name {
        names.service_at(holder, &Service::Chunk(chunk)).keyword(KEYWORD).child(random::<8>())
    }

    /// The challenge in the name of an Interest for a chunk, if it has one.
    pub fn in_name(name: &Name) -> Option<Self> {
        let place = name.len().checked_sub(3)?;
        name.get(place).filter(|component| component.is_keyword(KEYWORD))?;
        Some(Self(name.get(place + 1)?.value.try_into().ok()?))
    }
}

hydra_ndn::tlv_struct! {
    /// A holder's answer to [`Report::Recheck`](crate::query::Report::Recheck).
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    #[non_exhaustive]
    pub struct Recheck {
        /// Whether the holder finds the damage too, and will read its whole copy and fetch what it lacks. Release 0.1.0
        /// answers with a report on the file, which reads as false.
        150 => pub is_mending: bool,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn challenge_is_a_request_for_the_chunk_that_only_its_holder_takes() {
        let (names, chunk): (Names, _) = ("/hydra".parse().unwrap(), ChunkId([7; 32]));
        let [holder, other] = ["a.site", "b.site"].map(|node| node.parse().unwrap());
        let [first, second] = [(); 2].map(|()| Challenge::new_name(&names, &holder, chunk).segment(0));

        assert_eq!(names.parse(Some(&holder), &first), Some(Ok(Service::Chunk(chunk))));
        assert_eq!(names.parse(Some(&other), &first), None);
        assert_ne!(Challenge::in_name(&first).unwrap(), Challenge::in_name(&second).unwrap());
        assert_eq!(Challenge::in_name(&names.service_at(&holder, &Service::Chunk(chunk)).segment(0)), None);
    }
}

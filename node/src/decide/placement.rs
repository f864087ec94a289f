//! Favor, and the order in which nodes should take a version or an extent.

use hydra_ndn::security::sha256;
use hydra_protocol::catalogue::ManifestSummary;
use hydra_protocol::extent::ExtentName;
use hydra_protocol::group::Standing;
use hydra_protocol::{FileName, NodeName};

use super::members::MemberInfo;

const PREFERENCE_FACTOR: u64 = 8;

/// What nodes are ranked for.
#[derive(Clone, Debug)]
pub(crate) struct Subject {
    /// The name to which a node's `prefer` and `refuse` apply.
    pub file: FileName,
    /// For an extent, the hash of its first chunk. Nodes are ranked by that, and otherwise by the name.
    pub content: Option<[u8; 32]>,
    /// The room that a copy needs, in bytes.
    pub size: u64,
}

impl Subject {
    /// For the version or extent that the view lists under `name`.
    pub fn of(name: &FileName, facts: &ManifestSummary) -> Self {
        let (extent, size) = (ExtentName::of(name), facts.stored_size());
        let content = extent.is_some().then_some(facts.sha256.0);
        Self { file: extent.map_or_else(|| name.clone(), |extent| extent.set.file), content, size }
    }

    pub fn favor(&self, member: &MemberInfo) -> u64 {
        favor_for(member, &self.file, self.size)
    }

    /// See [`rank`].
    pub fn rank<'a>(&self, seats: &'a [MemberInfo], have_one: &[&'a MemberInfo]) -> Vec<&'a MemberInfo> {
        self.rank_by(seats, have_one, |_| ())
    }

    /// Like [`Self::rank`]. Among nodes that spread the copies equally well, the least `precedence` comes first.
    pub fn rank_by<'a, P: Ord>(
        &self,
        seats: &'a [MemberInfo],
        have_one: &[&'a MemberInfo],
        precedence: impl Fn(&MemberInfo) -> P,
    ) -> Vec<&'a MemberInfo> {
        let mut candidates: Vec<_> = (seats.iter())
            .filter(|member| have_one.iter().all(|other| other.holder.node != member.holder.node))
            .map(|member| Candidate { member, crowding: [0; 3], score: self.score(member) })
            .filter(|candidate| candidate.score > 0.0)
            .collect();
        candidates.sort_by(|a, b| b.score.total_cmp(&a.score));
        candidates.sort_by_cached_key(|candidate| precedence(candidate.member));
        let (mut ranked, mut taken) = (Vec::with_capacity(candidates.len()), have_one.to_vec());
        loop {
            for other in taken.drain(..) {
                candidates.iter_mut().for_each(|candidate| candidate.add_overlap(other));
            }
            let best = (0..candidates.len()).min_by_key(|place| candidates[*place].crowding);
            let Some(member) = best.map(|place| candidates.remove(place).member) else { return ranked };
            ranked.push(member);
            taken.push(member);
        }
    }

    fn score(&self, member: &MemberInfo) -> f64 {
        let key = self.content.as_ref().map_or(self.file.as_str().as_bytes(), |hash| hash);
        let bits = hash_with_node(key, &member.holder.node) >> 12;
        let uniform = (bits as f64 + 0.5) / (1u64 << 52) as f64;
        self.favor(member) as f64 / -uniform.ln()
    }
}

struct Candidate<'a> {
    member: &'a MemberInfo,
    /// How many of the chosen nodes share its site, its zone and its host.
    crowding: [u32; 3],
    score: f64,
}

impl Candidate<'_> {
    fn add_overlap(&mut self, other: &MemberInfo) {
        let (ours, theirs) = (&self.member.favor, &other.favor);
        let same_site = self.member.holder.node.site() == other.holder.node.site();
        let same = |a: &Option<String>, b: &Option<String>| same_site && a.is_some() && a == b;
        self.crowding[0] += u32::from(same_site);
        self.crowding[1] += u32::from(same(&ours.zone, &theirs.zone));
        self.crowding[2] += u32::from(same(&ours.host, &theirs.host));
    }
}

/// How suitable a node is for files in general; 0 if it takes none.
///
/// Free space is rounded down to a power of two, so that nodes whose heartbeats are of slightly
/// different ages still rank alike.
pub fn favor(member: &MemberInfo) -> u64 {
    let inputs = &member.favor;
    if !member.alive || member.standing != Standing::Active || inputs.free == 0 || inputs.weight_percent == 0
    {
        return 0;
    }
    let mebibytes = (1u64 << inputs.free.ilog2() >> 20).max(1);
    (mebibytes.saturating_mul(inputs.weight_percent.into()) / (100 + u64::from(inputs.network_cost))).max(1)
}

/// How suitable a node is for one file; 0 if it cannot or will not take it.
pub fn favor_for(member: &MemberInfo, file: &FileName, size: u64) -> u64 {
    let inputs = &member.favor;
    if inputs.free < size || inputs.refuse.iter().any(|namespace| namespace.contains(file)) {
        return 0;
    }
    let preferred = inputs.prefer.iter().any(|namespace| namespace.contains(file));
    favor(member).saturating_mul(if preferred { PREFERENCE_FACTOR } else { 1 })
}

/// The nodes that could take a copy of `file`, best first, given those that have one.
///
/// Each next node is the one that shares the fewest sites, then zones, then hosts with the nodes before it. Among
/// equals, the highest rendezvous score wins, so each node's share of the files follows its favor.
pub fn rank<'a>(
    file: &FileName,
    size: u64,
    seats: &'a [MemberInfo],
    have_one: &[&'a MemberInfo],
) -> Vec<&'a MemberInfo> {
    Subject { file: file.clone(), content: None, size }.rank(seats, have_one)
}

/// A number that every node works out alike for one file and one node.
pub(super) fn rendezvous(file: &FileName, node: &NodeName) -> u64 {
    hash_with_node(file.as_str().as_bytes(), node)
}

fn hash_with_node(key: &[u8], node: &NodeName) -> u64 {
    let digest = sha256(&[key, node.as_str().as_bytes()].join(&0));
    u64::from_be_bytes(*digest.first_chunk().expect("a digest has 32 bytes"))
}

//! Favor, and the order in which nodes should take a file.

use hydra_ndn::security::sha256;
use hydra_protocol::group::Standing;
use hydra_protocol::{FileName, NodeName};

use super::members::MemberInfo;

const PREFERENCE_FACTOR: u64 = 8;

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
    let mut candidates: Vec<(&MemberInfo, f64, [u32; 3])> = (seats.iter())
        .filter(|member| have_one.iter().all(|other| other.holder.node != member.holder.node))
        .map(|member| (member, score(member, file, size), [0; 3]))
        .filter(|(_, score, _)| *score > 0.0)
        .collect();
    let mut ranked = Vec::with_capacity(candidates.len());
    let mut taken = have_one.to_vec();
    loop {
        for other in taken.drain(..) {
            candidates.iter_mut().for_each(|(member, _, crowding)| add_overlap(crowding, member, other));
        }
        let best =
            candidates.iter().enumerate().min_by(|(_, a), (_, b)| a.2.cmp(&b.2).then(b.1.total_cmp(&a.1)));
        let Some((place, _)) = best else { return ranked };
        let (member, ..) = candidates.remove(place);
        ranked.push(member);
        taken.push(member);
    }
}

/// A number that every node works out alike for one file and one node.
pub(super) fn rendezvous(file: &FileName, node: &NodeName) -> u64 {
    let digest = sha256(&[file.as_str(), node.as_str()].join("\0").into_bytes());
    u64::from_be_bytes(*digest.first_chunk().expect("a digest has 32 bytes"))
}

fn score(member: &MemberInfo, file: &FileName, size: u64) -> f64 {
    let bits = rendezvous(file, &member.holder.node) >> 12;
    let uniform = (bits as f64 + 0.5) / (1u64 << 52) as f64;
    favor_for(member, file, size) as f64 / -uniform.ln()
}

fn add_overlap(crowding: &mut [u32; 3], a: &MemberInfo, b: &MemberInfo) {
    let same_site = a.holder.node.site() == b.holder.node.site();
    let same = |a: &Option<String>, b: &Option<String>| same_site && a.is_some() && a == b;
    crowding[0] += u32::from(same_site);
    crowding[1] += u32::from(same(&a.favor.zone, &b.favor.zone));
    crowding[2] += u32::from(same(&a.favor.host, &b.favor.host));
}

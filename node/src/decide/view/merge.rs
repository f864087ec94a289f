//! The merge rules: what a message says, and how that combines with what is already known.

use hydra_ndn::Name;
use hydra_protocol::catalogue::{
    CopyState, DeletionSummary, ManifestSummary, Profile, ReplicaState, VersionEntry, Vote,
};
use hydra_protocol::command::Deletion;
use hydra_protocol::group::{GroupMessage, Holder, Insertion, Record, Trashing, Usage};
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::peer::Position;

use crate::vector::Vector;

/// What a message says about versions and about its author. A record of an unknown kind says nothing.
pub(super) fn content_of(message: &GroupMessage) -> (Vec<VersionEntry>, Vec<Profile>) {
    let author = &message.author;
    let copy_is = |key: &VersionKey, state| VersionEntry {
        words: vec![ReplicaState { holder: author.clone(), sequence: message.sequence, state }],
        ..VersionEntry::new(key.clone())
    };
    let profile = |sequence| Profile {
        position: Position { author: author.clone(), sequence },
        standing: Default::default(),
        rebalanced: Default::default(),
    };
    let (mut entries, mut profiles) = (Vec::new(), Vec::new());
    for record in &message.records {
        match record {
            Record::Claim(key) => entries.push(copy_is(key, CopyState::Claimed)),
            Record::Store(key) => entries.push(copy_is(key, CopyState::Stored)),
            Record::Release(key) => entries.push(copy_is(key, CopyState::Released)),
            Record::Insert(Insertion { manifest, placed }) => {
                let claim = |holder: &Holder| ReplicaState {
                    holder: holder.clone(),
                    sequence: 0,
                    state: CopyState::Claimed,
                };
                entries.push(VersionEntry {
                    facts: Some(ManifestSummary::of(manifest)),
                    used: manifest.body().created,
                    words: placed.iter().map(claim).collect(),
                    ..VersionEntry::new(manifest.key())
                });
            }
            Record::Delete(signed) => entries.extend(deleted_by(signed.body(), DeletionSummary::of(signed))),
            Record::Use(Usage { key, at }) => {
                entries.push(VersionEntry { used: *at, ..VersionEntry::new(key.clone()) })
            }
            Record::Unused(Usage { key, at }) => {
                let votes = vec![Vote { since: *at, node: author.node.clone() }];
                entries.push(VersionEntry { votes, ..VersionEntry::new(key.clone()) });
            }
            Record::Leave(standing) => {
                profiles.push(Profile { standing: *standing, ..profile(message.sequence) });
            }
            Record::Rebalanced(asked) => profiles.push(Profile { rebalanced: *asked, ..profile(0) }),
            Record::Unknown(..) => {
                if let Some(Trashing { deletion, until }) = Trashing::in_record(record) {
                    entries.extend(deleted_by(
                        deletion.body(),
                        DeletionSummary::of(&deletion).in_trash_until(until),
                    ));
                }
            }
        }
    }
    (entries, profiles)
}

fn deleted_by(deletion: &Deletion, deleter: DeletionSummary) -> impl Iterator<Item = VersionEntry> {
    deletion.versions.iter().map(move |id| VersionEntry {
        deleters: vec![deleter.clone()],
        ..VersionEntry::new(VersionKey { name: deletion.name.clone(), id: *id })
    })
}

/// Adds what was `heard` about a version to what is `known`. Names are copied out of the packet that they
/// came in, so that the entry does not keep the whole packet in memory.
pub(super) fn merge_entry(known: &mut VersionEntry, heard: &VersionEntry) {
    let VersionEntry { key: _, facts, used, words, deleters, votes } = heard;
    if let Some(facts) = facts.as_ref().filter(|facts| known.facts.as_ref() != Some(facts)) {
        known.facts = Some(ManifestSummary { publisher: facts.publisher.detach(), ..facts.clone() });
    }
    known.used = known.used.max(*used);
    for copy in words {
        match known.words.binary_search_by(|other| other.holder.cmp(&copy.holder)) {
            Ok(place) if copy.sequence < known.words[place].sequence => {}
            Ok(place) => known.words[place] = copy.clone(),
            Err(place) => known.words.insert(place, copy.clone()),
        }
    }
    for deleter in deleters {
        add_to_set(
            &mut known.deleters,
            DeletionSummary { user: deleter.user.as_ref().map(Name::detach), ..*deleter },
        );
    }
    votes.iter().for_each(|vote| add_to_set(&mut known.votes, vote.clone()));
}

/// Adds what was `heard` about a holder to what is `known`.
pub(super) fn merge_profile(known: &mut Profile, heard: &Profile) {
    if heard.position.sequence >= known.position.sequence.max(1) {
        (known.position.sequence, known.standing) = (heard.position.sequence, heard.standing);
    }
    known.rebalanced = known.rebalanced.max(heard.rebalanced);
}

/// Whether another node has deleted a version and then forgotten it. That node has applied the messages in
/// `seen`, and `theirs` is its entry. It has forgotten the version if it once applied a holder's message
/// about it, and now has neither what that message said nor the insert.
pub(super) fn was_forgotten(ours: &VersionEntry, theirs: Option<&VersionEntry>, seen: &Vector) -> bool {
    let is_lost = |copy: &ReplicaState| {
        let is_as_recent =
            |other: &ReplicaState| other.holder == copy.holder && other.sequence >= copy.sequence;
        (1..=seen.get(&copy.holder)).contains(&copy.sequence)
            && !theirs.is_some_and(|entry| entry.words.iter().any(is_as_recent))
    };
    theirs.is_none_or(|entry| entry.facts.is_none()) && ours.words.iter().any(is_lost)
}

fn add_to_set<T: Ord>(sorted: &mut Vec<T>, item: T) {
    if let Err(place) = sorted.binary_search(&item) {
        sorted.reserve_exact(1);
        sorted.insert(place, item);
    }
}

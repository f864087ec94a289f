//! Merging a backup's registry with the one in the folder. No I/O happens here.

use std::collections::BTreeSet;

use crate::folder::RegistryFile;
use crate::registry::include;
use crate::state::{Baseline, NocState, Revision};

/// Takes the backup's registry as it is, but starts a new lineage. Later backups of the old lineage may still be
/// restored, and their revisions must not be confused with the changes made from now on.
pub(crate) fn start_from(saved: RegistryFile) -> RegistryFile {
    let restored = Some(baseline_of(&saved));
    RegistryFile::new(saved.policy, NocState { revision: Some(Revision::first()), restored, ..saved.state })
}

/// Returns the newer of the two policies. The states are merged if the backup has changes that the folder lacks.
pub(crate) fn merge(mut current: RegistryFile, mut saved: RegistryFile) -> RegistryFile {
    let recency = |stored: &RegistryFile| (stored.policy.body().anchors.len(), stored.policy.body().version);
    if !lacks_changes_of(&current, &saved) {
        return if recency(&saved) > recency(&current) { start_from(saved) } else { current };
    }
    let baseline = common_baseline(&current, &saved);
    current.state.restored = Some(baseline_of(&saved));
    if let Some(baseline) = baseline {
        drop_removed(&baseline.sites, &mut current.state.sites, &mut saved.state.sites);
        drop_removed(&baseline.codes, &mut current.state.codes, &mut saved.state.codes);
        drop_removed(&baseline.users, &mut current.state.users, &mut saved.state.users);
    }
    // The folder was started again after a loss. Its policy counts as newer only if it came from the nodes, and a
    // policy with an empty roster did not.
    if recency(&current) > recency(&saved) && !current.policy.body().roster.is_empty() {
        return RegistryFile::new(current.policy, merge_states(current.state, saved.state));
    }
    // The NOC finds edits by comparing the policy file with `declared`, so `declared` must be the version of the file
    // that produced this policy.
    let declared = saved.state.declared.clone();
    RegistryFile::new(saved.policy, NocState { declared, ..merge_states(current.state, saved.state) })
}

/// Finds the common ancestor of the folder and the backup. That is either the folder's own state, or the backup that
/// was last restored. Returns `None` if the backup has nothing new, or if no ancestor is known.
pub(crate) fn common_baseline(current: &RegistryFile, saved: &RegistryFile) -> Option<Baseline> {
    if !lacks_changes_of(current, saved) {
        return None;
    }
    if has_seen(&saved.state, current.state.revision) {
        return Some(baseline_of(current));
    }
    // Revisions cannot be compared if a backup is from release 0.1.0, or if several restores lie between the two
    // backups. The policy's version decides then.
    current.state.restored.clone().filter(|earlier| {
        has_seen(&saved.state, earlier.revision) || saved.policy.body().version > earlier.policy_version
    })
}

/// Whether the backup has changes that the folder has never seen. If the folder's state descends from the backup's,
/// whatever it lacks was removed on purpose. A folder of release 0.1.0 has no revision to tell by, so nothing is
/// merged into it.
fn lacks_changes_of(current: &RegistryFile, saved: &RegistryFile) -> bool {
    current.state.revision.is_some() && !has_seen(&current.state, saved.state.revision)
}

fn has_seen(state: &NocState, revision: Option<Revision>) -> bool {
    let restored = state.restored.as_ref().and_then(|backup| backup.revision);
    revision.is_some_and(|revision| {
        [state.revision, restored].into_iter().flatten().any(|own| own.includes(revision))
    })
}

fn baseline_of(stored: &RegistryFile) -> Baseline {
    let NocState { revision, users, codes, sites, declared, .. } = stored.state.clone();
    Baseline { revision, policy_version: stored.policy.body().version, users, codes, sites, declared }
}

/// An entry of the baseline that one list no longer has was removed on purpose. This removes it from the other too.
fn drop_removed<T: PartialEq>(baseline: &[T], own: &mut Vec<T>, saved: &mut Vec<T>) {
    own.retain(|entry| !baseline.contains(entry) || saved.contains(entry));
    saved.retain(|entry| !baseline.contains(entry) || own.contains(entry));
}

/// Adds the backup's entries to a state that was created after the backup. Where both have an entry for the same site
/// or user, the later one stays.
fn merge_states(mut state: NocState, mut saved: NocState) -> NocState {
    // Leave out the entries that came from the backup's policy file. The current file decides those.
    if let (Some(_), Some(then)) = (&state.declared, &saved.declared) {
        saved.sites.retain(|site| !then.sites.contains(site));
        saved.users.retain(|user| then.users.iter().all(|rights| rights.email != *user));
    }
    saved.sites.retain(|site| state.sites.iter().all(|later| later.name != site.name));
    saved.codes.retain(|code| state.codes.iter().all(|later| later.email != code.email));
    state.sites.extend(saved.sites);
    state.codes.extend(saved.codes);
    saved.seen_commands.into_iter().for_each(|order| include(&mut state.seen_commands, order));
    saved.users.into_iter().for_each(|user| include(&mut state.users, user));

    // Either state may have the latest certificate of a key.
    saved.issued.append(&mut state.issued);
    saved.issued.sort_by_key(|certificate| certificate.validity().not_before);
    let mut keys = BTreeSet::new();
    state.issued = saved.issued.into_iter().rev().filter(|issued| keys.insert(issued.key_name())).collect();
    state.issued.reverse();
    NocState {
        declared: state.declared.or(saved.declared),
        revision: state.revision.map(Revision::next),
        ..state
    }
}

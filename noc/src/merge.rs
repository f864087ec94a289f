//! Merging a backup's registry with the one in the folder. No I/O happens here.

use std::collections::BTreeSet;

use crate::folder::Stored;
use crate::registry::{Baseline, Books, Edition, include};

/// The backup's registry as new books, since later backups of the old ones may yet be restored.
pub(crate) fn start_from(saved: Stored) -> Stored {
    let restored = Some(baseline_of(&saved));
    Stored::new(saved.policy, Books { edition: Some(Edition::first()), restored, ..saved.books })
}

/// The newer of the two policies, with the books that go with it.
pub(crate) fn merge(mut current: Stored, mut saved: Stored) -> Stored {
    let age = |stored: &Stored| (stored.policy.body().anchors.len(), stored.policy.body().version);
    if !lacks_changes_of(&current, &saved) {
        return if age(&saved) > age(&current) { start_from(saved) } else { current };
    }
    let baseline = common_baseline(&current, &saved);
    current.books.restored = Some(baseline_of(&saved));
    if let Some(baseline) = baseline {
        drop_taken_out(&baseline.sites, &mut current.books.sites, &mut saved.books.sites);
        drop_taken_out(&baseline.codes, &mut current.books.codes, &mut saved.books.codes);
        drop_taken_out(&baseline.users, &mut current.books.users, &mut saved.books.users);
    }
    // The folder was begun again after a loss. If it has no roster, its policy did not come from the nodes.
    if age(&current) > age(&saved) && !current.policy.body().roster.is_empty() {
        return Stored::new(current.policy, merge_books(current.books, saved.books));
    }
    // The NOC finds what has changed in the policy file by comparing it with the version behind the policy.
    let declared = saved.books.declared.clone();
    Stored::new(saved.policy, Books { declared, ..merge_books(current.books, saved.books) })
}

/// The state that both went on from, if the backup has news: the folder's own, or the backup last restored.
pub(crate) fn common_baseline(current: &Stored, saved: &Stored) -> Option<Baseline> {
    if !lacks_changes_of(current, saved) {
        return None;
    }
    if has_seen(&saved.books, current.books.edition) {
        return Some(baseline_of(current));
    }
    // Editions do not order backups of release 0.1.0, or backups with several restores between them.
    current.books.restored.clone().filter(|earlier| {
        has_seen(&saved.books, earlier.edition) || saved.policy.body().version > earlier.policy_version
    })
}

/// Books that went on from the backup's lack only what was taken out of them on purpose. Those of release 0.1.0
/// cannot say where they came from, and are never merged.
fn lacks_changes_of(current: &Stored, saved: &Stored) -> bool {
    current.books.edition.is_some() && !has_seen(&current.books, saved.books.edition)
}

fn has_seen(books: &Books, edition: Option<Edition>) -> bool {
    let restored = books.restored.as_ref().and_then(|backup| backup.edition);
    edition.is_some_and(|edition| {
        [books.edition, restored].into_iter().flatten().any(|own| own.follows(edition))
    })
}

fn baseline_of(stored: &Stored) -> Baseline {
    let Books { edition, users, codes, sites, declared, .. } = stored.books.clone();
    Baseline { edition, policy_version: stored.policy.body().version, users, codes, sites, declared }
}

/// What either list has lost since the baseline was taken out on purpose, and so goes from the other too.
fn drop_taken_out<T: PartialEq>(baseline: &[T], own: &mut Vec<T>, saved: &mut Vec<T>) {
    own.retain(|entry| !baseline.contains(entry) || saved.contains(entry));
    saved.retain(|entry| !baseline.contains(entry) || own.contains(entry));
}

/// Adds the backup's entries to books that were begun later. Where both have one, the later stays.
fn merge_books(mut books: Books, mut saved: Books) -> Books {
    // What came from the policy file is for that file to say, and it may have changed since.
    if let (Some(_), Some(then)) = (&books.declared, &saved.declared) {
        saved.sites.retain(|site| !then.sites.contains(site));
        saved.users.retain(|user| then.users.iter().all(|rights| rights.email != *user));
    }
    saved.sites.retain(|site| books.sites.iter().all(|later| later.name != site.name));
    saved.codes.retain(|code| books.codes.iter().all(|later| later.email != code.email));
    books.sites.extend(saved.sites);
    books.codes.extend(saved.codes);
    saved.orders.into_iter().for_each(|order| include(&mut books.orders, order));
    saved.users.into_iter().for_each(|user| include(&mut books.users, user));

    // Either may have the latest certificate of a key.
    saved.issued.append(&mut books.issued);
    saved.issued.sort_by_key(|certificate| certificate.validity().not_before);
    let mut keys = BTreeSet::new();
    books.issued = saved.issued.into_iter().rev().filter(|issued| keys.insert(issued.key_name())).collect();
    books.issued.reverse();
    Books { declared: books.declared.or(saved.declared), edition: books.edition.map(Edition::next), ..books }
}

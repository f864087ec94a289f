//! Saying why a name was not found.
//!
//! Every insert looks its name up first, so an ordinary miss must stay cheap.

use hydra_ndn::time::UnixTime;
use hydra_protocol::names::lookalike::{Difference, encodings};
use hydra_protocol::{FileName, Namespace, Refusal, Status};

use crate::decide::trash::kept_until;
use crate::decide::view::{View, ViewError};

/// The refusal for a name that has no version with the label `wanted`, or none at all.
pub(crate) fn explain(view: &impl View, name: &FileName, wanted: Option<u64>) -> Refusal {
    reason(view, name, wanted).map_or_else(Refusal::from, |reason| Status::NotFound.because(reason))
}

fn reason(view: &impl View, name: &FileName, wanted: Option<u64>) -> Result<String, ViewError> {
    let (entries, now) = (view.entries_of(name)?, UnixTime::now());
    let is_wanted = |label| wanted.is_none_or(|wanted| wanted == label);
    let candidates =
        entries.iter().filter(|entry| entry.facts.as_ref().is_some_and(|facts| is_wanted(facts.version)));
    if let Some(until) = candidates.filter_map(|entry| kept_until(entry, now)).max() {
        let what = wanted.map_or("no file has that name: it".into(), |wanted| format!("version {wanted}"));
        return Ok(format!("{what} was deleted, and is in the trash until {until}; see \"hydra undelete\""));
    }
    if let Some(wanted) = wanted
        && !view.versions(name)?.is_empty()
    {
        return Ok(format!("it has no version {wanted}; see \"hydra log\""));
    }
    Ok(match other_encoding(view, name)? {
        Some(stored) => format!("no file has that name: {}", Difference::Normalisation.hint(&stored)),
        None => "no file has that name; see \"hydra query files\"".into(),
    })
}

/// A name or prefix in use that differs from `name` only in how accents are encoded. Each part is tried by itself,
/// because a folder may have been typed on one system and a file named on another.
fn other_encoding(view: &impl View, name: &FileName) -> Result<Option<String>, ViewError> {
    if name.as_str().is_ascii() {
        return Ok(None);
    }
    let mut stored = String::new();
    'parts: for part in name.as_str().split('/').skip(1) {
        for form in encodings(part) {
            let longer = format!("{stored}/{form}");
            let Ok(prefix) = longer.parse::<Namespace>() else { continue };
            if view.versions_under(&prefix, None).next().transpose()?.is_some() {
                stored = longer;
                continue 'parts;
            }
        }
        // The rest may be a path inside a published directory.
        if stored.parse().map_or(Ok(Vec::new()), |above| view.versions(&above))?.is_empty() {
            return Ok(None);
        }
        let rest = name.as_str().split('/').skip(stored.split('/').count()).collect::<Vec<_>>().join("/");
        stored = format!("{stored}/{rest}");
        break;
    }
    Ok(Some(stored).filter(|stored| stored != name.as_str()))
}

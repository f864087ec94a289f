//! The published names, one level at a time. A prefix costs one step, however many names are under it.

use std::sync::Arc;

use bytes::Bytes;
use hydra_protocol::query::FileInfo;
use hydra_protocol::tree::{Item, Kind};
use hydra_protocol::{FileName, Namespace, Refusal, Status};

use super::row::{Leads, Row, Source};
use crate::decide::view::{CopyState, EntryState, OwnedVersion, Selection, Start, View};
use crate::services::decisions::Decisions;
use crate::services::disk::Disk;
use crate::services::queries::Queries;
use crate::store::Store;

#[derive(Clone)]
pub(in crate::frontends::http) struct Names {
    decisions: Arc<Decisions>,
    queries: Arc<Queries>,
    disk: Disk,
}

impl Names {
    pub fn new(decisions: Arc<Decisions>, queries: Arc<Queries>, disk: Disk) -> Self {
        Self { decisions, queries, disk }
    }

    /// The labels of a name's versions, the current one first.
    pub fn versions(&self, name: &FileName) -> Result<Vec<u64>, Refusal> {
        Ok(self.decisions.catalogue().versions(name)?.iter().map(|version| version.facts().version).collect())
    }

    /// Whether a name lies below `prefix`. The prefix itself does not count.
    pub(super) async fn has_any_below(&self, prefix: &Namespace) -> Result<bool, Refusal> {
        let base = with_slash(prefix);
        self.run(move |names, _| Ok(names.first(&base, &base)?.is_some())).await
    }

    /// The rows for up to `limit` children of `prefix`, from the first name that does not sort before `from`. If there
    /// are more, the `from` for them is returned too.
    pub(super) async fn children(
        &self,
        prefix: &Namespace,
        from: String,
        limit: usize,
    ) -> Result<(Vec<Row>, Option<String>), Refusal> {
        let base = with_slash(prefix);
        self.run(move |names, store| {
            let (mut rows, mut from) = (Vec::new(), from.max(base.clone()));
            while let Some(current) = names.first(&base, &from)? {
                let name = current.key().name.as_str();
                if rows.len() >= limit {
                    return Ok((rows, Some(name.to_owned())));
                }
                from = match name[base.len()..].split_once('/') {
                    // "0" follows "/", and a space is the first character that a name may hold.
                    Some((child, _)) => {
                        // A prefix that is a name too has been listed with that name.
                        let is_listed = names.is_published(&format!("{base}{child}"))?;
                        rows.extend((!is_listed).then(|| prefix_row(child)));
                        format!("{base}{child}0")
                    }
                    None => {
                        names.add_rows(&mut rows, &current, store)?;
                        format!("{name} ")
                    }
                };
            }
            Ok((rows, None))
        })
        .await
    }

    /// Drops the entries of a directory whose place is taken by a row of [`Self::children`].
    pub(super) async fn without_hidden(
        &self,
        prefix: &Namespace,
        items: Vec<Item>,
    ) -> Result<Vec<Item>, Refusal> {
        let base = with_slash(prefix);
        self.run(move |names, _| {
            let mut shown = Vec::new();
            for item in items {
                let is_hidden = match str::from_utf8(&item.name).map(|child| format!("{base}{child}")) {
                    Ok(name) => {
                        names.is_published(&name)?
                            || (item.kind == Kind::Directory && names.is_prefix(&name)?)
                    }
                    Err(_) => false,
                };
                shown.extend((!is_hidden).then_some(item));
            }
            Ok(shown)
        })
        .await
    }

    /// A scan may pass many deleted names, so it runs on a thread that may block.
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self, &Store) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let names = self.clone();
        self.disk.run(move |store| Ok(work(&names, store))).await?
    }

    /// The current version of the first name that begins with `base` and does not sort before `from`.
    fn first(&self, base: &str, from: &str) -> Result<Option<OwnedVersion>, Refusal> {
        let catalogue = self.decisions.catalogue();
        for entry in catalogue.scan(Selection::All, Start { name: from, after: None }) {
            let entry = entry?;
            if !entry.key.name.as_str().starts_with(base) {
                break;
            }
            if entry.published().is_some()
                && let Some(current) = catalogue.versions(&entry.key.name)?.into_iter().next()
            {
                return Ok(Some(current));
            }
        }
        Ok(None)
    }

    fn is_published(&self, name: &str) -> Result<bool, Refusal> {
        name.parse().map_or(Ok(false), |name| Ok(!self.versions(&name)?.is_empty()))
    }

    fn is_prefix(&self, name: &str) -> Result<bool, Refusal> {
        let base = format!("{name}/");
        Ok(self.first(&base, &base)?.is_some())
    }

    /// Adds the row of a published name, and one for the prefix of the same name if that needs its own.
    fn add_rows(&self, rows: &mut Vec<Row>, current: &OwnedVersion, store: &Store) -> Result<(), Refusal> {
        let (name, file) = (&current.key().name, self.describe(current, store)?);
        let leads = match (file.encrypted, file.directory) {
            (true, _) => Leads::Nowhere("it is encrypted".into()),
            (false, true) => Leads::ToFolder,
            (false, false) => Leads::ToFile,
        };
        // The prefix comes first. wget silently removes a file that stands where it needs a folder, but it reports a
        // folder that stands where it needs a file.
        if !matches!(leads, Leads::ToFolder) && self.is_prefix(name.as_str())? {
            rows.push(prefix_row(name.base()));
        }
        let (name, size) = (Bytes::copy_from_slice(name.base().as_bytes()), Some(file.size));
        rows.push(Row { name, leads, size, source: Source::Published(Box::new(file)) });
        Ok(())
    }

    /// A damaged manifest does not hide its name. It is listed as a file, and a request for it gets the error.
    fn describe(&self, current: &OwnedVersion, store: &Store) -> Result<FileInfo, Refusal> {
        let name = &current.key().name;
        let Ok(Some(manifest)) = store.manifest(current.key().id) else {
            let listed =
                self.queries.names(&name.into(), None, 1)?.pop().filter(|listed| listed.file.name == *name);
            let gone = || Status::StandBy.because(format_args!("{name} is being deleted; ask again"));
            return listed.map(|listed| listed.file).ok_or_else(gone);
        };
        let (summary, version) = (self.decisions.summary(), current.as_version());
        let holders =
            summary.members.live(&version, CopyState::Stored).map(|member| member.holder.node.clone());
        Ok(FileInfo::new(&manifest, holders.collect()))
    }
}

fn with_slash(prefix: &Namespace) -> String {
    format!("{}/", prefix.as_str().trim_end_matches('/'))
}

fn prefix_row(child: &str) -> Row {
    Row {
        name: Bytes::copy_from_slice(child.as_bytes()),
        leads: Leads::ToFolder,
        size: None,
        source: Source::Prefix,
    }
}

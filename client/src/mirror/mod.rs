//! Keeping a local folder in step with a prefix.
//!
//! A *post* is the current version of one name under the prefix. A pass first reports the metadata of every
//! new post, then fetches their content, newest first, and then checks the other copies.

mod confirm;
mod copies;
mod digest;
mod layout;
mod options;
mod spellings;
mod state;

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use confirm::Unconfirmed;
use copies::{Copies, Outcome};
use futures_util::TryStreamExt;
use hydra_ndn::time::UnixTime;
use hydra_protocol::query::FileInfo;
use hydra_protocol::tree::TreeError;
use hydra_protocol::{FileName, Namespace};
pub use options::{MirrorEvent, MirrorOptions};

use crate::{Client, Error};

/// A local folder that mirrors a prefix. Only one mirror at a time can have a folder open.
pub struct Mirror {
    prefix: Namespace,
    options: MirrorOptions,
    copies: Copies,
    /// The names and versions of the last listing.
    listed: Option<HashSet<(FileName, u64)>>,
    /// Whether the posts on disk are those of the last listing.
    has_written_posts: bool,
    /// The encrypted versions that the mirror's secret does not open. They are not tried again.
    sealed: HashSet<(FileName, u64)>,
    local_changes: usize,
}

/// A post, and the relative path of its copy.
struct Wanted {
    post: FileInfo,
    path: PathBuf,
    /// Whether the mirror has no copy of this version at that path.
    is_lacking: bool,
}

impl Mirror {
    /// Opens `folder`, and creates it if it is missing.
    pub fn open(prefix: Namespace, folder: &Path, options: MirrorOptions) -> Result<Self, Error> {
        let (copies, sealed) = (Copies::open(folder, &prefix, options.clone())?, HashSet::new());
        Ok(Self { prefix, options, copies, listed: None, has_written_posts: false, sealed, local_changes: 0 })
    }

    /// Updates the folder once. A pass can be dropped or can fail at any point, and the next pass continues
    /// from there.
    ///
    /// A copy that is missing is fetched again. One that was changed locally is reported in every pass, or with
    /// [`MirrorOptions::force`] restored. A pass reads only the copies whose size or times have changed.
    ///
    /// It fails if the federation cannot be reached, or with [`Error::RemovalNotConfirmed`]. A problem with a
    /// single name is only passed to `report`.
    pub async fn pass(&mut self, client: &Client, mut report: impl FnMut(MirrorEvent)) -> Result<(), Error> {
        self.local_changes = 0;
        self.options.progress.start(None);
        self.options.progress.start_files(None);
        let mut posts: Vec<_> = client.files(Some(self.prefix.clone())).try_collect().await?;
        posts.sort_by_key(|post| std::cmp::Reverse(post.version));
        self.copies.begin_pass(self.options.force && self.listed.is_none())?;
        let mut names: BTreeSet<_> = posts.iter().map(|post| post.name.clone()).collect();
        let unlisted =
            self.copies.state.copies.keys().filter(|name| self.options.delete && !names.contains(*name));
        let mut gone: BTreeSet<_> = unlisted.cloned().collect();
        let confirmed = self.confirm_removal(client, &gone).await;
        if confirmed.is_err() {
            // These copies are kept, so no other file may use their paths.
            names.append(&mut gone);
        }
        let listed: HashSet<_> = posts.iter().map(key).collect();
        self.has_written_posts &= self.listed.as_ref() == Some(&listed) && self.copies.state.has_posts();
        if !self.options.dry_run {
            self.save_listing(&posts, confirmed.is_ok())
                .map_err(Error::io("sync into", &self.copies.layout.folder))?;
        }
        self.sealed.retain(|sealed| listed.contains(sealed));
        let known = self.listed.replace(listed).unwrap_or_default();

        let mut wanted = Vec::new();
        for post in posts.into_iter().filter(|post| !self.sealed.contains(&key(post))) {
            let path = layout::path_for(&self.prefix, &post, &names);
            let is_lacking = !self.copies.has(&post, &path);
            if is_lacking {
                self.options.progress.add_to_totals(post.size, 1);
            }
            if is_lacking && !known.contains(&key(&post)) {
                report(MirrorEvent::Post(post.clone()));
            }
            wanted.push(Wanted { post, path, is_lacking });
        }
        wanted.sort_by_key(|wanted| !wanted.is_lacking);

        for name in gone {
            tell(&name, self.copies.remove(&name).await, &mut report);
        }
        // Copies are moved first, because one of them may be at a path where a newer file needs a folder.
        for Wanted { post, path, .. } in wanted.iter().filter(|wanted| wanted.is_lacking) {
            tell(&post.name, self.copies.move_to(&post.name, path), &mut report);
        }
        let lacking = wanted.iter().filter(|wanted| wanted.is_lacking);
        self.copies.layout.expect(lacking.map(|wanted| wanted.path.clone()).collect());
        for wanted in wanted {
            // Checking an unchanged copy waits for nothing, so a long pass could otherwise not be stopped.
            tokio::task::coop::consume_budget().await;
            self.update(client, wanted, &mut report).await?;
        }
        confirmed
    }

    fn save_listing(&mut self, posts: &[FileInfo], is_confirmed: bool) -> std::io::Result<()> {
        if self.options.delete {
            self.copies.state.set_unconfirmed_removal(!is_confirmed)?;
        }
        if is_confirmed && !self.has_written_posts {
            self.copies.state.write_posts(posts)?;
            self.has_written_posts = true;
        }
        Ok(())
    }

    /// Brings one copy up to date. It fails only if the federation cannot be reached.
    async fn update(
        &mut self,
        client: &Client,
        wanted: Wanted,
        report: &mut impl FnMut(MirrorEvent),
    ) -> Result<(), Error> {
        let (Wanted { post, path, is_lacking }, progress) = (wanted, &self.options.progress);
        let part = progress.part();
        let outcome = self.copies.update(client, &post, path, &part).await;
        if is_lacking && !outcome.as_ref().is_err_and(Error::is_offline) {
            // Whatever became of this name, the pass has no more to do for it.
            progress.advance(post.size.saturating_sub(part.done()));
            progress.finish_file();
        } else if !is_lacking {
            progress.add_to_totals(part.done(), 0);
        }
        part.end_hidden();
        self.local_changes += usize::from(matches!(outcome, Err(Error::ChangedLocally(_))));
        match outcome {
            Err(Error::Tree(TreeError::Sealed | TreeError::WrongKey)) => {
                self.sealed.insert(key(&post));
                report(MirrorEvent::Sealed { name: post.name });
            }
            Err(offline) if offline.is_offline() => return Err(offline),
            // The name was deleted after the listing was made.
            Err(cause) if cause.is_not_found() => {}
            outcome => tell(&post.name, outcome, report),
        }
        Ok(())
    }

    /// Checks that the copies of `gone` may be removed. Removing most of the copies needs confirmation. Once
    /// a confirmation has failed, it is needed again even if new copies have since made `gone` a minority.
    async fn confirm_removal(&self, client: &Client, gone: &BTreeSet<FileName>) -> Result<(), Error> {
        let copies = self.copies.state.copies.len();
        let is_mass_delete = gone.len() * 2 > copies || self.copies.state.has_unconfirmed_removal();
        let newest = gone.iter().map(|name| self.copies.state.copies[name].version).max();
        let Some(newest) = newest.filter(|_| is_mass_delete) else { return Ok(()) };
        let why = match confirm::are_gone(client, &self.prefix, gone, UnixTime(newest)).await {
            Err(reason @ Unconfirmed::StillListed { .. }) => {
                format!("{reason}; see \"hydra status\", and sync again once the nodes agree")
            }
            Err(reason) if !self.options.allow_mass_delete => format!(
                "{reason}; see \"hydra status\", and if they were really deleted, add --allow-mass-delete"
            ),
            _ => return Ok(()),
        };
        Err(Error::RemovalNotConfirmed { gone: gone.len(), copies, why })
    }

    /// How many listed names failed in the last pass only because their copies were changed locally.
    pub fn local_changes(&self) -> usize {
        self.local_changes
    }

    /// Whether the folder holds a copy of any name, even of one that has been deleted.
    pub fn has_copies(&self) -> bool {
        !self.copies.state.copies.is_empty()
    }

    /// Whether the last pass found nothing under the prefix.
    pub fn is_empty(&self) -> bool {
        self.listed.as_ref().is_some_and(HashSet::is_empty)
    }
}

fn key(post: &FileInfo) -> (FileName, u64) {
    (post.name.clone(), post.version)
}

fn tell(name: &FileName, outcome: Outcome, report: &mut impl FnMut(MirrorEvent)) {
    match outcome {
        Ok(event) => event.into_iter().for_each(report),
        Err(cause) => report(MirrorEvent::Failed { name: name.clone(), error: cause.to_string() }),
    }
}

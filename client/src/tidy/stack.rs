//! Publishing several stored versions as the newest versions of a name.
//!
//! The current one goes first, and the others are then put below it. So the name never shows old content, wherever the
//! work is interrupted. A second run finds the versions that are there already, and goes on below them.

use hydra_ndn::Name;
use hydra_ndn::time::UnixTime;
use hydra_protocol::FileName;
use hydra_protocol::features::COPY_AND_MOVE;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::query::FileReport;
use hydra_protocol::signed::Signed;

use super::options::{Copied, CopyOptions};
use crate::history::older_are_unlisted;
use crate::place::{Place, check_stays_encrypted};
use crate::{Client, Error};

/// The place of the current version. Each older one has a label and a generation that are lower by one.
#[derive(Clone, Copy)]
struct Top {
    label: u64,
    generation: u32,
}

pub(super) fn is_same_content(a: &Manifest, b: &Manifest) -> bool {
    (a.sha256, a.is_directory(), a.is_sealed()) == (b.sha256, b.is_directory(), b.is_sealed())
}

/// Whether `found` is what `user` would publish as a copy of `source`. Equal content alone may be someone else's file.
fn is_copy_of(source: &Manifest, found: &Signed<Manifest>, user: &Name) -> bool {
    let copy = found.body();
    is_same_content(source, copy)
        && found.certificate().identity() == *user
        && (&copy.subject, &copy.media_type, &copy.parent)
            == (&source.subject, &source.media_type, &source.parent)
        && copy.copies >= source.copies
}

impl Client {
    /// Gives `to` the content of `versions`, of which the first becomes current. There must be at least one.
    pub(super) async fn publish_stack(
        &self,
        versions: &[Signed<Manifest>],
        to: &FileName,
        is_move: bool,
        options: &CopyOptions,
    ) -> Result<Copied, Error> {
        self.check_may_publish(to)?;
        self.require_copies().await?;
        let (newest, previous) = (versions[0].body(), self.current(to).await?);
        let mut copied = Copied::new(newest, to, versions.len());
        let present = match &previous {
            Some(report) => self.already_stacked(versions, report).await?,
            None => Vec::new(),
        };
        let replaced = previous.as_ref().filter(|_| present.is_empty());
        if let Some(current) = replaced.map(|report| report.manifest.body()) {
            if !options.new_version && !is_same_content(current, newest) {
                return Err(Error::Exists);
            }
            check_stays_encrypted(current, newest, options.in_the_clear)?;
            copied.replaced = Some(current.version);
        }
        copied.unchanged = present.len() == versions.len();
        if options.dry_run {
            return Ok(copied);
        }
        let top = match present.first().map(|report| report.manifest.body()) {
            Some(current) => Top { label: current.version, generation: current.generation },
            None => Top::above(replaced, versions),
        };
        for (depth, version) in (0u32..).zip(versions).skip(present.len()) {
            let place = Place {
                name: to,
                label: top.label - u64::from(depth),
                generation: top.generation - depth,
                is_older: depth > 0,
                replaces: replaced.filter(|_| depth == 0).map(|report| &report.manifest),
            };
            self.publish_copy_at(version, place, is_move, options.wait_all).await?;
        }
        for report in present {
            self.await_safe(report, options.wait_all).await?;
        }
        Ok(copied)
    }

    /// Fails unless the nodes can copy. It asks them only if the policy that this client has says that they cannot.
    pub(super) async fn require_copies(&self) -> Result<(), Error> {
        match self.trust().features().iter().any(|feature| feature == COPY_AND_MOVE) {
            true => Ok(()),
            false => self.require_feature(COPY_AND_MOVE).await,
        }
    }

    /// The reports on the first of `versions` that the name in `current` has already, if the rest fit below them.
    async fn already_stacked(
        &self,
        versions: &[Signed<Manifest>],
        current: &FileReport,
    ) -> Result<Vec<FileReport>, Error> {
        let top = current.manifest.body();
        // Of two names with the same content, only the newer counts as a finished copy of the other. Two moves in
        // opposite directions could otherwise each delete its source.
        if top.version <= versions[0].body().version {
            return Ok(Vec::new());
        }
        let (history, me) = (self.history_of(current).await?, self.identity()?.certificate().identity());
        let (mut present, mut below) = (Vec::new(), None);
        for info in &history.versions {
            let (report, manifest) = self.look_up(&top.name, Some(info.version)).await?;
            if !versions
                .get(present.len())
                .is_some_and(|wanted| is_copy_of(wanted.body(), &report.manifest, &me))
            {
                below = Some(Top { label: manifest.version, generation: manifest.generation });
                break;
            }
            present.push(report);
        }
        let count = versions.len() as u32;
        let Top { label, generation } = below.unwrap_or(Top { label: 0, generation: 0 });
        let is_consecutive = (0u32..).zip(&present).all(|(depth, report)| {
            let Manifest { version, generation, .. } = *report.manifest.body();
            (version.saturating_add(depth.into()), generation.saturating_add(depth))
                == (top.version, top.generation)
        });
        let has_room = label.saturating_add(count.into()) <= top.version
            && generation.saturating_add(count) <= top.generation;
        let fits = present.len() == versions.len() || (is_consecutive && has_room);
        Ok(if fits { present } else { Vec::new() })
    }

    /// The manifests of all versions of a name, the current one first.
    pub(super) async fn all_versions(&self, report: &FileReport) -> Result<Vec<Signed<Manifest>>, Error> {
        let history = Some(self.history_of(report).await?).filter(|history| history.is_whole);
        let (name, mut manifests) = (&report.manifest.body().name, vec![report.manifest.clone()]);
        for info in history.ok_or_else(older_are_unlisted)?.versions.iter().skip(1) {
            let manifest = self.look_up(name, Some(info.version)).await?.0.manifest;
            if manifest.key().id != info.id {
                let why =
                    format!("two of its versions have the label {}; delete one with --version", info.version);
                return Err(Error::BadOption(why));
            }
            manifests.push(manifest);
        }
        Ok(manifests)
    }
}

impl Top {
    /// Leaves room for all of `versions` above those in `previous`. No label is in the past, where a deleted version of
    /// the name may have had it.
    fn above(previous: Option<&FileReport>, versions: &[Signed<Manifest>]) -> Self {
        let labels = previous.iter().flat_map(|report| &report.versions).map(|info| info.version);
        let last_label = labels.fold(versions[0].body().version.max(UnixTime::now().0), u64::max);
        let last_generation = previous.map_or(0, |report| report.manifest.body().generation);
        let count = versions.len() as u32;
        Self {
            label: last_label.saturating_add(count.into()),
            generation: last_generation.saturating_add(count),
        }
    }
}

//! Bringing versions back from the trash.
//!
//! Each version is published again, and only then removed from the trash. It keeps its label and its place in the
//! history, unless the name has been used for something else since.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use futures_util::{Stream, TryFutureExt, TryStreamExt};
use hydra_protocol::command::MAX_DELETED_VERSIONS;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::names::AddedVerb;
use hydra_protocol::signed::Signed;
use hydra_protocol::trash::TrashedVersion;
use hydra_protocol::trust::When;
use hydra_protocol::{FileName, Namespace, Status};
use serde::Serialize;

use super::options::CopyOptions;
use crate::attempt::{Attempt, attempt_each};
use crate::client::REQUEST_TIMEOUT;
use crate::delete::Deleter;
use crate::place::Place;
use crate::{Client, Error};

/// How to undelete.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct UndeleteOptions {
    /// The label of the only version to bring back. The default is all that the name's last delete removed.
    pub version: Option<u64>,
    /// Another name to bring them back under.
    pub to: Option<FileName>,
    /// Whether to make them the newest versions, if the name has later ones or holds something else now.
    pub new_version: bool,
    /// Whether content that is not encrypted may then take over from content that is.
    pub in_the_clear: bool,
    /// Whether to wait for every copy rather than for the policy's minimum.
    pub wait_all: bool,
    /// Whether only to make the checks, and report what would be done.
    pub dry_run: bool,
}

/// What an undelete brought back.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Undeleted {
    /// The name that the versions have now.
    pub name: FileName,
    /// The labels that they had in the trash, newest first.
    pub versions: Vec<u64>,
    /// Their total size, as a quota counts it.
    pub bytes: u64,
    /// Whether they have those labels again. Otherwise they are the newest versions of the name, with new labels.
    pub same_labels: bool,
}

impl Client {
    /// Undoes the last delete or pruning of `name`. Only the versions' publisher or an admin may do this, and they then
    /// belong to that user. After an interruption, calling it again finishes the work.
    pub async fn undelete(&self, name: &FileName, options: &UndeleteOptions) -> Result<Undeleted, Error> {
        self.refresh_policy().await?;
        let chosen = choose(self.trash_of(name).await?, options.version);
        if chosen.is_empty() {
            return Err(self.not_in_trash(name, options.version).await);
        }
        self.bring_back(name, &chosen, options).await
    }

    /// [Undeletes](Self::undelete) `prefix` and every name under it that has no version outside the trash, several at
    /// a time, as the stream is read. A name that is in use, or that lost only some versions, is left alone, and its outcome is `None`. The options
    /// `version` and `to` are not used.
    pub fn undelete_under<'a>(
        &'a self,
        prefix: &'a Namespace,
        options: &'a UndeleteOptions,
    ) -> impl Stream<Item = Result<Attempt<Option<Undeleted>>, Error>> {
        let stored = self.refresh_policy().map_ok(|()| self.usage(prefix.clone())).try_flatten_stream();
        let names = stored.try_filter(|stored| std::future::ready(stored.usage.trash_versions > 0));
        attempt_each(names.map_ok(|stored| stored.name), move |name| async move {
            let chosen = choose(self.trash_of(&name).await?, None);
            let was_interrupted = chosen.iter().any(|trashed| trashed.is_back);
            // A name that was pruned and then moved must not return with its old content.
            if chosen.iter().all(|trashed| trashed.left_name)
                || (!was_interrupted && self.current(&name).await?.is_some())
            {
                return Ok(None);
            }
            self.bring_back(&name, &chosen, &UndeleteOptions { to: None, ..options.clone() }).await.map(Some)
        })
    }

    async fn bring_back(
        &self,
        name: &FileName,
        chosen: &[TrashedVersion],
        options: &UndeleteOptions,
    ) -> Result<Undeleted, Error> {
        let to = options.to.as_ref().unwrap_or(name);
        self.check_may_publish(name)?;
        self.check_may_publish(to)?;
        self.require_copies().await?;
        let mut versions = Vec::new();
        for trashed in chosen.iter().filter(|trashed| !trashed.is_back || to != name) {
            versions.push(self.trashed_manifest(trashed).await?);
        }
        versions.sort_by_key(|version| Reverse((version.body().generation, version.key().id)));
        let places = if to == name { self.former_places(name, &versions).await? } else { None };
        // The user has asked for current content, which a version that goes back into the history would not be.
        let places = places
            .filter(|places| !(options.new_version && places.first().is_some_and(|place| place.is_older)));
        let same_labels = places.is_some();
        match places {
            Some(_) if options.dry_run => {}
            Some(places) => {
                for (version, place) in versions.iter().zip(places) {
                    self.publish_copy_at(version, place, false, options.wait_all).await?;
                }
                for back in chosen.iter().filter(|trashed| trashed.is_back) {
                    self.await_safe(self.look_up(name, Some(back.version)).await?.0, options.wait_all)
                        .await?;
                }
            }
            None => self.publish_on_top(&versions, to, options).await?,
        }
        let deleter = Deleter::new(self, true);
        for batch in chosen.chunks(MAX_DELETED_VERSIONS).filter(|_| !options.dry_run) {
            let ids: Vec<_> = batch.iter().map(|trashed| trashed.id).collect();
            deleter.send(name, ids, &[]).await?;
        }
        Ok(Undeleted {
            name: to.clone(),
            versions: chosen.iter().map(|trashed| trashed.version).collect(),
            bytes: chosen.iter().fold(0, |sum, trashed| sum.saturating_add(trashed.size)),
            same_labels,
        })
    }

    async fn publish_on_top(
        &self,
        versions: &[Signed<Manifest>],
        to: &FileName,
        options: &UndeleteOptions,
    ) -> Result<(), Error> {
        let UndeleteOptions { new_version, in_the_clear, wait_all, dry_run, .. } = *options;
        let how = CopyOptions { version: None, new_version, in_the_clear, wait_all, dry_run };
        match self.publish_stack(versions, to, false, &how).await {
            Err(Error::Exists) => Err(Error::Refused(Status::BadName.because(format_args!(
                "{to} holds something else now; add --to with a free name, or --new-version to make this its current version"
            )))),
            published => published.map(drop),
        }
    }

    /// The places that `versions` had, if they all still fit among the name's other versions. A version fits if its
    /// label and its generation put it between the same two.
    async fn former_places<'a>(
        &self,
        name: &'a FileName,
        versions: &[Signed<Manifest>],
    ) -> Result<Option<Vec<Place<'a>>>, Error> {
        let mut generations: BTreeMap<u64, Option<u32>> = BTreeMap::new();
        if let Some(report) = self.current(name).await? {
            generations
                .extend(self.history_of(&report).await?.versions.iter().map(|info| (info.version, None)));
        }
        let mut places = Vec::new();
        for &Manifest { version: label, generation, .. } in versions.iter().map(Signed::body) {
            let generation_of = async |neighbour: Option<(&u64, &Option<u32>)>| match neighbour {
                Some((label, None)) => {
                    Ok::<_, Error>(Some(self.look_up(name, Some(*label)).await?.1.generation))
                }
                known => Ok(known.and_then(|(_, generation)| *generation)),
            };
            let below = generation_of(generations.range(..label).next_back()).await?;
            let above = generation_of(generations.range(label..).next()).await?;
            let is_between =
                below.is_none_or(|below| below < generation) && above.is_none_or(|above| generation < above);
            if !is_between || generations.insert(label, Some(generation)).is_some() {
                return Ok(None);
            }
            places.push(Place { name, label, generation, is_older: above.is_some(), replaces: None });
        }
        Ok(Some(places))
    }

    async fn trashed_manifest(&self, trashed: &TrashedVersion) -> Result<Signed<Manifest>, Error> {
        let key = trashed.key();
        let signed: Signed<Manifest> =
            self.command(None, AddedVerb::TrashedManifest, &key, REQUEST_TIMEOUT).await?.body;
        let manifest = self.trust().manifest(signed, When::Ever).map_err(Error::Untrusted)?;
        if manifest.signed().key() != key {
            return Err(Error::Untrusted(
                Status::BadName.because("the manifest is that of another file or version"),
            ));
        }
        Ok(manifest.signed().clone())
    }

    async fn not_in_trash(&self, name: &FileName, version: Option<u64>) -> Error {
        let is_prefix = async || {
            std::pin::pin!(self.trash(name.into())).try_next().await.is_ok_and(|first| first.is_some())
        };
        Error::Refused(
            Status::NotFound.because(match version {
                _ if self.trust().trash_for().is_none() => {
                    "it is not in the trash: this federation keeps none, because its policy has no trashFor"
                        .into()
                }
                Some(version) => format!("its version {version} is not in the trash; see \"hydra trash\""),
                None if is_prefix().await => {
                    "it is not in the trash, but names under it are; add -r to undelete those".into()
                }
                None => "it is not in the trash, or its time there is over; see \"hydra trash\"".into(),
            }),
        )
    }
}

/// The version with the label `wanted`, or else the versions that the last delete removed. The newest comes first.
fn choose(mut trashed: Vec<TrashedVersion>, wanted: Option<u64>) -> Vec<TrashedVersion> {
    trashed.retain(|trashed| wanted.is_none_or(|wanted| wanted == trashed.version));
    let last = trashed.iter().map(|trashed| trashed.deleted_at).max();
    trashed.retain(|trashed| Some(trashed.deleted_at) == last);
    trashed.sort_by_key(|trashed| Reverse(trashed.version));
    trashed
}

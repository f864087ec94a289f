//! Users' commands. Each goes to a node whether or not that node is ready, and every answer about files is checked.

use std::time::Duration;

use hydra_node::decide::view::Version;
use hydra_protocol::command::{Deletion, Insert, UploadId};
use hydra_protocol::copy::{InsertAdditions, Source};
use hydra_protocol::manifest::{VersionId, VersionKey};
use hydra_protocol::{FileName, Namespace};

use super::node::Upload;
use super::spread_client::Mishap;
use super::statements::{self, PUBLISHER};
use super::world::{Then, World};

/// Some disks have less room than this while there are faults.
const MAX_FILE_BYTES: u64 = 2 << 20;

/// What a lookup says about a name. Both fields are empty for "no such file".
struct Found {
    name: FileName,
    /// The current one comes first.
    versions: Vec<VersionId>,
    generation: u32,
}

impl World {
    /// Inserts the next version of a name, as the node `at` sees it. In a run with extents, half of them are spread.
    pub fn insert(&mut self, at: usize, name: &str) {
        if self.has_extents && self.rng.bool() {
            let mishap = self.random_mishap();
            return self.insert_spread(at, name, mishap);
        }
        self.look_up(at, name, move |world, found| {
            let size = if world.has_faults { world.rng.u64(1..MAX_FILE_BYTES) } else { 1 };
            let insert = world.next_version(found, size);
            world.upload_whole(at, insert, None, Box::new(|_, _| {}));
        });
    }

    /// Like [`Self::insert`], for a large file. It is stored whole if the node says so.
    pub fn insert_spread(&mut self, at: usize, name: &str, mishap: Option<Mishap>) {
        self.look_up(at, name, move |world, found| {
            let (insert, then) = (world.next_version(found, MAX_FILE_BYTES), Box::new(|_: &mut World, _| {}));
            let Some(len) = world.core(at).extent_len() else {
                return world.upload_whole(at, insert, None, then);
            };
            let content = world.random_content(len);
            world.upload_spread(at, insert, &content, None, mishap, then);
        });
    }

    /// Makes the current version of some other file the next version of `name`.
    pub fn copy_to_another_name(&mut self, at: usize, name: &str) {
        self.look_up(at, name, move |world, found| {
            let (view, root) = (world.core(at).view(), "/".parse().unwrap());
            let others = view.list(&root, None).filter(|(name, _)| **name != found.name);
            let others =
                others.map(|(name, it)| (VersionKey { name: name.clone(), id: it.id }, it.facts.size));
            let others: Vec<_> = others.collect();
            let Some((key, size)) = world.rng.choice(others) else { return };
            let insert = world.next_version(found, size);
            world.upload_copy(
                at,
                insert,
                Source { key, is_move: false, is_older: false },
                Box::new(|_, _| {}),
            );
        });
    }

    /// Deletes the versions of a name that the node `at` sees. While there are faults, the delete may go to another
    /// node, or come from a user who did not publish them.
    pub fn delete(&mut self, at: usize, name: &str) {
        self.look_up(at, name, move |world, Found { name, versions, .. }| {
            if versions.is_empty() {
                return;
            }
            let is_odd = |world: &mut World| world.has_faults && world.rng.u8(..8) == 0;
            let user = if is_odd(world) { "stranger" } else { PUBLISHER };
            let to = if is_odd(world) { world.random_running_member().unwrap_or(at) } else { at };
            let deletion = Deletion { name, versions, created: world.wall(at), as_admin: world.rng.bool() };
            let sign = if world.trash_for.is_some() && is_odd(world) {
                statements::purge
            } else {
                statements::deletion
            };
            let deletion = sign(user, &deletion);
            world.later(to, Duration::ZERO, move |world| {
                world.if_ready(to, move |world| world.handle_delete(to, deletion));
            });
        });
    }

    /// Brings back one of the versions of a name that the node `at` has in the trash. It goes to its former place in the
    /// history if that is free, and otherwise becomes the current version.
    pub fn undelete(&mut self, at: usize, name: &str) {
        self.look_up(at, name, move |world, found| {
            let view = world.core(at).view();
            let trashed = view.scan(None).filter(|(key, _)| key.name == found.name);
            let trashed = trashed.filter_map(|(key, version)| {
                Some((key, version.filter(Version::is_in_trash)?.facts.clone()))
            });
            let taken: Vec<_> =
                view.versions(&found.name).iter().map(|version| version.facts.generation).collect();
            let trashed: Vec<_> = trashed.collect();
            let Some((key, facts)) = world.rng.choice(trashed) else { return };
            let generation =
                if taken.contains(&facts.generation) { found.generation + 1 } else { facts.generation };
            let insert = Insert {
                upload: UploadId([0; 16]),
                name: found.name,
                generation,
                size: Some(facts.size),
                copies: facts.copies,
                wait_all: false,
                source: None,
                hint: None,
            };
            let source = Source { key: key.clone(), is_move: false, is_older: generation < found.generation };
            let purge = move |world: &mut World, is_acknowledged| {
                if is_acknowledged {
                    world.later(at, Duration::ZERO, move |world| world.purge_undeleted(at, key));
                }
            };
            world.upload_copy(at, insert, source, Box::new(purge));
        });
    }

    /// Ends an undelete whose new version has been acknowledged.
    fn purge_undeleted(&mut self, at: usize, VersionKey { name, id }: VersionKey) {
        self.note("undelete", at, &name);
        let deletion = Deletion { name, versions: vec![id], created: self.wall(at), as_admin: false };
        let deletion = statements::purge(PUBLISHER, &deletion);
        self.if_ready(at, move |world| world.handle_delete(at, deletion));
    }

    /// Looks a name up in order to fetch it, which counts as a use.
    pub fn read(&mut self, at: usize, name: &str) {
        self.look_up(at, name, move |world, found| {
            let current = found.versions.first().map(|id| VersionKey { name: found.name, id: *id });
            if let Some(record) = current.and_then(|key| world.core(at).record_of_read(world.wall(at), &key))
            {
                world.publish(at, vec![record], |_, _| {});
            }
        });
    }

    /// Lists the folder that a name is in.
    pub fn list(&mut self, at: usize, name: &str) {
        let folder: Namespace = name.rsplit_once('/').unwrap().0.parse().unwrap();
        self.if_ready(at, move |world| {
            let listed: Vec<_> =
                world.core(at).view().list(&folder, None).map(|(name, _)| name.clone()).collect();
            world.note("listing", at, listed.len());
            world.check_listing(at, &folder, &listed);
        });
    }

    /// Inserts and deletes this many files, twenty at a time.
    pub fn insert_and_delete(&mut self, pairs: usize) {
        for first in (0..pairs).step_by(20) {
            let names: Vec<_> =
                (first..pairs.min(first + 20)).map(|number| format!("/brief/{number}")).collect();
            for command in [Self::insert, Self::delete] {
                names.iter().for_each(|name| command(self, 0, name));
                self.run_for(Duration::from_millis(500)).unwrap();
            }
        }
        self.converge().unwrap();
        self.run_for(self.policy.heartbeat * 10).unwrap();
    }

    /// The bytes that a new node receives until it has the others' view.
    pub fn cost_of_joining(&mut self) -> usize {
        let joiner = self.join();
        self.converge().unwrap();
        self.machines[joiner].received_bytes
    }

    pub fn random_running_member(&mut self) -> Option<usize> {
        let members: Vec<_> = self.running().map(|(at, _)| at).filter(|at| self.is_member(*at)).collect();
        self.rng.choice(members)
    }

    fn next_version(&mut self, found: Found, size: u64) -> Insert {
        Insert {
            upload: UploadId([0; 16]),
            name: found.name,
            generation: found.generation + 1,
            size: Some(size),
            copies: self.policy.copies,
            wait_all: self.has_faults && self.rng.u8(..8) == 0,
            source: None,
            hint: None,
        }
    }

    fn upload_whole(&mut self, at: usize, insert: Insert, source: Option<Source>, then: Then<bool>) {
        let manifest = statements::manifest(&insert, self.rng.u64(..), self.wall(at));
        self.truth.published_at.insert(manifest.key(), self.elapsed());
        let mut added = InsertAdditions::default();
        added.copy_of = source;
        self.handle_upload(at, Upload { insert, added, manifest }, then);
    }

    fn upload_copy(&mut self, at: usize, insert: Insert, source: Source, then: Then<bool>) {
        let Some(content) = self.truth.spread.get(&source.key).map(|history| history.content.clone()) else {
            return self.upload_whole(at, insert, Some(source), then);
        };
        let count = move |world: &mut World, is_acknowledged| {
            if is_acknowledged {
                world.note("spread version copied", at, ());
            }
            then(world, is_acknowledged);
        };
        let mishap = self.random_mishap();
        self.upload_spread(at, insert, &content, Some(source), mishap, Box::new(count));
    }

    fn look_up(&mut self, at: usize, name: &str, then: impl FnOnce(&mut World, Found) + 'static) {
        let name: FileName = name.parse().unwrap();
        self.if_ready(at, move |world| {
            let versions = world.core(at).view().versions(&name);
            let generation = versions.first().map_or(0, |current| current.facts.generation);
            let versions: Vec<_> = versions.iter().map(|version| version.id).collect();
            world.note("lookup", at, (&name, generation));
            world.check_lookup(at, &name, &versions);
            then(world, Found { name, versions, generation });
        });
    }

    /// A user who is refused gives up.
    pub fn if_ready(&mut self, at: usize, then: impl FnOnce(&mut World) + 'static) {
        self.wait_until_ready(at, move |world, readiness| match readiness {
            Ok(()) => then(world),
            Err(refusal) => world.note("not ready", at, refusal),
        });
    }
}

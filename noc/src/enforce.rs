//! How the policy file changes the registry. No I/O happens here.
//!
//! The NOC keeps true whatever the file lists, and undoes an entry when it is taken out of the file. Whatever the
//! file has never listed is left to the admins' commands.

use std::time::Duration;

use hydra_protocol::features::TRASH;
use hydra_protocol::policy::{OpenNamespace, Policy, PolicyAdditions};
use hydra_protocol::{Refusal, Status};

use crate::config::check_faces;
use crate::declared::PolicyFile;
use crate::registry::{Registry, include};

impl PolicyFile {
    /// Changes `registry` so that it agrees with everything in the file.
    pub(crate) fn enforce(&self, registry: &mut Registry) -> Result<(), Refusal> {
        let (defaults, policy) = (Policy::new(registry.anchor().clone()), &mut registry.policy);
        policy.copies = self.copies.unwrap_or(defaults.copies);
        policy.min_copies = self.min_copies.unwrap_or(defaults.min_copies.min(policy.copies));
        policy.heartbeat = self.heartbeat.map_or(defaults.heartbeat, |span| span.0);
        policy.repair_grace = self.repair_grace.map_or(defaults.repair_grace, |span| span.0);
        policy.expire_unused_after = self.expire_unused_after.map(|span| span.0);
        policy.keep_versions = self.keep_versions;
        policy.queries_off = self.queries_off.clone();
        (policy.http_off, policy.announce) = (self.http_off, self.announce.clone());
        policy.open.iter_mut().for_each(|open| open.ended = !self.open_namespaces.contains(&open.namespace));
        for namespace in &self.open_namespaces {
            include(&mut policy.open, OpenNamespace { namespace: namespace.clone(), ended: false });
        }
        let mut wanted = registry.added.clone();
        (wanted.trash_for, wanted.cors_origins) =
            (self.trash_for.map(|span| span.0), self.cors_origins.clone());
        registry.added.cors_origins = self.cors_origins.clone();
        self.enforce_trash(&mut registry.added);
        policy
            .check()
            .and(wanted.check())
            .and(check_faces(&self.faces))
            .map_err(|problem| Status::BadRequest.because(problem))?;

        for (index, site) in self.sites.iter().enumerate() {
            if self.sites[..index].iter().any(|earlier| earlier.name == site.name) {
                return Err(
                    Status::BadRequest.because(format_args!("the site {} is listed twice", site.name))
                );
            }
            registry.invite_site(site)?;
        }
        for rights in &self.users {
            registry.list_user(&rights.email);
            registry.grant(rights);
        }
        self.pins.iter().for_each(|pin| include(&mut registry.policy.pins, pin.clone()));
        self.quotas.iter().for_each(|(namespace, size)| registry.set_quota(namespace, Some(size.0)));
        self.drain.iter().for_each(|node| registry.set_draining(node, true));
        self.remove_nodes.iter().for_each(|node| registry.remove_node(node));
        Ok(())
    }

    /// Puts `trashFor` in force, unless a node on the roster would ignore it.
    pub(crate) fn enforce_trash(&self, added: &mut PolicyAdditions) {
        if added.features.iter().any(|feature| feature == TRASH) {
            let period = self.trash_for.map(|span| span.0).filter(|period| !period.is_zero());
            added.trash_for = period.or(added.trash_for.and(Some(Duration::ZERO)));
        }
    }

    /// Undoes what this version of the file lists and `next` does not.
    pub(crate) fn retract(&self, next: &Self, registry: &mut Registry) {
        for site in self.sites.iter().filter(|site| next.sites.iter().all(|kept| kept.name != site.name)) {
            registry.close_site(&site.name);
        }
        for rights in &self.users {
            // A user who stays loses the old rights here. Enforcing `next` then grants those that it lists.
            match next.users.iter().any(|kept| kept.email == rights.email) {
                true => registry.withdraw(rights),
                false => registry.remove_user(&rights.email),
            }
        }
        self.pins.iter().filter(|pin| !next.pins.contains(pin)).for_each(|pin| registry.unpin(pin));
        self.quotas.keys().for_each(|namespace| registry.set_quota(namespace, None));
        for node in self.drain.iter().filter(|node| !next.drain.contains(node)) {
            registry.set_draining(node, false);
        }
        for node in self.remove_nodes.iter().filter(|node| !next.remove_nodes.contains(node)) {
            registry.readmit_node(node);
        }
    }
}

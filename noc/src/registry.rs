//! All that the NOC knows: the policy, and the books that only it keeps. No I/O happens here.

use hydra_ndn::Name;
use hydra_ndn::security::{Certificate, random};
use hydra_ndn::time::UnixTime;
use hydra_protocol::admin::{ListedUser, Rights, Site};
use hydra_protocol::invitation::TokenDigest;
use hydra_protocol::policy::{Admin, Grant, Policy, Quota};
use hydra_protocol::trust::Trust;
use hydra_protocol::{Email, Names, Namespace, NodeName, Refusal, Status};

use crate::declared::Declared;

/// Beyond this many keys of one member the oldest is forgotten. Removing the member still revokes it.
const MAX_KEYS_PER_MEMBER: usize = 16;
/// One site's token cannot grow the policy without end. Departed nodes count, since the policy lists them too.
const MAX_NODES_PER_SITE: usize = 256;

hydra_ndn::tlv_struct! {
    /// What is no part of the policy.
    #[derive(Clone, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Books {
        /// The allow-list.
        128 => pub users: Vec<Email>,
        /// The one-time codes that have not been used.
        129 => pub codes: Vec<Code>,
        130 => pub sites: Vec<Site>,
        /// The latest certificate of each key, oldest first, until it expires.
        131 => pub issued: Vec<Certificate>,
        /// The orders that are recent enough to be replayed after a restart.
        132 => pub orders: Vec<PastOrder>,
        /// The version of the policy file that is in force.
        133 => pub declared: Option<Declared>,
        /// Release 0.1.0 keeps neither this nor the fields after it.
        134 => pub edition: Option<Edition>,
        /// The backup that was last restored into these books.
        135 => pub restored: Option<Baseline>,
        /// The policy file as a restore left it, until the NOC has followed one. It may be older than the policy.
        136 => pub declared_at_restore: Option<Declared>,
    }

    /// What the books held at one time. With it a restore can tell what a later backup has added or taken out.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct Baseline {
        128 => pub edition: Option<Edition>,
        129 => pub policy_version: u64,
        130 => pub users: Vec<Email>,
        131 => pub codes: Vec<Code>,
        132 => pub sites: Vec<Site>,
        133 => pub declared: Option<Declared>,
    }

    /// One state of one set of books. With it a restore can tell whether a folder has seen all that a backup has.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Edition {
        /// Drawn when the books are begun.
        128 => pub origin: u64,
        /// Rises with every change.
        129 => pub number: u64,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct Code {
        128 => pub email: Email,
        129 => pub digest: TokenDigest,
        130 => pub expires: UnixTime,
    }

    #[derive(Clone, Debug, PartialEq, Eq)]
    pub(crate) struct PastOrder {
        128 => pub time: UnixTime,
        129 => pub digest: [u8; 32],
    }
}

impl Edition {
    /// The first edition of new books.
    pub fn first() -> Self {
        Self { origin: u64::from_be_bytes(random()), number: 0 }
    }

    pub fn next(self) -> Self {
        Self { number: self.number + 1, ..self }
    }

    /// Whether this is `other`, or went on from it.
    pub fn follows(self, other: Self) -> bool {
        self.origin == other.origin && self.number >= other.number
    }
}

/// Every change here can be made twice to no further effect.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Registry {
    pub names: Names,
    pub policy: Policy,
    /// The features that the policy turns on. None is ever turned off.
    pub features: Vec<String>,
    /// The revoked nodes that may enrol again, because they only left.
    pub departed: Vec<NodeName>,
    pub books: Books,
}

/// Adds `item` unless it is there.
pub(crate) fn include<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
}

impl Registry {
    pub fn new(trust: &Trust, books: Books) -> Self {
        Self {
            names: trust.names().clone(),
            policy: trust.policy().clone(),
            features: trust.features().to_vec(),
            departed: trust.departed().to_vec(),
            books,
        }
    }

    pub fn anchor(&self) -> &Certificate {
        self.policy.anchors.last().expect("a policy lists its anchor")
    }

    /// Whether the member with this identity has been removed.
    pub fn is_removed(&self, identity: &Name) -> bool {
        self.policy.revocations.contains(identity)
    }

    /// Whether the user may enrol. Rights alone are enough, so that a policy recovered from the
    /// nodes brings its users with it.
    pub fn is_listed(&self, email: &Email) -> bool {
        let rights = self.rights(email);
        (self.books.users.contains(email) || rights.admin || !rights.namespaces.is_empty())
            && !self.is_removed(&self.names.user(email))
    }

    pub fn rights(&self, email: &Email) -> Rights {
        let grants = self.policy.grants.iter().filter(|grant| grant.user == *email && !grant.ended);
        Rights {
            email: email.clone(),
            namespaces: grants.map(|grant| grant.namespace.clone()).collect(),
            admin: self.policy.admins.iter().any(|admin| admin.user == *email && !admin.ended),
        }
    }

    pub fn users(&self, now: UnixTime) -> Vec<ListedUser> {
        let Policy { grants, admins, revocations, .. } = &self.policy;
        let with_rights =
            grants.iter().map(|grant| &grant.user).chain(admins.iter().map(|admin| &admin.user));
        let emails: std::collections::BTreeSet<_> = self.books.users.iter().chain(with_rights).collect();
        let describe = |email: &Email| {
            let current = self.issued_to(self.names.user(email)).filter(|c| c.validity().contains(now));
            let keys = current.map(Certificate::key_name).filter(|key| !revocations.contains(key)).collect();
            ListedUser { rights: self.rights(email), keys }
        };
        emails.into_iter().filter(|email| self.is_listed(email)).map(describe).collect()
    }

    /// The certificates of one member, oldest first.
    pub fn issued_to(&self, identity: Name) -> impl Iterator<Item = &Certificate> {
        let keys = identity.child("KEY");
        self.books.issued.iter().filter(move |certificate| certificate.name().starts_with(&keys))
    }

    pub fn record(&mut self, now: UnixTime, certificate: Certificate) {
        let key = certificate.key_name();
        self.books
            .issued
            .retain(|known| known.validity().not_after >= now && !known.name().starts_with(&key));
        self.books.codes.retain(|code| code.expires >= now);
        let earlier: Vec<_> = self.issued_to(certificate.identity()).cloned().collect();
        if earlier.len() >= MAX_KEYS_PER_MEMBER {
            self.books.issued.retain(|known| *known != earlier[0]);
        }
        self.books.issued.push(certificate);
    }

    /// A user who was removed may enrol anew. The keys that they had stay revoked.
    pub fn list_user(&mut self, email: &Email) {
        include(&mut self.books.users, email.clone());
        self.readmit(&self.names.user(email));
    }

    pub fn remove_user(&mut self, email: &Email) {
        self.withdraw(&self.rights(email));
        self.books.users.retain(|listed| listed != email);
        self.books.codes.retain(|code| code.email != *email);
        self.remove(self.names.user(email));
    }

    pub fn grant(&mut self, rights: &Rights) {
        self.set_rights(rights, false);
        let user = || rights.email.clone();
        for namespace in &rights.namespaces {
            include(
                &mut self.policy.grants,
                Grant { user: user(), namespace: namespace.clone(), ended: false },
            );
        }
        if rights.admin {
            include(&mut self.policy.admins, Admin { user: user(), ended: false });
        }
    }

    pub fn withdraw(&mut self, rights: &Rights) {
        self.set_rights(rights, true);
    }

    pub fn invite_site(&mut self, site: &Site) -> Result<(), Refusal> {
        if !NodeName::is_label(&site.name) {
            let problem = "write up to 63 lower-case letters, digits and hyphens";
            return Err(
                Status::BadName.because(format_args!("{:.80?} is not a site's name: {problem}", site.name))
            );
        }
        self.books.sites.retain(|known| known.name != site.name || known == site);
        include(&mut self.books.sites, site.clone());
        Ok(())
    }

    pub fn close_site(&mut self, name: &str) {
        self.books.sites.retain(|site| site.name != name);
    }

    pub fn set_draining(&mut self, node: &NodeName, draining: bool) {
        match draining {
            true => include(&mut self.policy.draining, node.clone()),
            false => self.policy.draining.retain(|listed| listed != node),
        }
    }

    pub fn unpin(&mut self, namespace: &Namespace) {
        self.policy.pins.retain(|pin| pin != namespace);
    }

    pub fn set_quota(&mut self, namespace: &Namespace, bytes: Option<u64>) {
        let quotas = &mut self.policy.quotas;
        quotas.retain(|quota| quota.namespace != *namespace);
        quotas.extend(bytes.map(|bytes| Quota { namespace: namespace.clone(), bytes }));
        quotas.sort_by(|a, b| a.namespace.cmp(&b.namespace));
    }

    /// Reads were not logged while expiry was off, and were logged too seldom for a shorter period.
    /// So when files come under a new rule, their time starts again.
    pub fn restart_expiry(&mut self, before: &Policy, now: UnixTime) {
        let lost_a_pin = before.pins.iter().any(|pin| !self.policy.pins.contains(pin));
        let is_new_rule = lost_a_pin || self.policy.expire_unused_after != before.expire_unused_after;
        if is_new_rule && self.policy.expire_unused_after.is_some() {
            self.policy.expiry_since = Some(now);
        }
    }

    pub fn remove_node(&mut self, node: &NodeName) {
        self.policy.roster.retain(|member| member != node);
        self.departed.retain(|departed| departed != node);
        self.set_draining(node, false);
        self.remove(self.names.node(node));
    }

    /// Shuts out a node that has left, until it enrols again. Its keys are not revoked one by one, so the
    /// policy does not grow each time that a name comes and goes.
    pub fn mark_departed(&mut self, node: &NodeName) {
        self.policy.roster.retain(|member| member != node);
        include(&mut self.departed, node.clone());
        include(&mut self.policy.revocations, self.names.node(node));
    }

    /// Refuses a new name if its site has all the names that it may have.
    pub fn check_room_for(&self, node: &NodeName) -> Result<(), String> {
        let (site, known) = (node.site(), || self.policy.roster.iter().chain(&self.departed));
        if known().any(|name| name == node)
            || known().filter(|name| name.site() == site).count() < MAX_NODES_PER_SITE
        {
            return Ok(());
        }
        Err(format!(
            "the site {site} has {MAX_NODES_PER_SITE} nodes, counting those that have left; use the name of one \
             that has left, or ask an admin to remove one with \"hydra admin remove-node\""
        ))
    }

    /// Puts a node on the roster.
    pub fn admit_node(&mut self, node: &NodeName) {
        self.departed.retain(|departed| departed != node);
        self.readmit(&self.names.node(node));
        include(&mut self.policy.roster, node.clone());
    }

    pub fn readmit_node(&mut self, node: &NodeName) {
        match self.departed.contains(node) {
            // Its key works again at once, and no node may act that is not on the roster.
            true => self.admit_node(node),
            false => self.readmit(&self.names.node(node)),
        }
    }

    /// Someone who has back a right that had been taken away in the policy `before`.
    pub fn reinstated_since(&self, before: &Policy) -> Option<String> {
        let Policy { grants, admins, open, revocations, .. } = &self.policy;
        let grant = before.grants.iter().find(|grant| grant.ended && !grants.contains(grant));
        let admin = before.admins.iter().find(|admin| admin.ended && !admins.contains(admin));
        let open = before.open.iter().find(|namespace| namespace.ended && !open.contains(namespace));
        let revoked = before.revocations.iter().filter(|name| !revocations.contains(name));
        let user = revoked.filter_map(|name| self.names.user_of(name)).next();
        let user = user.as_ref().or(grant.map(|grant| &grant.user)).or(admin.map(|admin| &admin.user));
        user.map(Email::to_string).or(open.map(|open| format!("anyone in {}", open.namespace)))
    }

    /// A right is ended and never erased, so that what was published under it stays valid.
    fn set_rights(&mut self, rights: &Rights, ended: bool) {
        for grant in &mut self.policy.grants {
            if grant.user == rights.email && rights.namespaces.contains(&grant.namespace) {
                grant.ended = ended;
            }
        }
        for admin in self.policy.admins.iter_mut().filter(|admin| rights.admin && admin.user == rights.email)
        {
            admin.ended = ended;
        }
    }

    /// Revokes the identity, and each known key by itself so that readmission does not revive it.
    fn remove(&mut self, identity: Name) {
        let keys: Vec<_> = self.issued_to(identity.clone()).map(Certificate::key_name).collect();
        keys.into_iter().chain([identity]).for_each(|name| include(&mut self.policy.revocations, name));
    }

    fn readmit(&mut self, identity: &Name) {
        self.policy.revocations.retain(|revoked| revoked != identity);
    }
}

#[cfg(test)]
mod tests {
    use hydra_protocol::admin::Order;
    use hydra_protocol::identity::Identity;

    use super::*;

    #[test]
    fn departed_nodes_count_against_their_site_until_an_admin_removes_them() {
        let (names, now): (Names, _) = ("/hydra".parse().unwrap(), UnixTime::now());
        let policy = Policy::new(Identity::new_anchor(&names, now).certificate().clone());
        let mut registry =
            Registry { names, policy, features: Vec::new(), departed: Vec::new(), books: Books::default() };
        let node = |number: usize| format!("n{number}.lab").parse::<NodeName>().unwrap();
        for number in 0..MAX_NODES_PER_SITE {
            registry.check_room_for(&node(number)).unwrap();
            registry.admit_node(&node(number));
        }
        (2..MAX_NODES_PER_SITE).for_each(|number| registry.mark_departed(&node(number)));

        let new = node(MAX_NODES_PER_SITE);
        assert!(registry.check_room_for(&new).unwrap_err().contains("remove-node"));
        for allowed in [node(0), node(2), "n0.other".parse().unwrap()] {
            registry.check_room_for(&allowed).unwrap();
        }
        registry.obey(now, &Order::RemoveNode(node(2)), false).unwrap();
        registry.check_room_for(&new).unwrap();
    }
}

//! Everything that the NOC knows: the policy, and its own private state. No I/O happens here.

use hydra_ndn::Name;
use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_protocol::admin::{ListedUser, Rights, Site};
use hydra_protocol::policy::{Admin, Grant, Policy, PolicyAdditions, Quota};
use hydra_protocol::trust::Trust;
use hydra_protocol::{Email, Names, Namespace, NodeName, Refusal, Status};

use crate::state::NocState;

/// When a member has more keys than this, the NOC forgets the oldest. Removing the member still revokes that key.
const MAX_KEYS_PER_MEMBER: usize = 16;
/// Keeps the holder of a site's token from growing the policy without limit. Nodes that have left count too, because
/// the policy still lists them.
const MAX_NODES_PER_SITE: usize = 256;

/// The policy and the NOC's state, in a form that can be edited. Making a change twice is the same as making it once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Registry {
    pub names: Names,
    pub policy: Policy,
    /// The rest of the policy. No feature in it is ever turned off.
    pub added: PolicyAdditions,
    pub state: NocState,
}

/// Adds `item` unless it is there.
pub(crate) fn include<T: PartialEq>(list: &mut Vec<T>, item: T) {
    if !list.contains(&item) {
        list.push(item);
    }
}

impl Registry {
    pub fn new(trust: &Trust, state: NocState) -> Self {
        Self {
            names: trust.names().clone(),
            policy: trust.policy().clone(),
            added: trust.additions().clone(),
            state,
        }
    }

    pub fn anchor(&self) -> &Certificate {
        self.policy.anchors.last().expect("a policy lists its anchor")
    }

    /// Whether the member with this identity has been removed.
    pub fn is_removed(&self, identity: &Name) -> bool {
        self.policy.revocations.contains(identity)
    }

    /// Whether the user may enrol. Any right in the policy is enough, even without an entry in the allow-list. A NOC
    /// that recovers the policy from the nodes therefore recovers these users too.
    pub fn is_listed(&self, email: &Email) -> bool {
        let rights = self.rights(email);
        (self.state.users.contains(email) || rights.admin || !rights.namespaces.is_empty())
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
        let emails: std::collections::BTreeSet<_> = self.state.users.iter().chain(with_rights).collect();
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
        self.state.issued.iter().filter(move |certificate| certificate.name().starts_with(&keys))
    }

    /// Stores a new certificate in place of any earlier one for its key, and forgets expired certificates and codes.
    pub fn record(&mut self, now: UnixTime, certificate: Certificate) {
        let key = certificate.key_name();
        self.state
            .issued
            .retain(|known| known.validity().not_after >= now && !known.name().starts_with(&key));
        self.state.codes.retain(|code| code.expires >= now);
        let earlier: Vec<_> = self.issued_to(certificate.identity()).cloned().collect();
        if earlier.len() >= MAX_KEYS_PER_MEMBER {
            self.state.issued.retain(|known| *known != earlier[0]);
        }
        self.state.issued.push(certificate);
    }

    /// Puts a user on the allow-list. A user who was removed may then enrol again, but their old keys stay revoked.
    pub fn list_user(&mut self, email: &Email) {
        include(&mut self.state.users, email.clone());
        self.readmit(&self.names.user(email));
    }

    pub fn remove_user(&mut self, email: &Email) {
        self.withdraw(&self.rights(email));
        self.state.users.retain(|listed| listed != email);
        self.state.codes.retain(|code| code.email != *email);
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
        self.state.sites.retain(|known| known.name != site.name || known == site);
        include(&mut self.state.sites, site.clone());
        Ok(())
    }

    pub fn close_site(&mut self, name: &str) {
        self.state.sites.retain(|site| site.name != name);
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

    /// Restarts the clock for unused files when the expiry period changes or a pin is removed. Nodes record reads
    /// only as often as the old rule needed, so by the new rule a file that is in use could look unused.
    pub fn restart_expiry(&mut self, before: &Policy, now: UnixTime) {
        let lost_a_pin = before.pins.iter().any(|pin| !self.policy.pins.contains(pin));
        let is_new_rule = lost_a_pin || self.policy.expire_unused_after != before.expire_unused_after;
        if is_new_rule && self.policy.expire_unused_after.is_some() {
            self.policy.expiry_since = Some(now);
        }
    }

    pub fn remove_node(&mut self, node: &NodeName) {
        self.policy.roster.retain(|member| member != node);
        self.added.departed.retain(|departed| departed != node);
        self.set_draining(node, false);
        self.remove(self.names.node(node));
    }

    /// Revokes the name of a node that has left, until it enrols again. Its keys are not revoked one by one, so the
    /// policy does not grow each time that a node leaves and returns.
    pub fn mark_departed(&mut self, node: &NodeName) {
        self.policy.roster.retain(|member| member != node);
        include(&mut self.added.departed, node.clone());
        include(&mut self.policy.revocations, self.names.node(node));
    }

    /// Refuses a new node if its site already has [`MAX_NODES_PER_SITE`] names.
    pub fn check_room_for(&self, node: &NodeName) -> Result<(), String> {
        let (site, known) = (node.site(), || self.policy.roster.iter().chain(&self.added.departed));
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
        self.added.departed.retain(|departed| departed != node);
        self.readmit(&self.names.node(node));
        include(&mut self.policy.roster, node.clone());
    }

    pub fn readmit_node(&mut self, node: &NodeName) {
        match self.added.departed.contains(node) {
            // Lifting the revocation makes the node's key valid at once, so it must also go back on the roster.
            true => self.admit_node(node),
            false => self.readmit(&self.names.node(node)),
        }
    }

    /// Names someone whose right was taken away in the policy `before`, and who has that right again now.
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

    /// Marks rights as ended or not. A right is never erased, so that what was published under it stays valid.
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

    /// Revokes the identity, and also each of its known keys. Those keys stay revoked if the member is readmitted.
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
            Registry { names, policy, added: PolicyAdditions::default(), state: NocState::default() };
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
        registry.apply(now, &Order::RemoveNode(node(2)), false).unwrap();
        registry.check_room_for(&new).unwrap();
    }
}

//! How each admin command (an [`Order`]) changes the registry. No I/O happens here.

use std::fmt::Display;
use std::time::Duration;

use hydra_ndn::Name;
use hydra_ndn::time::UnixTime;
use hydra_protocol::admin::{ForeignRights, Order, Rights, UserInvite};
use hydra_protocol::policy::ForeignAnchor;
use hydra_protocol::{Refusal, Status};

use crate::registry::{Registry, include};
use crate::state::Code;

const CODE_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

fn require(found: bool, missing: impl Display) -> Result<(), Refusal> {
    if found { Ok(()) } else { Err(Status::NotFound.because(missing)) }
}

impl Registry {
    /// Applies an admin's command, and refuses one that contradicts the policy file. After an error the registry may
    /// be half changed, and must be thrown away.
    ///
    /// Rolling the anchor over needs the anchor's key, so the handler does that.
    pub(crate) fn apply(&mut self, now: UnixTime, order: &Order, can_mail: bool) -> Result<(), Refusal> {
        match order {
            Order::InviteUser(UserInvite { rights, code, prefer_code }) => {
                self.list_user(&rights.email);
                self.grant(rights);
                self.state.codes.retain(|earlier| earlier.email != rights.email);
                if *prefer_code || !can_mail {
                    let (email, expires) = (rights.email.clone(), now + CODE_LIFETIME);
                    self.state.codes.push(Code { email, digest: *code, expires });
                }
            }
            Order::RemoveUser(email) => {
                let is_known = self.is_listed(email) || self.is_removed(&self.names.user(email));
                require(is_known, format_args!("{email} is not a user"))?;
                self.remove_user(email);
            }
            Order::Grant(rights) => {
                require(
                    self.is_listed(&rights.email),
                    format_args!("{} is not a user; invite them", rights.email),
                )?;
                self.grant(rights);
            }
            Order::Withdraw(rights) => {
                self.require_granted(rights)?;
                self.withdraw(rights);
            }
            Order::InviteSite(site) => self.invite_site(site)?,
            Order::CloseSite(name) => {
                let is_open = self.state.sites.iter().any(|site| site.name == *name);
                require(is_open, format_args!("the site {name:.80?} has no token"))?;
                self.close_site(name);
            }
            Order::RemoveNode(node)
            | Order::ReadmitNode(node)
            | Order::Drain(node)
            | Order::Undrain(node) => {
                let is_known = self.policy.roster.contains(node) || self.is_removed(&self.names.node(node));
                require(is_known, format_args!("{node} is not on the roster"))?;
                match order {
                    Order::RemoveNode(_) => self.remove_node(node),
                    Order::ReadmitNode(_) => self.readmit_node(node),
                    _ => self.set_draining(node, matches!(order, Order::Drain(_))),
                }
            }
            Order::Revoke(name) => self.revoke(name)?,
            Order::AcceptAnchor(rights) => self.accept_anchor(rights)?,
            Order::DropAnchor(identity) => {
                let anchors = self.policy.foreign_anchors.iter_mut();
                let ended =
                    anchors.filter(|f| f.anchor.identity() == *identity).map(|f| f.ended = true).count();
                require(ended > 0, format_args!("no anchor of {identity} has been accepted"))?;
            }
            Order::RollAnchor(_) => {}
            Order::Pin(namespace) => include(&mut self.policy.pins, namespace.clone()),
            Order::Unpin(namespace) => {
                require(
                    self.policy.pins.contains(namespace),
                    format_args!("there is no pin on exactly {namespace}"),
                )?;
                self.unpin(namespace);
            }
            Order::SetQuota(quota) => self.set_quota(&quota.namespace, Some(quota.bytes)),
            Order::DropQuota(namespace) => {
                let is_set = self.policy.quotas.iter().any(|quota| quota.namespace == *namespace);
                require(is_set, format_args!("there is no quota on exactly {namespace}"))?;
                self.set_quota(namespace, None);
            }
            Order::Rebalance(()) => self.policy.rebalance = self.policy.rebalance.max(Some(now)),
        }
        let mut enforced = self.clone();
        self.state.declared.iter().try_for_each(|declared| declared.enforce(&mut enforced))?;
        if enforced != *self {
            return Err(
                Status::BadRequest.because("the NOC's policy file says otherwise; make the change there")
            );
        }
        Ok(())
    }

    /// Refuses to withdraw a right that was never granted. Otherwise an admin who misspelt a namespace would believe
    /// that the right was gone.
    fn require_granted(&self, Rights { email, namespaces, admin }: &Rights) -> Result<(), Refusal> {
        for namespace in namespaces {
            let had =
                self.policy.grants.iter().any(|grant| grant.user == *email && grant.namespace == *namespace);
            require(had, format_args!("{email} has no grant for exactly {namespace}"))?;
        }
        let was_admin = self.policy.admins.iter().any(|listed| listed.user == *email);
        require(!admin || was_admin, format_args!("{email} is not an admin"))
    }

    /// Revokes a key, even if `name` is that of one certificate. The key's holder may have other certificates for it.
    fn revoke(&mut self, name: &Name) -> Result<(), Refusal> {
        let has_marker = |from_end| {
            name.len().checked_sub(from_end).and_then(|at| name.get(at)).is_some_and(|c| c.is("KEY"))
        };
        let key = match (has_marker(4), has_marker(2)) {
            (true, _) => name.parent().parent(),
            (_, true) => name.clone(),
            _ => {
                return Err(
                    Status::BadName.because(format_args!("{name} is not the name of a certificate or a key"))
                );
            }
        };
        if key == self.anchor().key_name() {
            return Err(Status::BadRequest.because("that is the current anchor; roll it over first"));
        }
        let (identity, Self { names, policy, .. }) = (key.parent().parent(), &*self);
        let could_be_trusted = names.node_of(&identity).is_some()
            || names.user_of(&identity).is_some()
            || policy.anchors.iter().any(|anchor| anchor.key_name() == key)
            || policy.foreign_anchors.iter().any(|foreign| identity.starts_with(&foreign.anchor.identity()));
        require(could_be_trusted, format_args!("{key} is no key of this federation"))?;
        include(&mut self.policy.revocations, key.detach());
        Ok(())
    }

    fn accept_anchor(&mut self, ForeignRights { anchor, namespaces }: &ForeignRights) -> Result<(), Refusal> {
        if anchor.identity().starts_with(self.names.prefix()) {
            return Err(
                Status::BadName.because("another organisation's anchor cannot be named under our prefix")
            );
        }
        if namespaces.is_empty() {
            return Err(Status::BadRequest.because("name the namespaces that the anchor is accepted for"));
        }
        for namespace in namespaces {
            let accepted =
                ForeignAnchor { anchor: anchor.clone(), namespace: namespace.clone(), ended: false };
            self.policy
                .foreign_anchors
                .retain(|known| *known != ForeignAnchor { ended: true, ..accepted.clone() });
            include(&mut self.policy.foreign_anchors, accepted);
        }
        Ok(())
    }
}

//! Answers each Interest that reaches the NOC. It waits for the disk, and does no other I/O.

use std::time::Duration;

use bytes::Bytes;
use hydra_ndn::fetch::serve_latest;
use hydra_ndn::ndncert::{Authority, Rejection};
use hydra_ndn::packet::Frame;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::{DecodeError, Value};
use hydra_ndn::{Data, FaceUri, Interest, Name};
use hydra_protocol::admin::{Order, Receipt, UserList};
use hydra_protocol::bootstrap;
use hydra_protocol::identity::Identity;
use hydra_protocol::reply::Reply;
use hydra_protocol::signed::Signed;
use hydra_protocol::trust::{MAX_CLOCK_SKEW, ReplayGuard, When};
use hydra_protocol::{NodeName, Refusal, Status};

use crate::departures::DepartureReports;
use crate::enrolment::{ChallengeState, Enrolment, Issuer, issued_at};
use crate::state::SeenCommand;
use crate::storage::Storage;
use crate::support::SupportReports;

/// How long a forwarder may cache the list of users. It is short because a cached list hides a change.
const FRESHNESS: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(crate) struct Handler {
    pub storage: Storage,
    pub enrolment: Enrolment,
    authority: Authority<ChallengeState>,
    replays: ReplayGuard,
    reports: SupportReports,
    departures: DepartureReports,
    configured_faces: Vec<FaceUri>,
    /// The allow-list as it was last served: its version and its packet.
    user_list: Option<(u64, Signed<UserList>)>,
}

impl Handler {
    pub fn new(storage: Storage, enrolment: Enrolment, configured_faces: Vec<FaceUri>) -> Self {
        Self {
            storage,
            enrolment,
            authority: Authority::default(),
            replays: ReplayGuard::default(),
            reports: SupportReports::default(),
            departures: DepartureReports::default(),
            configured_faces,
            user_list: None,
        }
    }

    /// The federation's exposed faces. Those in the policy file, if it has any, replace those in the configuration.
    pub fn faces(&self) -> Vec<FaceUri> {
        let declared = self.storage.registry().state.declared.as_ref().map(|declared| &declared.faces);
        declared.filter(|faces| !faces.is_empty()).unwrap_or(&self.configured_faces).clone()
    }

    pub fn pending_enrolments(&self) -> usize {
        self.authority.pending()
    }

    pub fn answer(&mut self, now: UnixTime, interest: &Interest) -> Option<Frame> {
        let names = self.storage.registry().names.clone();
        if interest.name.starts_with(&names.admin()) {
            let outcome = self
                .handle_admin_command(now, interest)
                .inspect_err(|refusal| tracing::info!(%refusal, "refused an order"));
            return Some(self.reply(interest, outcome));
        }
        if interest.name.starts_with(&names.support()) {
            let outcome = self.handle_support_report(now, interest);
            return Some(self.reply(interest, outcome));
        }
        if interest.name.starts_with(&names.departures()) {
            let outcome = self.handle_departure_report(now, interest);
            return Some(self.reply(interest, outcome));
        }
        if interest.name.starts_with(&names.user_list()) {
            return self.serve_users(now, interest, &names.user_list());
        }
        // Stock NDNCERT clients look for the authority under the anchor's own name.
        for prefix in [names.noc(), names.prefix().clone()] {
            let mut issuer = Issuer { enrolment: &mut self.enrolment, storage: &mut self.storage };
            if let Some(data) = self.authority.handle(now, &prefix, interest, &mut issuer) {
                if let Ok(Rejection { reason, .. }) = Rejection::decode_value(data.content().clone()) {
                    tracing::info!(reason, "refused an enrolment");
                }
                return Some((&data).into());
            }
        }
        let (storage, issued) = (&self.storage, &self.storage.registry().state.issued);
        let find = |name: &Name| issued.iter().rev().find(|known| known.name().starts_with(name)).cloned();
        let just_issued = self.authority.issued(interest).map(|certificate| certificate.data().into());
        let mut bases = [names.noc(), names.prefix().clone()].into_iter();
        let known = just_issued
            .or_else(|| bases.find_map(|base| bootstrap::answer(storage.trust(), &base, interest, find)));
        known.or_else(|| {
            let asked =
                interest.name.strip_prefix(&names.noc()).filter(|_| interest.parameters().is_some())?;
            let refusal = Refusal::unsupported("the NOC", format_args!("request {}", asked.parent()));
            Some(self.reply::<()>(interest, Err(refusal)))
        })
    }

    /// Makes a signed rejection, to be sent in place of the answer that the authority made for `interest`.
    pub fn reject(&self, interest: &Interest, rejection: &Rejection) -> Data {
        Data::builder(interest.name.clone()).content(rejection.to_value()).sign(self.storage.anchor())
    }

    fn reply<T: Value>(&self, interest: &Interest, outcome: Result<T, Refusal>) -> Frame {
        let reply = match outcome {
            Ok(body) => {
                Reply { status: Status::Ok, reason: None, body: Some(body.to_value()), body_chunk: None }
            }
            Err(refusal) => refusal.into(),
        };
        Signed::new(interest.name.clone(), reply, &self.signer()).data().into()
    }

    /// Records which features a node supports, and turns on each feature that every node on the roster now supports.
    fn handle_support_report(&mut self, now: UnixTime, interest: &Interest) -> Result<(), Refusal> {
        let (node, support) = self.read_report(now, interest)?;
        let storage = &mut self.storage;
        let mut agreed = self.reports.add(now, storage.trust().policy(), node, support);
        agreed.retain(|feature| !storage.trust().features().contains(feature));
        storage.change(|registry| {
            registry.added.features.extend_from_slice(&agreed);
            // The policy file may have a setting that has been waiting for one of these features.
            registry.state.declared.iter().for_each(|file| file.enforce_trash(&mut registry.added));
            Ok(())
        })?;
        agreed.iter().for_each(|feature| tracing::info!(feature, "turned a feature on"));
        Ok(())
    }

    /// Records which nodes one node reports as gone. A node that enough others report comes off the roster.
    fn handle_departure_report(&mut self, now: UnixTime, interest: &Interest) -> Result<(), Refusal> {
        let (reporter, report) = self.read_report(now, interest)?;
        let registry = self.storage.registry();
        let certified_at =
            |node: &NodeName| registry.issued_to(registry.names.node(node)).last().map(issued_at);
        let gone = self.departures.add(now, &registry.policy, &reporter, report, certified_at);
        self.storage.change(|registry| {
            gone.iter().for_each(|node| registry.mark_departed(node));
            Ok(())
        })?;
        gone.iter().for_each(|node| tracing::info!(%node, "took a node that has left off the roster"));
        Ok(())
    }

    /// Checks a report's signature and that it is no replay. Returns the node that signed it, and its contents.
    fn read_report<T: Value>(
        &mut self,
        now: UnixTime,
        interest: &Interest,
    ) -> Result<(NodeName, T), Refusal> {
        let command = self.storage.trust().command(interest, now)?;
        self.replays.admit(&command, now)?;
        Ok((command.node()?.clone(), T::decode_value(Bytes::copy_from_slice(&command.arguments))?))
    }

    /// The identity that signs replies. After a rollover it carries the certificate that the previous anchor issued
    /// for the current one, so that a client which knows only the previous anchor can check the reply.
    fn signer(&self) -> Identity {
        let (anchor, policy) = (self.storage.anchor(), self.storage.trust().policy());
        let endorsed =
            policy.successions.last().and_then(|last| Identity::new(anchor.key().clone(), last.clone()));
        endorsed.unwrap_or_else(|| anchor.clone())
    }

    fn handle_admin_command(&mut self, now: UnixTime, interest: &Interest) -> Result<Receipt, Refusal> {
        let (storage, can_mail) = (&mut self.storage, self.enrolment.can_mail);
        let command = storage.trust().command(interest, now)?;
        if !storage.trust().is_admin(&command.signer, When::Now(now)) {
            return Err(Status::Unauthorized.because(format_args!("{} is not an admin", command.signer)));
        }
        self.replays.admit(&command, now)?;
        let seen = SeenCommand { time: command.time, digest: command.digest };
        if storage.registry().state.seen_commands.contains(&seen) {
            return Err(Status::Unauthenticated.because("the command is a replay"));
        }
        let order =
            Order::decode_value(Bytes::copy_from_slice(&command.arguments)).map_err(|cause| match cause {
                DecodeError::Unexpected(kind) => {
                    Refusal::unsupported("the NOC", format_args!("order of type {kind}"))
                }
                malformed => malformed.into(),
            })?;
        storage.check_has_key()?;
        let rolls = order == Order::RollAnchor(storage.registry().anchor().fingerprint());
        let successor = rolls.then(|| storage.prepare_successor(now)).transpose()?;
        storage.change(|registry| {
            registry.apply(now, &order, can_mail)?;
            if let Some((anchor, endorsement)) = successor {
                registry.policy.anchors.push(anchor);
                registry.policy.successions.push(endorsement);
            }
            registry.state.seen_commands.retain(|past| past.time + MAX_CLOCK_SKEW >= now);
            registry.state.seen_commands.push(seen);
            Ok(())
        })?;
        let policy_version = storage.trust().policy().version;
        tracing::info!(admin = %command.signer, %order, policy_version, "carried out an order");
        Ok(Receipt { policy_version, faces: self.faces(), mails: can_mail })
    }

    fn serve_users(&mut self, now: UnixTime, interest: &Interest, prefix: &Name) -> Option<Frame> {
        if interest.name == *prefix {
            let (list, signer) = (UserList { users: self.storage.registry().users(now) }, self.signer());
            let is_current = |signed: &Signed<UserList>| {
                *signed.body() == list && signed.certificate() == signer.certificate()
            };
            if !self.user_list.as_ref().is_some_and(|(_, signed)| is_current(signed)) {
                self.user_list = Some((now.0, Signed::new(prefix.version(now.0), list, &signer)));
            }
        }
        let (version, list) = self.user_list.as_ref()?;
        Some(serve_latest(interest, prefix, *version, list.data().wire())?.freshness(FRESHNESS).unsigned())
    }
}

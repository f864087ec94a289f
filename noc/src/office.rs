//! What the NOC answers to each Interest. It waits for the disk, and does no other I/O.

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

use crate::departures::Departures;
use crate::desk::{Awaited, Desk, issued_at};
use crate::registry::PastOrder;
use crate::support::Reports;

/// Short, because a cached list or policy delays a change by this much.
const FRESHNESS: Duration = Duration::from_millis(1);

#[derive(Debug)]
pub(crate) struct Office {
    pub desk: Desk,
    authority: Authority<Awaited>,
    replays: ReplayGuard,
    reports: Reports,
    departures: Departures,
    configured_faces: Vec<FaceUri>,
    /// The allow-list as it was last served: its version and its packet.
    user_list: Option<(u64, Signed<UserList>)>,
}

impl Office {
    pub fn new(desk: Desk, configured_faces: Vec<FaceUri>) -> Self {
        let (authority, replays, reports, departures) = Default::default();
        Self { desk, authority, replays, reports, departures, configured_faces, user_list: None }
    }

    /// The federation's exposed faces.
    pub fn faces(&self) -> Vec<FaceUri> {
        let declared = self.desk.ledger.registry().books.declared.as_ref().map(|declared| &declared.faces);
        declared.filter(|faces| !faces.is_empty()).unwrap_or(&self.configured_faces).clone()
    }

    pub fn pending_enrolments(&self) -> usize {
        self.authority.pending()
    }

    pub fn answer(&mut self, now: UnixTime, interest: &Interest) -> Option<Frame> {
        let names = self.desk.ledger.registry().names.clone();
        if interest.name.starts_with(&names.admin()) {
            let outcome =
                self.obey(now, interest).inspect_err(|refusal| tracing::info!(%refusal, "refused an order"));
            return Some(self.reply(interest, outcome));
        }
        if interest.name.starts_with(&names.support()) {
            let outcome = self.take_report(now, interest);
            return Some(self.reply(interest, outcome));
        }
        if interest.name.starts_with(&names.departures()) {
            let outcome = self.take_departures(now, interest);
            return Some(self.reply(interest, outcome));
        }
        if interest.name.starts_with(&names.user_list()) {
            return self.serve_users(now, interest, &names.user_list());
        }
        // Stock NDNCERT clients look for the authority under the anchor's own name.
        for prefix in [names.noc(), names.prefix().clone()] {
            if let Some(data) = self.authority.handle(now, &prefix, interest, &mut self.desk) {
                if let Ok(Rejection { reason, .. }) = Rejection::decode_value(data.content().clone()) {
                    tracing::info!(reason, "refused an enrolment");
                }
                return Some((&data).into());
            }
        }
        let (ledger, issued) = (&self.desk.ledger, &self.desk.ledger.registry().books.issued);
        let find = |name: &Name| issued.iter().rev().find(|known| known.name().starts_with(name)).cloned();
        let just_issued = self.authority.issued(interest).map(|certificate| certificate.data().into());
        let mut bases = [names.noc(), names.prefix().clone()].into_iter();
        let known = just_issued
            .or_else(|| bases.find_map(|base| bootstrap::answer(ledger.trust(), &base, interest, find)));
        known.or_else(|| {
            let asked =
                interest.name.strip_prefix(&names.noc()).filter(|_| interest.parameters().is_some())?;
            let refusal = Refusal::unsupported("the NOC", format_args!("request {}", asked.parent()));
            Some(self.reply::<()>(interest, Err(refusal)))
        })
    }

    /// A refusal in place of the answer that the authority made for `interest`.
    pub fn reject(&self, interest: &Interest, rejection: &Rejection) -> Data {
        Data::builder(interest.name.clone()).content(rejection.to_value()).sign(self.desk.ledger.anchor())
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

    /// Takes a node's word on what it supports, and turns on each feature that the whole roster now does.
    fn take_report(&mut self, now: UnixTime, interest: &Interest) -> Result<(), Refusal> {
        let (node, support) = self.read_report(now, interest)?;
        let ledger = &mut self.desk.ledger;
        let mut agreed = self.reports.add(now, ledger.trust().policy(), node, support);
        agreed.retain(|feature| !ledger.trust().features().contains(feature));
        ledger.change(|registry| {
            registry.features.extend_from_slice(&agreed);
            Ok(())
        })?;
        agreed.iter().for_each(|feature| tracing::info!(feature, "turned a feature on"));
        Ok(())
    }

    /// Takes a node's word on which others are gone, and takes off the roster those that enough agree on.
    fn take_departures(&mut self, now: UnixTime, interest: &Interest) -> Result<(), Refusal> {
        let (witness, report) = self.read_report(now, interest)?;
        let registry = self.desk.ledger.registry();
        let certified_at =
            |node: &NodeName| registry.issued_to(registry.names.node(node)).last().map(issued_at);
        let gone = self.departures.add(now, &registry.policy, &witness, report, certified_at);
        self.desk.ledger.change(|registry| {
            gone.iter().for_each(|node| registry.mark_departed(node));
            Ok(())
        })?;
        gone.iter().for_each(|node| tracing::info!(%node, "took a node that has left off the roster"));
        Ok(())
    }

    /// The node that signed a report, and what it says.
    fn read_report<T: Value>(
        &mut self,
        now: UnixTime,
        interest: &Interest,
    ) -> Result<(NodeName, T), Refusal> {
        let command = self.desk.ledger.trust().command(interest, now)?;
        self.replays.admit(&command, now)?;
        Ok((command.node()?.clone(), T::decode_value(Bytes::copy_from_slice(&command.arguments))?))
    }

    /// The anchor under its predecessor's endorsement, which someone who knows only that one can check.
    fn signer(&self) -> Identity {
        let (anchor, policy) = (self.desk.ledger.anchor(), self.desk.ledger.trust().policy());
        let endorsed =
            policy.successions.last().and_then(|last| Identity::new(anchor.key().clone(), last.clone()));
        endorsed.unwrap_or_else(|| anchor.clone())
    }

    fn obey(&mut self, now: UnixTime, interest: &Interest) -> Result<Receipt, Refusal> {
        let (ledger, mails) = (&mut self.desk.ledger, self.desk.mails);
        let command = ledger.trust().command(interest, now)?;
        if !ledger.trust().is_admin(&command.signer, When::Now(now)) {
            return Err(Status::Unauthorized.because(format_args!("{} is not an admin", command.signer)));
        }
        self.replays.admit(&command, now)?;
        let this = PastOrder { time: command.time, digest: command.digest };
        if ledger.registry().books.orders.contains(&this) {
            return Err(Status::Unauthenticated.because("the command is a replay"));
        }
        let order =
            Order::decode_value(Bytes::copy_from_slice(&command.arguments)).map_err(|cause| match cause {
                DecodeError::Unexpected(kind) => {
                    Refusal::unsupported("the NOC", format_args!("order of type {kind}"))
                }
                malformed => malformed.into(),
            })?;
        ledger.check_has_key()?;
        let rolls = order == Order::RollAnchor(ledger.registry().anchor().fingerprint());
        let successor = rolls.then(|| ledger.prepare_successor(now)).transpose()?;
        ledger.change(|registry| {
            registry.obey(now, &order, mails)?;
            if let Some((anchor, endorsement)) = successor {
                registry.policy.anchors.push(anchor);
                registry.policy.successions.push(endorsement);
            }
            registry.books.orders.retain(|past| past.time + MAX_CLOCK_SKEW >= now);
            registry.books.orders.push(this);
            Ok(())
        })?;
        let policy_version = ledger.trust().policy().version;
        tracing::info!(admin = %command.signer, %order, policy_version, "carried out an order");
        Ok(Receipt { policy_version, faces: self.faces(), mails })
    }

    fn serve_users(&mut self, now: UnixTime, interest: &Interest, prefix: &Name) -> Option<Frame> {
        if interest.name == *prefix {
            let (list, signer) = (UserList { users: self.desk.ledger.registry().users(now) }, self.signer());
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

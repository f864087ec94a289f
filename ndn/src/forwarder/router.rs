//! The forwarding pipelines: what becomes of each Interest, Data and Nack. No I/O happens here.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use bytes::Bytes;

use super::cache::Cache;
use super::faces::{CACHE_FACE, FaceId, Faces, MANAGEMENT_FACE, PacketCounts};
use super::nonces::{DEAD_NONCE_LIFETIME, DeadNonces};
use super::pit::{self, Downstream, Pit, PitEntry, Upstream};
use super::rib::{Rib, Route};
use super::strategy::{Choices, Strategy, Verdict};
use super::suppression::Suppression;
use crate::mgmt::{GeneralStatus, Persistency};
use crate::packet::{Frame, LinkFields, LinkPacket, NackReason, Packet};
use crate::{Data, Interest, Name};

/// What the router wants done.
#[derive(Debug)]
pub(super) enum Action {
    Send { face: FaceId, frame: Frame, fields: LinkFields },
    Dial(SocketAddr),
    Close(FaceId),
}

/// An Interest for the forwarder's own management, from a local face.
#[derive(Debug)]
pub(super) struct Request {
    pub face: FaceId,
    pub interest: Interest,
    pub pit_token: Option<Bytes>,
}

#[derive(Clone, Copy)]
enum Kind {
    Interest,
    Data,
    Nack,
}

impl Kind {
    fn count(self, counts: &mut PacketCounts) {
        match self {
            Self::Interest => counts.interests += 1,
            Self::Data => counts.data += 1,
            Self::Nack => counts.nacks += 1,
        }
    }
}

fn is_scoped(name: &Name, scope: &str) -> bool {
    name.get(0).is_some_and(|first| first.is(scope))
}

#[derive(Debug)]
pub(super) struct Router {
    pub faces: Faces,
    pub rib: Rib,
    pub cache: Cache,
    pub choices: Choices,
    pit: Pit,
    dead_nonces: DeadNonces,
    actions: VecDeque<Action>,
    rng: fastrand::Rng,
    received: PacketCounts,
    sent: PacketCounts,
    satisfied: u64,
    unsatisfied: u64,
}

impl Router {
    pub fn new(cache_packets: usize, seed: u64) -> Self {
        Self {
            faces: Faces::default(),
            rib: Rib::default(),
            cache: Cache::new(cache_packets),
            choices: Choices::default(),
            pit: Pit::default(),
            dead_nonces: DeadNonces::default(),
            actions: VecDeque::new(),
            rng: fastrand::Rng::with_seed(seed),
            received: PacketCounts::default(),
            sent: PacketCounts::default(),
            satisfied: 0,
            unsatisfied: 0,
        }
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Forwards a packet, or hands it back if it is for management.
    pub fn handle_packet(&mut self, now: Instant, face: FaceId, received: LinkPacket) -> Option<Request> {
        let (entry, packet, mut fields) = (self.faces.get_mut(face)?, received.packet?, received.fields);
        let (kind, name) = match &packet {
            Packet::Data(data) => (Kind::Data, data.name()),
            Packet::Interest(interest) if fields.nack.is_some() => (Kind::Nack, &interest.name),
            Packet::Interest(interest) => (Kind::Interest, &interest.name),
        };
        kind.count(&mut entry.counters.received);
        kind.count(&mut self.received);
        let is_localhost = is_scoped(name, "localhost");
        if is_localhost && !entry.is_local() || fields.next_hop_face_id.is_some() && !entry.has_local_fields()
        {
            return None;
        }
        let is_management = is_localhost && name.get(1).is_some_and(|second| second.is("nfd"));
        match (packet, fields.nack.take()) {
            (Packet::Data(data), None) => self.handle_data(now, face, data, &fields),
            (Packet::Data(_), Some(_)) => {}
            (Packet::Interest(interest), Some(reason)) => self.handle_nack(now, face, &interest, reason),
            (Packet::Interest(interest), None) if is_management => {
                return Some(Request { face, interest, pit_token: fields.pit_token });
            }
            (Packet::Interest(interest), None) => self.handle_interest(now, face, interest, fields),
        }
        None
    }

    /// Handles a failed connection. For a permanent face it returns the address to dial again, and any other
    /// face is removed.
    pub fn handle_link_down(&mut self, now: Instant, face: FaceId) -> Option<SocketAddr> {
        let redial = self.faces.get(face).filter(|entry| entry.persistency == Persistency::Permanent);
        let address = redial.and_then(|entry| entry.remote());
        if address.is_none() {
            self.remove_face(now, face);
        }
        address
    }

    pub fn sweep(&mut self, now: Instant) {
        for entry in self.pit.take_all(|entry| entry.is_expired(now)) {
            self.abandon(now, entry);
        }
        self.dead_nonces.sweep(now);
        self.rib.unregister_all(|route| route.expires.is_some_and(|at| at <= now));
    }

    pub fn remove_face(&mut self, now: Instant, face: FaceId) {
        if self.faces.remove(face).is_none() {
            return;
        }
        self.rib.unregister_all(|route| route.face == face);
        for mut entry in self.pit.take_all(|e| e.downstream(face).is_some() || e.upstream(face).is_some()) {
            entry.downstreams.retain(|downstream| downstream.face != face);
            entry.upstreams.retain(|upstream| upstream.face != face);
            self.keep(now, entry);
        }
        self.actions.push_back(Action::Close(face));
    }

    /// Adds a route, and sends it the multicast Interests that are pending. Returns false if there
    /// is no room.
    pub fn add_route(&mut self, now: Instant, prefix: &Name, route: Route) -> bool {
        if !self.rib.register(prefix, route) {
            return false;
        }
        let needs_new_route = |entry: &PitEntry| {
            entry.interest.name.starts_with(prefix)
                && self.choices.of(&entry.interest.name) == Strategy::Multicast
                && entry.upstream(route.face).is_none()
                && self.rib.next_hops(&entry.interest).iter().any(|hop| hop.face_id == route.face)
        };
        for mut entry in self.pit.take_all(needs_new_route) {
            let is_forwardable =
                |d: &&Downstream| d.expires > now && self.is_eligible(&d.interest.name, d.face, route.face);
            if let Some(from) = entry.downstreams.iter().find(is_forwardable).cloned() {
                self.send_interest(now, &mut entry, &from, from.interest.encode(), 0, route.face);
            }
            self.keep(now, entry);
        }
        true
    }

    pub fn dial(&mut self, address: SocketAddr) {
        self.actions.push_back(Action::Dial(address));
    }

    pub fn answer(&mut self, request: Request, data: &Data) {
        let fields = LinkFields { pit_token: request.pit_token, ..LinkFields::default() };
        self.send(Kind::Data, MANAGEMENT_FACE, request.face, data.into(), fields);
    }

    /// The counters of `status/general`.
    pub fn status(&self) -> GeneralStatus {
        GeneralStatus {
            fib_entries: self.rib.fib_list().entries.len() as u64,
            pit_entries: self.pit.len() as u64,
            cache_entries: self.cache.status().entries,
            in_interests: self.received.interests,
            in_data: self.received.data,
            in_nacks: self.received.nacks,
            out_interests: self.sent.interests,
            out_data: self.sent.data,
            out_nacks: self.sent.nacks,
            satisfied: self.satisfied,
            unsatisfied: self.unsatisfied,
            ..GeneralStatus::default()
        }
    }

    fn handle_interest(&mut self, now: Instant, face: FaceId, mut interest: Interest, fields: LinkFields) {
        if interest.hop_limit == Some(0) {
            return;
        }
        interest.hop_limit = interest.hop_limit.map(|limit| limit - 1);
        let nonce = *interest.nonce.get_or_insert_with(|| self.rng.u32(..));
        let strategy = self.choices.of(&interest.name);
        let pending = self.take_pending(now, &interest);

        if self.dead_nonces.contains(&interest.name, nonce)
            || pending.as_ref().is_some_and(|entry| entry.is_loop(face, interest.nonce))
        {
            // Under multicast, copies of one Interest are expected to meet.
            if strategy != Strategy::Multicast {
                self.send_nack(face, &interest, NackReason::Duplicate);
            }
            return pending.into_iter().for_each(|entry| self.pit.put(entry));
        }
        if pending.is_none()
            && let Some(data) = self.cache.find(now, &interest)
        {
            self.satisfied += 1;
            let fields = LinkFields { pit_token: fields.pit_token, ..LinkFields::default() };
            return self.send(Kind::Data, CACHE_FACE, face, (&data).into(), fields);
        }
        if !self.pit.has_room(face, self.faces.is_local(face)) {
            self.send_nack(face, &interest, NackReason::Congestion);
            return pending.into_iter().for_each(|entry| self.pit.put(entry));
        }

        let mut entry = pending.unwrap_or_else(|| PitEntry::new(interest.clone()));
        let (wire, expires) = (interest.encode(), pit::expiry(now, &interest));
        let from = Downstream { face, interest, pit_token: fields.pit_token, expires, wire_len: wire.len() };
        entry.downstreams.retain(|downstream| downstream.face != face);
        let verdict = match fields.next_hop_face_id {
            Some(chosen) => Verdict::Forward(self.faces.get(chosen).map(|_| chosen).into_iter().collect()),
            None => {
                let hops = self.rib.next_hops(&entry.interest).iter().map(|hop| hop.face_id);
                strategy.choose(
                    now,
                    &mut entry,
                    hops.filter(|hop| self.is_eligible(&from.interest.name, face, *hop)),
                )
            }
        };
        match verdict {
            Verdict::Forward(hops) => {
                for hop in hops {
                    self.send_interest(now, &mut entry, &from, wire.clone(), fields.congestion_mark, hop);
                }
                entry.downstreams.push(from);
                self.pit.put(entry);
            }
            Verdict::NoRoute => {
                self.send_nack(face, &from.interest, NackReason::NoRoute);
                self.abandon(now, entry);
            }
        }
    }

    fn handle_data(&mut self, now: Instant, face: FaceId, data: Data, fields: &LinkFields) {
        let mut entries = self.pit.take_matches(&data);
        for entry in entries.extract_if(.., |entry| entry.is_expired(now)) {
            self.abandon(now, entry);
        }
        if entries.is_empty() {
            return;
        }
        // Sending the cache's copy frees the receive buffer for the next read.
        let data = if fields.no_cache { None } else { self.cache.insert(now, &data) }.unwrap_or(data);
        let (echo_tokens, mut served) = (entries.len() == 1, vec![face]);
        for entry in entries {
            self.satisfied += 1;
            // Otherwise a cache would answer the Interest if it looped back.
            if entry.interest.must_be_fresh && data.freshness() < DEAD_NONCE_LIFETIME {
                self.record_dead_nonces(now, &entry);
            }
            for downstream in entry.downstreams {
                if downstream.expires > now && !served.contains(&downstream.face) {
                    served.push(downstream.face);
                    let pit_token = downstream.pit_token.filter(|_| echo_tokens);
                    let fields = LinkFields {
                        pit_token,
                        congestion_mark: fields.congestion_mark,
                        ..Default::default()
                    };
                    self.send(Kind::Data, face, downstream.face, (&data).into(), fields);
                }
            }
        }
    }

    fn handle_nack(&mut self, now: Instant, face: FaceId, interest: &Interest, reason: NackReason) {
        let Some(mut entry) = self.take_pending(now, interest) else { return };
        let Some(upstream) = entry.upstream_mut(face).filter(|upstream| upstream.nonce == interest.nonce)
        else {
            return self.pit.put(entry);
        };
        upstream.nack = Some(reason);
        if let Some((faces, reason)) = self.choices.of(&interest.name).relay_nack(&entry) {
            for downstream in entry.downstreams.extract_if(.., |downstream| faces.contains(&downstream.face))
            {
                self.send_nack(downstream.face, &downstream.interest, reason);
            }
        }
        if entry.is_awaited(now) { self.keep(now, entry) } else { self.abandon(now, entry) }
    }

    fn is_eligible(&self, name: &Name, from: FaceId, to: FaceId) -> bool {
        let leaves_scope =
            || is_scoped(name, "localhost") || is_scoped(name, "localhop") && !self.faces.is_local(from);
        from != to && (!leaves_scope() || self.faces.is_local(to))
    }

    fn take_pending(&mut self, now: Instant, interest: &Interest) -> Option<PitEntry> {
        let entry = self.pit.take(interest)?;
        if entry.is_expired(now) {
            self.abandon(now, entry);
            return None;
        }
        Some(entry)
    }

    fn keep(&mut self, now: Instant, entry: PitEntry) {
        if entry.is_expired(now) { self.abandon(now, entry) } else { self.pit.put(entry) }
    }

    fn abandon(&mut self, now: Instant, entry: PitEntry) {
        self.unsatisfied += 1;
        self.record_dead_nonces(now, &entry);
    }

    fn record_dead_nonces(&mut self, now: Instant, entry: &PitEntry) {
        for nonce in entry.upstreams.iter().filter_map(|upstream| upstream.nonce) {
            self.dead_nonces.insert(now, &entry.interest.name, nonce);
        }
    }

    fn send_interest(
        &mut self,
        now: Instant,
        entry: &mut PitEntry,
        from: &Downstream,
        wire: Bytes,
        congestion_mark: u64,
        to: FaceId,
    ) {
        if from.interest.hop_limit == Some(0) && !self.faces.is_local(to) {
            return;
        }
        let suppression = entry.upstream(to).map_or_else(Suppression::default, |known| known.suppression);
        let (nonce, expires) = (from.interest.nonce, pit::expiry(now, &from.interest));
        entry.upstreams.retain(|upstream| upstream.face != to);
        entry.upstreams.push(Upstream { face: to, nonce, sent: now, expires, nack: None, suppression });
        self.send(
            Kind::Interest,
            from.face,
            to,
            wire.into(),
            LinkFields { congestion_mark, ..Default::default() },
        );
    }

    fn send_nack(&mut self, to: FaceId, interest: &Interest, reason: NackReason) {
        let fields = LinkFields { nack: Some(reason), ..LinkFields::default() };
        self.send(Kind::Nack, MANAGEMENT_FACE, to, interest.into(), fields);
    }

    fn send(&mut self, kind: Kind, from: FaceId, to: FaceId, frame: Frame, mut fields: LinkFields) {
        let Some(entry) = self.faces.get_mut(to) else { return };
        kind.count(&mut entry.counters.sent);
        kind.count(&mut self.sent);
        fields.incoming_face_id = (entry.has_local_fields() && fields.nack.is_none()).then_some(from);
        self.actions.push_back(Action::Send { face: to, frame, fields });
    }
}

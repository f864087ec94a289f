//! A link between a client and a face that loses, delays, slows and cuts off packets.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hydra_ndn::face::{Inbox, Outbox, Stream};
use hydra_ndn::packet::{LinkPacket, Packet};
use hydra_ndn::{FaceUri, Name};
use tokio::net::TcpListener;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::block_on;

#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// The share of packets that is lost, each way.
    pub loss: f64,
    /// The delay each way.
    pub delay: Duration,
    /// The rate of each connection, each way. Packets over the rate are queued, and never dropped.
    pub bytes_per_second: Option<usize>,
    /// After this many bytes have crossed, the link drops everything for this long.
    pub outage: Option<(usize, Duration)>,
    /// Every packet that contains these bytes is dropped. Chunks arrive in any order, so this is the only way to stop
    /// a fetch at a known place in its file.
    pub withheld: Option<[u8; 16]>,
}

struct State {
    faults: Faults,
    rng: fastrand::Rng,
    bytes: usize,
    down_until: Option<Instant>,
    interests: HashSet<(Name, Option<u32>)>,
    /// The bytes of every Interest so far, concatenated.
    asked: Vec<u8>,
    repeated_nonces: usize,
    /// In the order in which they were accepted.
    connections: Vec<Connection>,
}

struct Connection {
    to_client: Outbox,
    /// Whether it drops every packet.
    is_silenced: bool,
    bytes: usize,
}

pub struct Link {
    /// What a client connects to.
    pub face: String,
    state: Arc<Mutex<State>>,
    _accepting: AbortOnDropHandle<()>,
}

impl Link {
    pub fn to(forwarder: &str, faults: Faults) -> Self {
        let (rng, interests) = (fastrand::Rng::with_seed(7), HashSet::new());
        let state = Arc::new(Mutex::new(State {
            faults,
            rng,
            bytes: 0,
            down_until: None,
            interests,
            asked: Vec::new(),
            repeated_nonces: 0,
            connections: Vec::new(),
        }));
        let (forwarder, shared): (FaceUri, _) = (forwarder.parse().unwrap(), state.clone());
        block_on(async {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let face = FaceUri::from(listener.local_addr().unwrap()).to_string();
            let accepting = tokio::spawn(async move {
                while let Ok((socket, _)) = listener.accept().await {
                    let (near, far) =
                        (Stream::tcp(socket).widen(), Stream::connect(&forwarder).await.unwrap().widen());
                    let mut state = shared.lock().unwrap();
                    let (index, to_client) = (state.connections.len(), near.outbox.clone());
                    state.connections.push(Connection { to_client, is_silenced: false, bytes: 0 });
                    tokio::spawn(carry(near.inbox, far.outbox, index, shared.clone()));
                    tokio::spawn(carry(far.inbox, near.outbox, index, shared.clone()));
                }
            });
            Self { face, state, _accepting: AbortOnDropHandle::new(accepting) }
        })
    }

    /// Makes the existing connections drop every packet, without closing them. New connections work.
    pub fn silence_established(&self) {
        self.state
            .lock()
            .unwrap()
            .connections
            .iter_mut()
            .for_each(|connection| connection.is_silenced = true);
    }

    /// Makes one connection drop every packet. The first that was accepted has index 0.
    pub fn silence(&self, index: usize) {
        self.state.lock().unwrap().connections[index].is_silenced = true;
    }

    pub fn close(&self, index: usize) {
        self.state.lock().unwrap().connections[index].to_client.close();
    }

    /// The bytes that each connection has carried, including the connections that are now closed.
    pub fn bytes_by_connection(&self) -> Vec<usize> {
        self.state.lock().unwrap().connections.iter().map(|connection| connection.bytes).collect()
    }

    pub fn open_connections(&self) -> usize {
        self.state
            .lock()
            .unwrap()
            .connections
            .iter()
            .filter(|connection| !connection.to_client.is_closed())
            .count()
    }

    /// The bytes that have crossed, in both directions together.
    pub fn carried_bytes(&self) -> usize {
        self.state.lock().unwrap().bytes
    }

    /// Whether an Interest had `bytes` in it.
    pub fn has_carried(&self, bytes: &[u8]) -> bool {
        self.times_carried(bytes) > 0
    }

    /// How often `bytes` have been in an Interest.
    pub fn times_carried(&self, bytes: &[u8]) -> usize {
        self.state.lock().unwrap().asked.windows(bytes.len()).filter(|window| *window == bytes).count()
    }

    pub fn has_gone_down(&self) -> bool {
        self.state.lock().unwrap().down_until.is_some()
    }

    /// How many Interests repeated an earlier name, and how many of those also repeated its nonce.
    pub fn retransmissions(&self) -> (usize, usize) {
        let state = self.state.lock().unwrap();
        let names: HashSet<_> = state.interests.iter().map(|(name, _)| name).collect();
        (state.interests.len() - names.len() + state.repeated_nonces, state.repeated_nonces)
    }
}

impl State {
    fn lets_through(&mut self, frame: &hydra_ndn::tlv::Bytes) -> bool {
        if let Ok(LinkPacket { fields, packet: Some(Packet::Interest(interest)) }) =
            LinkPacket::decode(frame.clone())
            && fields.nack.is_none()
        {
            self.asked.extend_from_slice(frame);
            self.repeated_nonces += usize::from(!self.interests.insert((interest.name, interest.nonce)));
        }
        if self.faults.withheld.is_some_and(|bytes| contains(frame, &bytes)) {
            return false;
        }
        self.bytes += frame.len();
        if let Some((_, span)) = self.faults.outage.filter(|(after, _)| self.bytes > *after) {
            self.down_until.get_or_insert(Instant::now() + span);
        }
        self.down_until.is_none_or(|until| Instant::now() > until) && self.rng.f64() >= self.faults.loss
    }
}

fn contains(whole: &[u8], part: &[u8]) -> bool {
    whole.windows(part.len()).any(|window| window == part)
}

async fn carry(mut from: Inbox, to: Outbox, connection: usize, state: Arc<Mutex<State>>) {
    let (queue, mut delayed) = tokio::sync::mpsc::unbounded_channel::<(Instant, hydra_ndn::tlv::Bytes)>();
    tokio::spawn(async move {
        while let Some((due, frame)) = delayed.recv().await {
            if due > Instant::now() {
                tokio::time::sleep_until(due).await;
            }
            to.send(frame.into());
        }
        to.close();
    });
    let mut busy_until = Instant::now();
    while let Some(frame) = from.next().await {
        let mut state = state.lock().unwrap();
        if !state.connections[connection].is_silenced && state.lets_through(&frame) {
            state.connections[connection].bytes += frame.len();
            let sending_secs =
                state.faults.bytes_per_second.map_or(0.0, |rate| frame.len() as f64 / rate as f64);
            busy_until = busy_until.max(Instant::now()) + Duration::from_secs_f64(sending_secs);
            let _ = queue.send((busy_until + state.faults.delay, frame));
        }
    }
}

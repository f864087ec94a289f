//! Fetching objects over several connections to one direct face, as [`ConnectionPool`] decides.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use hydra_ndn::fetch::{FetchError, Fetcher};
use hydra_ndn::{Face, Interest};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::connection_pool::ConnectionPool;
use crate::direct::{Direct, DirectRoute, Extra};

/// The connections that carry objects from one node. [`Direct`] finds the main one, which carries commands too.
#[derive(Debug)]
pub(crate) struct Connections {
    direct: Arc<Direct>,
    pool: Mutex<ConnectionPool<Arc<Connection>>>,
}

/// The face closes when this is dropped, unless [`Direct`] has it too.
#[derive(Debug)]
struct Connection {
    face: Face,
    fetcher: Fetcher,
    /// This is `None` for a connection that [`Direct`] found.
    route: Option<DirectRoute>,
}

impl Connection {
    fn new(face: Face, route: Option<DirectRoute>) -> Arc<Self> {
        Arc::new(Self { fetcher: Fetcher::new(face.clone(), None), face, route })
    }
}

/// Each value counts its own requests, even if another has the same face.
impl PartialEq for Connection {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

/// The connection that was chosen for one object. The object counts as outstanding there until this is dropped.
pub(crate) struct Assignment<'a> {
    connections: &'a Arc<Connections>,
    connection: Arc<Connection>,
    len: usize,
}

impl Connections {
    pub fn new(direct: Arc<Direct>) -> Arc<Self> {
        Arc::new(Self { direct, pool: Mutex::default() })
    }

    /// The shortest time that an answer has taken, or `None` before the first object.
    pub fn round_trip(&self) -> Option<Duration> {
        self.pool.lock().round_trip()
    }

    /// Forgets the extra connections that have closed. If the main one is lost, an extra one takes its place.
    pub fn replace_lost(&self) {
        let mut pool = self.pool.lock();
        if !pool.has_extra() {
            return;
        }
        pool.remove_failed(Instant::now(), |connection| connection.face.is_closed());
        if !self.direct.is_connected()
            && let Some(promoted) = pool.promote()
        {
            self.direct.adopt(&promoted.face, promoted.route.clone());
        }
    }

    /// Chooses between the `main` connection and the extra ones, for an object of `len` bytes.
    pub fn assign(self: &Arc<Self>, main: &Face, len: usize) -> Assignment<'_> {
        let (mut pool, now) = (self.pool.lock(), Instant::now());
        if pool.main().is_none_or(|known| known.face != *main) {
            pool.set_main(now, Connection::new(main.clone(), None));
        }
        let connection = pool.start(now, len).expect("there is a main connection").clone();
        Assignment { connections: self, connection, len }
    }

    /// Opens an extra connection, and keeps it until it is idle.
    async fn run_extra(self: Arc<Self>) {
        let dialled = self.direct.dial_extra().await;
        let connection = dialled.map(|Extra { face, route, round_trip }| {
            self.pool.lock().record_round_trip(round_trip);
            Connection::new(face, Some(route))
        });
        let added = connection.as_ref().map(Arc::downgrade);
        self.pool.lock().finish_dial(Instant::now(), connection);
        let (Some(added), connections) = (added, Arc::downgrade(&self)) else { return };
        drop(self);
        let is_added = |connection: &Arc<Connection>| Arc::as_ptr(connection) == Weak::as_ptr(&added);
        while let Some(due) =
            connections.upgrade().and_then(|all| all.pool.lock().expire(Instant::now(), is_added))
        {
            sleep_until(due).await;
        }
    }
}

impl Assignment<'_> {
    /// Fetches the object, and opens more connections if the answer shows that they would help.
    pub async fn fetch(&self, template: Interest) -> Result<Bytes, FetchError> {
        let started = Instant::now();
        let object = self.connection.fetcher.object(template, self.len).await?;
        let (probe_time, now) = (self.connections.direct.probe_time(), Instant::now());
        let mut pool = self.connections.pool.lock();
        let took = probe_time.unwrap_or(Duration::MAX).min(now - started);
        pool.record_answer(now, &self.connection, self.len, took);
        for _ in 0..pool.poll_dials(now) {
            tokio::spawn(self.connections.clone().run_extra());
        }
        Ok(object)
    }

    pub fn face(&self) -> &Face {
        &self.connection.face
    }

    /// Stops using the connection, which is an extra one or has become the main one since it was chosen.
    pub fn abandon(&self) {
        let has_failed = |connection: &Arc<Connection>| *connection == self.connection;
        self.connections.pool.lock().remove_failed(Instant::now(), has_failed);
        self.connections.direct.abandon(self.face());
    }
}

impl Drop for Assignment<'_> {
    fn drop(&mut self) {
        self.connections.pool.lock().finish(Instant::now(), &self.connection, self.len);
    }
}

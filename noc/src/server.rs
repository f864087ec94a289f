//! The NOC's sockets and timers.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use axum::routing::get;
use hydra_client::discovery::{Announcement, Role};
use hydra_ndn::face::{Request, Stream};
use hydra_ndn::ndncert::ErrorCode;
use hydra_ndn::packet::{Frame, NackReason};
use hydra_ndn::time::UnixTime;
use hydra_ndn::{Face, FaceUri};
use hydra_protocol::Names;
use hydra_protocol::names::Service;
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::desk::Desk;
use crate::ledger::Ledger;
use crate::limit::RateLimit;
use crate::mail::{Letter, Mailer};
use crate::office::Office;
use crate::peers::{self, Attempt, Contact};
use crate::registry::include;
use crate::{Config, Declared, Options};

const MAX_CONNECTIONS: usize = 2048;
/// A connection that asks nothing for this long gives up its place. Its owner dials again.
const MAX_IDLE: Duration = Duration::from_secs(3600);
/// New enrolments. A forwarder is one connection, so all who are behind it share its rate.
const OPENINGS_PER_CONNECTION: RateLimit = RateLimit::new(30, Duration::from_millis(200));
const OPENINGS_IN_ALL: RateLimit = RateLimit::new(300, Duration::from_millis(20));
const INTERESTS_PER_CONNECTION: RateLimit = RateLimit::new(2000, Duration::from_millis(2));
const FOLLOW_INTERVAL: Duration = Duration::from_secs(1);
/// An answer waits this long for its mail, so that the user hears of a refusal by the mail server.
/// It is less than the time after which a requester asks again.
const MAIL_PATIENCE: Duration = Duration::from_millis(1800);

/// A NOC that has read its folder and is listening.
pub struct Server {
    shared: Arc<Shared>,
    face: TcpListener,
    http: Option<TcpListener>,
    announcement: Option<Announcement>,
}

struct Shared {
    names: Names,
    office: Mutex<Office>,
    mailer: Option<Mailer>,
    declared: Option<PathBuf>,
    declared_problem: Mutex<Option<String>>,
    peers: Vec<FaceUri>,
    contact: Mutex<Contact>,
    openings: Mutex<RateLimit>,
}

fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    hydra_ndn::face::listen_tcp(address).with_context(|| format!("cannot listen on {address}"))
}

impl Server {
    /// Opens the folder and the sockets.
    pub async fn bind(config: Config) -> anyhow::Result<Self> {
        Self::bind_with(config, Options::default()).await
    }

    /// Like [`Self::bind`], with the settings that are not in the file.
    pub async fn bind_with(config: Config, Options { peers, smtp_hello }: Options) -> anyhow::Result<Self> {
        let mailer = config.smtp.clone().map(|smtp| Mailer::new(smtp, smtp_hello.as_deref())).transpose()?;
        let desk = Desk::new(Ledger::open(&config)?, config.certificates, mailer.is_some());
        let has_followed = desk.ledger.registry().books.declared.is_some();
        let shared = Arc::new(Shared {
            names: config.prefix,
            office: Mutex::new(Office::new(desk, config.faces)),
            mailer,
            declared: config.declared,
            declared_problem: Mutex::default(),
            peers,
            contact: Mutex::default(),
            openings: Mutex::new(OPENINGS_IN_ALL),
        });
        // Before any change, so that a restored folder does not number a version twice.
        shared.catch_up().await;
        // A bad edit must not keep a NOC down that has a good version to go on with.
        if let (Err(problem), false) = (shared.follow().await, has_followed) {
            anyhow::bail!(problem);
        }
        let face = listen(config.listen.face)?;
        let http = match config.listen.http {
            Some(address) => Some(listen(address)?),
            None => None,
        };
        let port = face.local_addr()?.port();
        let announcement = config
            .discovery
            .then(|| Announcement::start(&shared.names, Role::Noc, port))
            .and_then(|started| {
                started
                    .inspect_err(|cause| tracing::warn!(%cause, "nodes must be given the NOC's address"))
                    .ok()
            });
        Ok(Self { shared, face, http, announcement })
    }

    /// The address of the NDN face.
    pub fn face_address(&self) -> std::io::Result<SocketAddr> {
        self.face.local_addr()
    }

    /// Serves until `stop` is cancelled.
    pub async fn run(self, stop: CancellationToken) {
        let Self { shared, face, http, announcement: _announcement } = self;
        tracing::info!(prefix = %shared.names, face = ?face.local_addr().ok(), "the NOC is running");
        let follow = async {
            loop {
                sleep(FOLLOW_INTERVAL).await;
                let _ = shared.follow().await;
            }
        };
        let catch_up = async {
            loop {
                let pause = shared.contact.lock().pause();
                sleep(pause).await;
                shared.catch_up().await;
            }
        };
        let mut connections = JoinSet::new();
        let serve = async {
            tokio::join!(shared.accept(face, &mut connections), shared.serve_http(http), follow, catch_up)
        };
        stop.run_until_cancelled(serve).await;
        connections.shutdown().await;
    }
}

impl Shared {
    /// Runs `work` where it may wait for the disk.
    async fn at_office<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Office) -> T + Send + 'static,
    ) -> T {
        let shared = self.clone();
        match tokio::task::spawn_blocking(move || work(&mut shared.office.lock())).await {
            Ok(result) => result,
            Err(failed) if failed.is_panic() => std::panic::resume_unwind(failed.into_panic()),
            Err(_shutting_down) => std::future::pending().await,
        }
    }

    async fn accept(self: &Arc<Self>, listener: TcpListener, connections: &mut JoinSet<()>) {
        loop {
            let accepted = listener.accept().await;
            while connections.try_join_next().is_some() {}
            match accepted {
                Ok((stream, _)) if connections.len() < MAX_CONNECTIONS => {
                    drop(connections.spawn(self.clone().serve(stream)))
                }
                Ok(_) => tracing::warn!("turned a connection away: there are too many"),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(FOLLOW_INTERVAL).await;
                }
            }
        }
    }

    async fn serve(self: Arc<Self>, stream: TcpStream) {
        let (_face, mut requests) = Face::new(Stream::tcp(stream));
        let (mut openings, mut interests) = (OPENINGS_PER_CONNECTION, INTERESTS_PER_CONNECTION);
        let new = [self.names.noc(), self.names.prefix().clone()].map(|base| base.child("CA").child("NEW"));
        while let Ok(Some(request)) = timeout(MAX_IDLE, requests.recv()).await {
            let (now, opens) = (Instant::now(), new.iter().any(|new| request.interest.name.starts_with(new)));
            if !interests.admits(now) || opens && !(openings.admits(now) && self.openings.lock().admits(now))
            {
                request.nack(NackReason::Congestion);
                continue;
            }
            let interest = request.interest.clone();
            match self
                .at_office(move |office| {
                    (office.answer(UnixTime::now(), &interest), office.desk.outgoing.take())
                })
                .await
            {
                (Some(answer), Some(letter)) => {
                    drop(tokio::spawn(self.clone().mail(letter, request, answer)))
                }
                (Some(answer), None) => request.reply(answer),
                (None, _) => request.nack(NackReason::NoRoute),
            }
        }
    }

    async fn mail(self: Arc<Self>, letter: Letter, request: Request, answer: Frame) {
        let Some(mailer) = &self.mailer else { return };
        let mut sending = std::pin::pin!(async {
            let sent = mailer.send(&letter).await;
            match &sent {
                Ok(()) => tracing::info!(to = %letter.to, "mailed a PIN"),
                Err(error) => {
                    tracing::error!(to = %letter.to, error = format!("{error:#}"), "cannot mail a PIN")
                }
            }
            sent.is_ok()
        });
        match timeout(MAIL_PATIENCE, &mut sending).await {
            Ok(true) => request.reply(answer),
            Ok(false) => {
                let reason = "the NOC could not mail the PIN; ask an admin to look at its log, or for a code";
                let (interest, rejection) =
                    (request.interest.clone(), ErrorCode::InvalidParameter.because(reason));
                request.reply(&self.at_office(move |office| office.reject(&interest, &rejection)).await);
            }
            Err(_slow) => {
                request.reply(answer);
                sending.await;
            }
        }
    }

    /// Applies the policy file if it has changed. A bad one changes nothing, and is logged once.
    async fn follow(self: &Arc<Self>) -> Result<(), String> {
        let path = self.declared.clone();
        let outcome = self.at_office(move |office| {
            let ledger = &mut office.desk.ledger;
            ledger.look_for_key();
            if ledger.key_problem().is_some() {
                return Ok(());
            }
            let declared = path.as_deref().map(Declared::read).transpose()?;
            let before = ledger.trust().policy().version;
            let applied = ledger.declare(declared);
            applied
                .map_err(|refusal| format!("{}: {}", path.unwrap_or_default().display(), refusal.reason))?;
            if ledger.trust().policy().version != before {
                tracing::info!(policy_version = ledger.trust().policy().version, "followed the policy file");
            }
            Ok(())
        });
        let outcome = outcome.await;
        let previous = std::mem::replace(&mut *self.declared_problem.lock(), outcome.clone().err());
        if let Some(problem) = outcome.as_ref().err().filter(|problem| previous.as_ref() != Some(problem)) {
            tracing::error!(problem, "cannot follow the policy file");
        }
        outcome
    }

    /// Asks the nodes behind the peers and the exposed faces for their policy, in case it is newer than ours.
    async fn catch_up(self: &Arc<Self>) {
        let (mut faces, exposed) = (self.peers.clone(), self.at_office(|office| office.faces()).await);
        // A folder that was lost whole has not followed the file yet.
        let declared = self.declared.as_deref().and_then(|path| Declared::read(path).ok());
        let declared = declared.into_iter().flat_map(|declared| declared.faces);
        exposed.into_iter().chain(declared).for_each(|face| include(&mut faces, face));

        let (mut policies, mut failures) = (Vec::new(), Vec::new());
        for Attempt { place, outcome } in peers::ask(&faces, &self.names.service(&Service::Policy)).await {
            match outcome {
                Ok(policy) => include(&mut policies, policy),
                Err(cause) => failures.push(format!("{place}: {cause:#}")),
            }
        }
        if !policies.is_empty() {
            self.contact.lock().handle_success();
        } else if !failures.is_empty() {
            self.contact.lock().handle_failure(&failures);
        }
        for theirs in policies {
            let version = theirs.body().version;
            match self.at_office(|office| office.desk.ledger.adopt(theirs)).await {
                Ok(false) => {}
                Ok(true) => tracing::warn!(version, "took over the nodes' policy, which this folder lacked"),
                Err(error) => tracing::error!(version, %error, "cannot take over the nodes' policy"),
            }
        }
    }

    async fn serve_http(self: &Arc<Self>, listener: Option<TcpListener>) {
        let (Some(listener), shared) = (listener, self.clone()) else { return };
        let status = async move || {
            let (problem, peer_problem) =
                (shared.declared_problem.lock().clone(), shared.contact.lock().problem());
            let describe = move |office: &mut Office| {
                serde_json::json!({
                    "policyVersion": office.desk.ledger.trust().policy().version,
                    "release": hydra_protocol::features::RELEASE,
                    "features": office.desk.ledger.trust().features(),
                    "anchor": office.desk.ledger.trust().anchor().fingerprint_text(),
                    "pendingEnrolments": office.pending_enrolments(),
                    "declaredProblem": problem,
                    "keyProblem": office.desk.ledger.key_problem(),
                    "peerProblem": peer_problem,
                })
            };
            axum::Json(shared.at_office(describe).await)
        };
        let probes = axum::Router::new().route("/healthz", get("ok\n")).route("/readyz", get("ok\n"));
        hydra_server::http::accept(listener, probes.route("/status", get(status))).await;
    }
}

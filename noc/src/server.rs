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

use crate::enrolment::Enrolment;
use crate::handler::Handler;
use crate::limit::RateLimit;
use crate::mail::{Mailer, PinMail};
use crate::peers::{self, Attempt, PeerStatus};
use crate::registry::include;
use crate::storage::Storage;
use crate::{Config, Options, PolicyFile};

const MAX_CONNECTIONS: usize = 2048;
/// A connection that sends no Interest for this long is closed. The other end dials again when it needs to.
const MAX_IDLE: Duration = Duration::from_secs(3600);
/// Limits how fast enrolments start. A forwarder is one connection, so all the clients behind it share this rate.
const ENROLMENTS_PER_CONNECTION: RateLimit = RateLimit::new(30, Duration::from_millis(200));
const ENROLMENTS_IN_ALL: RateLimit = RateLimit::new(300, Duration::from_millis(20));
const INTERESTS_PER_CONNECTION: RateLimit = RateLimit::new(2000, Duration::from_millis(2));
/// How often the policy file is read.
const POLICY_FILE_INTERVAL: Duration = Duration::from_secs(1);
/// The pause after a failure to accept a connection.
const ACCEPT_RETRY: Duration = Duration::from_secs(1);
/// The NOC delays its answer this long while it mails a PIN, so that it can tell the user if the mail server refuses.
/// This must be shorter than the time after which a client sends its request again.
const MAIL_WAIT: Duration = Duration::from_millis(1800);

/// A NOC that has read its folder and is listening.
pub struct Server {
    shared: Arc<Shared>,
    face: TcpListener,
    http: Option<TcpListener>,
    announcement: Option<Announcement>,
}

struct Shared {
    names: Names,
    handler: Mutex<Handler>,
    mailer: Option<Mailer>,
    declared: Option<PathBuf>,
    declared_problem: Mutex<Option<String>>,
    peers: Vec<FaceUri>,
    peer_status: Mutex<PeerStatus>,
    enrolment_limit: Mutex<RateLimit>,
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
        let storage = Storage::open(&config)?;
        let enrolment = Enrolment::new(config.certificates, mailer.is_some());
        let has_applied_file = storage.registry().state.declared.is_some();
        let shared = Arc::new(Shared {
            names: config.prefix,
            handler: Mutex::new(Handler::new(storage, enrolment, config.faces)),
            mailer,
            declared: config.declared,
            declared_problem: Mutex::default(),
            peers,
            peer_status: Mutex::default(),
            enrolment_limit: Mutex::new(ENROLMENTS_IN_ALL),
        });
        // Ask the nodes before making any change. A restored folder may be behind them, and would then give a new
        // policy a version number that is already in use.
        shared.catch_up().await;
        // A bad policy file stops the start only if no earlier version of it is in force.
        if let (Err(problem), false) = (shared.apply_policy_file().await, has_applied_file) {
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
        tracing::info!(prefix = %shared.names, face = face.local_addr().ok().map(tracing::field::display), "the NOC is running");
        let apply_policy_file = async {
            loop {
                sleep(POLICY_FILE_INTERVAL).await;
                let _ = shared.apply_policy_file().await;
            }
        };
        let catch_up = async {
            loop {
                let pause = shared.peer_status.lock().pause();
                sleep(pause).await;
                shared.catch_up().await;
            }
        };
        let mut connections = JoinSet::new();
        let serve = async {
            tokio::join!(
                shared.accept(face, &mut connections),
                shared.serve_http(http),
                apply_policy_file,
                catch_up
            )
        };
        stop.run_until_cancelled(serve).await;
        connections.shutdown().await;
    }
}

impl Shared {
    /// Runs `work` with the handler locked, on a thread that may wait for the disk.
    async fn with_handler<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Handler) -> T + Send + 'static,
    ) -> T {
        let shared = self.clone();
        match tokio::task::spawn_blocking(move || work(&mut shared.handler.lock())).await {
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
                    sleep(ACCEPT_RETRY).await;
                }
            }
        }
    }

    async fn serve(self: Arc<Self>, stream: TcpStream) {
        let (_face, mut requests) = Face::new(Stream::tcp(stream));
        let (mut enrolment_limit, mut interest_limit) = (ENROLMENTS_PER_CONNECTION, INTERESTS_PER_CONNECTION);
        let new = [self.names.noc(), self.names.prefix().clone()].map(|base| base.child("CA").child("NEW"));
        while let Ok(Some(request)) = timeout(MAX_IDLE, requests.recv()).await {
            let (now, is_enrolment) =
                (Instant::now(), new.iter().any(|new| request.interest.name.starts_with(new)));
            if !interest_limit.admits(now)
                || is_enrolment && !(enrolment_limit.admits(now) && self.enrolment_limit.lock().admits(now))
            {
                request.nack(NackReason::Congestion);
                continue;
            }
            let interest = request.interest.clone();
            match self
                .with_handler(move |handler| {
                    (handler.answer(UnixTime::now(), &interest), handler.enrolment.outgoing_mail.take())
                })
                .await
            {
                (Some(answer), Some(pin_mail)) => {
                    drop(tokio::spawn(self.clone().mail(pin_mail, request, answer)))
                }
                (Some(answer), None) => request.reply(answer),
                (None, _) => request.nack(NackReason::NoRoute),
            }
        }
    }

    async fn mail(self: Arc<Self>, pin_mail: PinMail, request: Request, answer: Frame) {
        let Some(mailer) = &self.mailer else { return };
        let mut sending = std::pin::pin!(async {
            let sent = mailer.send(&pin_mail).await;
            match &sent {
                Ok(()) => tracing::info!(to = %pin_mail.to, "mailed a PIN"),
                Err(error) => {
                    tracing::error!(to = %pin_mail.to, error = format!("{error:#}"), "cannot mail a PIN")
                }
            }
            sent.is_ok()
        });
        match timeout(MAIL_WAIT, &mut sending).await {
            Ok(true) => request.reply(answer),
            Ok(false) => {
                let reason = "the NOC could not mail the PIN; ask an admin to look at its log, or for a code";
                let (interest, rejection) =
                    (request.interest.clone(), ErrorCode::InvalidParameter.because(reason));
                request.reply(&self.with_handler(move |handler| handler.reject(&interest, &rejection)).await);
            }
            Err(_slow) => {
                request.reply(answer);
                sending.await;
            }
        }
    }

    /// Applies the policy file if it has changed. A bad file changes nothing, and its problem is logged once.
    async fn apply_policy_file(self: &Arc<Self>) -> Result<(), String> {
        let path = self.declared.clone();
        let outcome = self.with_handler(move |handler| {
            let storage = &mut handler.storage;
            storage.load_current_key();
            if storage.key_problem().is_some() {
                return Ok(());
            }
            let declared = path.as_deref().map(PolicyFile::read).transpose()?;
            let before = storage.trust().policy().version;
            let applied = storage.apply_declared(declared);
            applied
                .map_err(|refusal| format!("{}: {}", path.unwrap_or_default().display(), refusal.reason))?;
            if storage.trust().policy().version != before {
                tracing::info!(policy_version = storage.trust().policy().version, "followed the policy file");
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

    /// Asks the nodes for their policy, and adopts it if it is newer than the NOC's own. The nodes are looked for at
    /// the configured peers and at the exposed faces.
    async fn catch_up(self: &Arc<Self>) {
        let (mut faces, exposed) = (self.peers.clone(), self.with_handler(|handler| handler.faces()).await);
        // If the NOC lost its whole folder, the registry does not yet have the faces that the policy file lists.
        let declared = self.declared.as_deref().and_then(|path| PolicyFile::read(path).ok());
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
            self.peer_status.lock().handle_success();
        } else if !failures.is_empty() {
            self.peer_status.lock().handle_failure(&failures);
        }
        for theirs in policies {
            let version = theirs.body().version;
            match self.with_handler(|handler| handler.storage.adopt(theirs)).await {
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
                (shared.declared_problem.lock().clone(), shared.peer_status.lock().problem());
            let describe = move |handler: &mut Handler| {
                serde_json::json!({
                    "policyVersion": handler.storage.trust().policy().version,
                    "release": hydra_protocol::features::RELEASE,
                    "features": handler.storage.trust().features(),
                    "anchor": handler.storage.trust().anchor().fingerprint_text(),
                    "pendingEnrolments": handler.pending_enrolments(),
                    "declaredProblem": problem,
                    "keyProblem": handler.storage.key_problem(),
                    "peerProblem": peer_problem,
                })
            };
            axum::Json(shared.with_handler(describe).await)
        };
        let probes = axum::Router::new().route("/healthz", get("ok\n")).route("/readyz", get("ok\n"));
        hydra_server::http::accept(listener, probes.route("/status", get(status))).await;
    }
}

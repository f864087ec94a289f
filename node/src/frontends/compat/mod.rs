//! Answering NDN software that does not speak Hydra's own protocol.
//!
//! `plain` serves files to tools such as `ndnget`. `python_queries` and `python_commands` speak the
//! formats of the Python Hydra's client.

mod plain;
mod python_commands;
mod python_queries;

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use hydra_ndn::face::Request;
use hydra_ndn::packet::{DataBuilder, NackReason};
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::{Value, types};
use hydra_ndn::{Data, Name};
use hydra_protocol::{NodeName, Refusal, Status};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use self::plain::PlainView;
use self::python_commands::PythonCommands;
use self::python_queries::PythonQueries;
use crate::services::Services;
use crate::services::credentials::Credentials;
use crate::services::jobs::MAX_WAIT;
use crate::services::read_leases::HeldLeases;
use crate::services::readiness::Readiness;
use crate::services::settings::Settings;
use crate::status::Reporter;

const MAX_RUNNING: usize = 4096;
/// Requests that are answered before other tasks get the thread: about a millisecond of signing.
const BATCH: usize = 24;
/// For answers that change: no cache may keep one long enough to matter.
const BRIEFLY: Duration = Duration::from_millis(10);
/// A file with more segments than a node's forwarder caches by default would only push everything
/// else out of that cache, at a third of NFD's time for each packet.
const MAX_CACHED_SEGMENTS: u64 = 4096;

pub(super) struct Compat {
    settings: Arc<Settings>,
    credentials: Arc<Credentials>,
    readiness: Arc<Readiness>,
    leases: Arc<HeldLeases>,
    plain: PlainView,
    python_queries: PythonQueries,
    python_commands: Arc<PythonCommands>,
    running: Arc<Semaphore>,
}

enum Asked {
    File(plain::Wanted),
    /// A query of the Python client, and the node that it is for if it names one.
    Query(Option<NodeName>),
    Command(python_commands::Topic),
    Clock,
}

type Waiting = (Asked, Request, OwnedSemaphorePermit);

/// One connection's requests. A single task answers them in a row, so that their answers go out
/// together, and only one that has to wait gets a task of its own.
#[derive(Default)]
pub(super) struct Queue(Option<mpsc::UnboundedSender<Waiting>>);

impl Queue {
    /// Takes the request if it is one of these, and otherwise gives it back.
    pub fn take(&mut self, compat: &Arc<Compat>, request: Request) -> Option<Request> {
        let Some(asked) = compat.recognise(&request.interest.name) else { return Some(request) };
        let sender = self.0.get_or_insert_with(|| {
            // Each request in the channel holds a permit, which bounds it.
            let (sender, waiting) = mpsc::unbounded_channel();
            tokio::spawn(answer_all(compat.clone(), waiting));
            sender
        });
        match compat.running.clone().try_acquire_owned() {
            // If that task has panicked, the next request starts another.
            Ok(permit) => self.0 = sender.send((asked, request, permit)).ok().and(self.0.take()),
            Err(_) => request.nack(NackReason::Congestion),
        }
        None
    }
}

async fn answer_all(compat: Arc<Compat>, mut waiting: mpsc::UnboundedReceiver<Waiting>) {
    let mut batch = Vec::new();
    while waiting.recv_many(&mut batch, BATCH).await > 0 {
        for (asked, request, permit) in batch.drain(..) {
            let mut answering = Box::pin(compat.clone().answer(asked, request));
            if answering.as_mut().now_or_never().is_none() {
                tokio::spawn(async move { (answering.await, permit) });
            }
        }
        tokio::task::yield_now().await;
    }
}

impl Compat {
    pub fn new(services: &Services, reporter: Arc<Reporter>) -> Self {
        Self {
            settings: services.settings.clone(),
            credentials: services.credentials.clone(),
            readiness: services.readiness.clone(),
            leases: services.held_leases.clone(),
            plain: PlainView::new(services),
            python_queries: PythonQueries::new(services, reporter),
            python_commands: Arc::new(PythonCommands::new(services)),
            running: Arc::new(Semaphore::new(MAX_RUNNING)),
        }
    }

    fn recognise(&self, name: &Name) -> Option<Asked> {
        let Some(rest) = name.strip_prefix(self.credentials.names().prefix()) else {
            let is_announced = self
                .settings
                .announced_prefixes(self.credentials.trust().policy())
                .iter()
                .any(|prefix| name.starts_with(prefix));
            return plain::Wanted::parse(Name::root(), name).filter(|_| is_announced).map(Asked::File);
        };
        let own = name.strip_prefix(&self.credentials.names().node(&self.settings.config.name));
        let components: Vec<_> = own.as_ref().unwrap_or(&rest).components().collect();
        let has_parameters = components.last()?.typ == types::PARAMETERS_DIGEST;
        match components[..] {
            [first, _nonce] if first.is_keyword("clock") => Some(Asked::Clock),
            [first, _] if has_parameters && first.is("query") => Some(Asked::Query(None)),
            [first, second, _] if has_parameters && second.is("query") => {
                Some(Asked::Query(Some(first.text()?.parse().ok()?)))
            }
            [first, second, _] if has_parameters && second.is("notify") => {
                python_commands::Topic::named(first.text()?).map(Asked::Command)
            }
            _ => plain::Wanted::parse(self.credentials.names().prefix().clone(), &rest).map(Asked::File),
        }
    }

    async fn check_may_answer(&self, asked: &Asked) -> Result<(), Refusal> {
        self.readiness.check()?;
        match asked {
            // Whoever asks for a later segment has found the file already.
            Asked::File(wanted) if wanted.is_later_segment() => Ok(()),
            Asked::Clock => Ok(()),
            _ => self.leases.wait_for_writes(MAX_WAIT).await.and_then(|()| self.readiness.check()),
        }
    }

    async fn answer(self: Arc<Self>, asked: Asked, request: Request) {
        let (interest, identity) = (&request.interest, self.credentials.identity());
        let reply = |content| Data::builder(interest.name.clone()).freshness(BRIEFLY).content(content);
        // The Python client does not ask for fresh packets, so a cache would serve it an old file for good.
        let may_be_cached = matches!(&asked, Asked::File(wanted) if wanted.has_a_lasting_answer());
        let outcome: Result<DataBuilder, Refusal> = match (self.check_may_answer(&asked).await, asked) {
            // It tells "hydra doctor" whose clock is wrong, also where that has voided a certificate.
            (_, Asked::Clock) => Ok(reply(UnixTime::now().to_value())),
            // Whatever the cause, the Nack must not be the one that means "no such file".
            (Err(unready), _) => Err(Status::StandBy.because(unready.reason)),
            (_, Asked::File(wanted)) => self.plain.answer(wanted, interest).await,
            (_, Asked::Query(at)) => self.python_queries.answer(at, interest).await.map(reply),
            (_, Asked::Command(topic)) => {
                self.python_commands.answer(topic, &request).await.map(|()| reply(Default::default()))
            }
        };
        match outcome.map(|data| data.sign(&identity)) {
            Ok(data) => {
                request.face().room().await;
                let fits_a_cache = data.final_segment().is_none_or(|last| last < MAX_CACHED_SEGMENTS);
                if may_be_cached && fits_a_cache {
                    request.reply(&data)
                } else {
                    request.reply_uncached(&data)
                }
            }
            // Data that said "not here" would stay in caches, and hide a later insert.
            Err(refusal) => {
                tracing::debug!(name = %interest.name, %refusal, "turned an Interest down");
                request.nack(match refusal.status {
                    Status::StandBy | Status::TrafficOverload => NackReason::Congestion,
                    _ => NackReason::Unspecified,
                });
            }
        }
    }
}

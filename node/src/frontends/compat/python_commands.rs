//! The Python client's insert and delete. It has no certificate, so this node acts for it under its
//! own, as an ordinary client would, in the namespaces that the policy opens.

use std::collections::HashMap;
use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use hydra_client::{Client, InsertOptions};
use hydra_ndn::face::Request;
use hydra_ndn::fetch::Fetcher;
use hydra_ndn::name::WrappedName;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_ndn::{Data, Face, Interest, Name};
use hydra_protocol::trust::{Principal, When};
use hydra_protocol::{FileName, Refusal, Status};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::python_queries::File;
use crate::services::Services;
use crate::services::credentials::Credentials;
use crate::services::queries::Queries;
use crate::services::settings::Settings;

const MAX_COMMANDS: usize = 4;
const SEGMENTS_AT_ONCE: u64 = 64;
/// The client registers its prefixes as it sends the command, so the first Interests may come too soon.
const TRIES: usize = 5;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

hydra_ndn::tlv_struct! {
    /// Says where the command itself is to be fetched.
    struct Notification {
        7 => publisher: Name,
        128 => nonce: Bytes,
        211 => hint: Option<WrappedName>,
    }

    struct InsertCommand {
        202 => file: File,
        7 => source: Name,
    }
}

#[derive(Clone, Copy)]
pub(super) enum Topic {
    Insert,
    Delete,
}

impl Topic {
    pub fn named(word: &str) -> Option<Self> {
        match word {
            "insert" => Some(Self::Insert),
            "delete" => Some(Self::Delete),
            _ => None,
        }
    }
}

type Outcome = Shared<BoxFuture<'static, Result<(), Refusal>>>;

pub(super) struct PythonCommands {
    settings: Arc<Settings>,
    credentials: Arc<Credentials>,
    queries: Arc<Queries>,
    /// The commands under way, by the notification's name. The client repeats it until it is answered.
    running: Mutex<HashMap<Name, Outcome>>,
}

impl PythonCommands {
    pub fn new(services: &Services) -> Self {
        Self {
            settings: services.settings.clone(),
            credentials: services.credentials.clone(),
            queries: services.queries.clone(),
            running: Mutex::default(),
        }
    }

    /// Returns once the command is carried out, so that the client's acknowledgement means as much as OK.
    pub async fn answer(self: &Arc<Self>, topic: Topic, request: &Request) -> Result<(), Refusal> {
        if self.credentials.trust().policy().open.iter().all(|open| open.ended) {
            return Err(Status::Unauthorized
                .because("the policy opens no namespace to clients without a certificate"));
        }
        let name = request.interest.name.detach();
        let Notification { publisher, nonce, hint } =
            Value::decode_value(request.interest.parameters().unwrap_or_default())?;
        let hint = hint.map(|hint| hint.name);
        let next_hop = request.incoming_face_id().filter(|_| hint.is_none());
        let caller = Caller { face: request.face().clone(), next_hop, hint };
        let message = publisher.child("msg").join(&name.parent().parent()).child(nonce);
        let outcome = {
            let mut commands = self.running.lock();
            if commands.len() >= MAX_COMMANDS && !commands.contains_key(&name) {
                return Err(Status::TrafficOverload.because("too many commands are under way"));
            }
            let start = || {
                let (commands, name) = (self.clone(), name.clone());
                async move {
                    let outcome = commands.carry_out(topic, caller, message).await;
                    commands.running.lock().remove(&name);
                    // The client shows no reason, so this is the only place to find it.
                    outcome
                        .inspect_err(|cause| tracing::warn!(%cause, "a command of the Python client failed"))
                }
            };
            commands.entry(name.clone()).or_insert_with(|| start().boxed().shared()).clone()
        };
        outcome.await
    }

    async fn carry_out(&self, topic: Topic, caller: Caller, message: Name) -> Result<(), Refusal> {
        let ask = || caller.face.express_via(caller.interest(&message), caller.next_hop);
        let command =
            retried(ask).await.map_err(|cause| Status::NodeDisconnect.because(cause))?.content().clone();
        let failed = |cause| Status::UnknownError.because(cause);
        match topic {
            Topic::Insert => {
                let InsertCommand { file, source } = Value::decode_value(command)?;
                let (name, client) = self.act_for(&file.name).await?;
                let fetcher = Fetcher::new(caller.face.clone(), caller.next_hop);
                let (template, segments, left) = (caller.interest(&source), 0..file.packets, file.size);
                let upload = Upload {
                    runtime: Handle::current(),
                    fetcher,
                    template,
                    segments,
                    left,
                    ready: Bytes::new(),
                };
                client.insert_from(upload, &name, InsertOptions::default()).await.map(drop).map_err(failed)
            }
            Topic::Delete => {
                let (name, client) = self.act_for(&WrappedName::decode_value(command)?.name).await?;
                if self.queries.is_published_by_a_user(&name)? {
                    return Err(Status::Unauthorized
                        .because(format_args!("a user with a certificate published {name}")));
                }
                client.delete(&name).await.map(drop).map_err(failed)
            }
        }
    }

    /// A client that signs as this node, if the name is open.
    async fn act_for(&self, name: &Name) -> Result<(FileName, Client), Refusal> {
        let (name, trust) = (FileName::from_name(name)?, self.credentials.trust());
        let allowed = trust.may_publish(
            &Principal::Node(self.settings.config.name.clone()),
            &name,
            When::Now(UnixTime::now()),
        );
        allowed.map_err(|_| Status::Unauthorized.because(format_args!("{name} is in no open namespace")))?;
        let client = Client::connect_as(
            &self.settings.config.client_settings(),
            trust.anchor(),
            Some(self.credentials.identity()),
        )
        .await;
        Ok((name, client.map_err(|cause| Status::NodeDisconnect.because(cause))?))
    }
}

/// The way back to the Python client.
struct Caller {
    face: Face,
    next_hop: Option<u64>,
    hint: Option<Name>,
}

impl Caller {
    /// The client's names have no version, so a cache may hold those of an earlier upload.
    fn interest(&self, name: &Name) -> Interest {
        let mut interest = Interest::new(name.clone()).fresh();
        interest.forwarding_hint.extend(self.hint.clone());
        interest
    }
}

async fn retried<T, E: std::fmt::Display, F: Future<Output = Result<T, E>>>(
    ask: impl Fn() -> F,
) -> Result<T, String> {
    for _ in 1..TRIES {
        if let Ok(answer) = ask().await {
            return Ok(answer);
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
    ask().await.map_err(|cause| format!("the client does not answer ({cause}); it must wait longer, with -w"))
}

/// The client's file, pulled as it is read. Reading blocks.
struct Upload {
    runtime: Handle,
    fetcher: Fetcher,
    template: Interest,
    segments: std::ops::Range<u64>,
    /// The bytes that have been promised and not pulled.
    left: u64,
    ready: Bytes,
}

impl Read for Upload {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wrong_size = || io::Error::other("the segments do not add up to the size that the client stated");
        while self.ready.is_empty() && !self.segments.is_empty() {
            let batch = self.segments.start..self.segments.end.min(self.segments.start + SEGMENTS_AT_ONCE);
            self.segments.start = batch.end;
            let pull = || self.fetcher.segments(self.template.clone(), batch.clone());
            let mut content = Vec::new();
            for outer in self.runtime.block_on(retried(pull)).map_err(io::Error::other)? {
                content.extend_from_slice(
                    Data::decode(outer.content().clone()).map_err(io::Error::other)?.content(),
                );
            }
            self.left = self
                .left
                .checked_sub(content.len() as u64)
                .filter(|_| !content.is_empty())
                .ok_or_else(wrong_size)?;
            self.ready = content.into();
        }
        if self.ready.is_empty() && self.left > 0 {
            return Err(wrong_size());
        }
        (&mut self.ready).reader().read(buffer)
    }
}

//! Queries, which anyone may send: about files, about the nodes, and about this node's health.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use hydra_ndn::Interest;
use hydra_ndn::tlv::Value;
use hydra_protocol::names::{Service, Verb};
use hydra_protocol::policy::QueryKind;
use hydra_protocol::query::{NodeSupportList, Query, QueryAdditions, Report};
use hydra_protocol::{Extended, Namespace, Refusal, Status};
use tokio::time::timeout;

use crate::decide::doubt::Doubt;
use crate::services::Services;
use crate::services::decisions::Decisions;
use crate::services::jobs::MAX_WAIT;
use crate::services::peers::Peers;
use crate::services::proofs::Proofs;
use crate::services::queries::Queries;
use crate::services::read_leases::HeldLeases;
use crate::services::readiness::Readiness;
use crate::services::trash::Trash;
use crate::status::Reporter;

const MAX_PEERS_TRIED: usize = 4;

pub(super) struct QueryRequests {
    decisions: Arc<Decisions>,
    peers: Arc<Peers>,
    readiness: Arc<Readiness>,
    leases: Arc<HeldLeases>,
    queries: Arc<Queries>,
    trash: Arc<Trash>,
    proofs: Arc<Proofs>,
    reporter: Arc<Reporter>,
}

impl QueryRequests {
    pub fn new(services: &Services, reporter: Arc<Reporter>) -> Self {
        Self {
            decisions: services.decisions.clone(),
            peers: services.peers.clone(),
            readiness: services.readiness.clone(),
            leases: services.held_leases.clone(),
            queries: services.queries.clone(),
            trash: services.trash.clone(),
            proofs: services.proofs.clone(),
            reporter,
        }
    }

    pub async fn answer(&self, service: Service, interest: &Interest) -> Result<Bytes, Refusal> {
        // What a node is doing is of most interest while it is not ready.
        if service == Service::Status {
            let _if_it_can = self.leases.wait_for_known_writes(MAX_WAIT / 2).await;
            return self.answer_from_view(service, interest).await;
        }
        match self.wait_for_current_view().await {
            Ok(()) => self.answer_from_view(service, interest).await,
            Err(unready) if is_for_fetch(&service, interest) && self.is_last_resort().await => {
                // "No such file" could be ignorance, so only a file that was found is given out.
                self.answer_from_view(service, interest).await.map_err(|_| unready)
            }
            Err(unready) => Err(unready),
        }
    }

    /// The whole wait stays well within the lifetime of the client's Interest.
    async fn wait_for_current_view(&self) -> Result<(), Refusal> {
        let deadline = Instant::now() + MAX_WAIT;
        self.readiness.wait(MAX_WAIT).await?;
        self.leases.wait_for_writes(deadline.saturating_duration_since(Instant::now())).await?;
        // The leases may have shown that the view lacks something that cannot be read.
        self.readiness.check()
    }

    async fn answer_from_view(&self, service: Service, interest: &Interest) -> Result<Bytes, Refusal> {
        let Extended { base: query, added } = parameters_of(interest)?;
        if let Some(report) = added.report {
            return self.answer_report(report, service, &query, &added).await;
        }
        let queries = &self.queries;
        match service {
            Service::Files => {
                queries.allow(QueryKind::Files)?;
                Ok(queries.list(&Namespace::root(), &query).await?.to_value())
            }
            Service::Prefix(prefix) => {
                queries.allow(QueryKind::Prefix)?;
                Ok(queries.list(&prefix, &query).await?.to_value())
            }
            Service::File(name) => {
                queries.allow(QueryKind::File)?;
                Ok(queries.report(&name, query.version).await?.to_value())
            }
            Service::Lookup(name) => {
                Ok(queries.look_up(&name, query.version, added.knows_extents).await?.to_value())
            }
            Service::Nodes => queries.allow(QueryKind::Nodes).map(|()| self.nodes().to_value()),
            Service::Status => queries.allow(QueryKind::Nodes).map(|()| self.reporter.health().to_value()),
            _ => Err(Status::BadRequest.because("that is not a query")),
        }
    }

    async fn answer_report(
        &self,
        report: Report,
        service: Service,
        query: &Query,
        added: &QueryAdditions,
    ) -> Result<Bytes, Refusal> {
        let after_version = added.after_version.as_ref();
        match (report, service) {
            (Report::Trash, Service::Lookup(name)) => {
                Ok(self.trash.list_name(&name, after_version).await?.to_value())
            }
            (Report::Trash, Service::Prefix(prefix)) => {
                self.queries.allow(QueryKind::Prefix)?;
                Ok(self.trash.list(&prefix, after_version).await?.to_value())
            }
            (Report::Extents, Service::Lookup(name)) => {
                Ok(self.queries.extents(&name, query.version, added.from_offset.unwrap_or(0))?.to_value())
            }
            (Report::Recheck, Service::Lookup(name)) => Ok(self
                .proofs
                .recheck(&name, query.version, added.from_offset.unwrap_or(0))
                .await?
                .to_value()),
            (Report::Usage, Service::Prefix(prefix)) => {
                self.queries.allow(QueryKind::Prefix)?;
                Ok(self.queries.disk_usage(&prefix, query.after.as_ref())?.to_value())
            }
            _ => Err(Status::BadRequest.because("that query has no such report")),
        }
    }

    fn nodes(&self) -> NodeSupportList {
        let (mut list, nodes) = (NodeSupportList::default(), self.reporter.status().nodes.into_iter());
        list.nodes
            .extend(nodes.map(|node| Extended { base: node.details.info, added: node.details.support }));
        list
    }

    /// Whether the node lacks only some recent messages, as when its disk is full, and no peer answers. Like a node
    /// in a partition, it then gives out the files that it knows, since the reader has nobody better to ask.
    async fn is_last_resort(&self) -> bool {
        let doubt = self.decisions.summary().view_problem.as_ref().map(|problem| problem.doubt.clone());
        let Some(Doubt::Unreadable(_)) = doubt else { return false };
        let peers = self.peers.alive();
        let ask = |peer| {
            timeout(MAX_WAIT / 2, self.peers.ask::<()>(peer, Verb::Progress, Bytes::new(), Duration::ZERO))
        };
        let answers = join_all(peers.iter().take(MAX_PEERS_TRIED).map(ask)).await;
        !answers.iter().any(|answer| matches!(answer, Ok(Ok(()))))
    }
}

fn parameters_of(interest: &Interest) -> Result<Extended<Query, QueryAdditions>, Refusal> {
    Ok(interest.parameters().map(Value::decode_value).transpose()?.unwrap_or_default())
}

fn is_for_fetch(service: &Service, interest: &Interest) -> bool {
    matches!(service, Service::Lookup(_))
        && parameters_of(interest)
            .is_ok_and(|query| matches!(query.added.report, None | Some(Report::Extents)))
}

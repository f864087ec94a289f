//! The Python client's queries. It reads one packet, so a long listing is cut short.

use std::sync::Arc;

use bytes::Bytes;
use hydra_ndn::name::WrappedName;
use hydra_ndn::tlv::{Field, Value, Writer};
use hydra_ndn::{Interest, Name};
use hydra_protocol::policy::QueryKind;
use hydra_protocol::{FileName, Namespace, NodeName, Refusal, Status};
use hydra_transport::Network;

use super::plain::segment_len;
use crate::services::Services;
use crate::services::decisions::Decisions;
use crate::services::queries::{Listed, Queries};
use crate::status::Reporter;

pub(super) const FILE_TYPE: u32 = 202;
const MAX_CONTENT_BYTES: usize = 7800;
/// No entry takes less than 16 bytes, so this many overflow a packet.
const MAX_LISTED: usize = MAX_CONTENT_BYTES / 16 + 1;
/// The last entry of a listing that does not fit, since the client has no other way to be told.
const TRUNCATED: &str = "/LISTING-TRUNCATED/run-hydra-query-files-for-all";

hydra_ndn::tlv_struct! {
    pub(super) struct File {
        7 => pub name: Name,
        203 => pub packets: u64,
        204 => pub packet_size: u64,
        205 => pub size: u64,
    }
}

pub(super) struct PythonQueries {
    decisions: Arc<Decisions>,
    network: Arc<Network>,
    queries: Arc<Queries>,
    reporter: Arc<Reporter>,
}

impl PythonQueries {
    pub fn new(services: &Services, reporter: Arc<Reporter>) -> Self {
        let (decisions, network, queries) =
            (services.decisions.clone(), services.network.clone(), services.queries.clone());
        Self { decisions, network, queries, reporter }
    }

    /// `at` is the node that the query is for, if it names one.
    pub async fn answer(&self, at: Option<NodeName>, interest: &Interest) -> Result<Bytes, Refusal> {
        let parameters = interest.parameters().unwrap_or_default();
        if let Some(other) = at.filter(|at| *at != self.decisions.me().node) {
            return self.ask(&other, &parameters).await;
        }
        let query = WrappedName::decode_value(parameters)?.name;
        let (kind, operand) = (query.get(0), query.skip(1));
        match kind.as_ref().and_then(|kind| kind.text()) {
            Some("nodes") => self.nodes(false),
            Some("exnodes") => self.nodes(true),
            Some("files") => {
                self.queries.allow(QueryKind::Files).and_then(|()| self.list(&Namespace::root()))
            }
            Some("prefix") => {
                self.queries.allow(QueryKind::Prefix)?;
                self.list(&if operand.is_empty() {
                    Namespace::root()
                } else {
                    Namespace::from_name(&operand)?
                })
            }
            Some("file") => {
                self.queries.allow(QueryKind::File)?;
                let name = FileName::from_name(&operand)?;
                let size = self.queries.size_of(&name)?;
                Ok(size.map(|size| self.describe(&name, size).to_value()).unwrap_or_default())
            }
            _ => Err(Status::BadRequest.because("that is not a query")),
        }
    }

    fn nodes(&self, dead_too: bool) -> Result<Bytes, Refusal> {
        self.queries.allow(QueryKind::Nodes)?;
        let nodes =
            self.reporter.status().nodes.into_iter().filter(|node| node.details.info.alive || dead_too);
        let names = nodes.map(|node| node.details.info.name.to_string()).collect::<Vec<_>>().join(" ");
        match names.len() <= MAX_CONTENT_BYTES {
            true => Ok(names.into()),
            false => Err(Status::ResourceLimit.because("the nodes' names do not fit a packet")),
        }
    }

    fn list(&self, prefix: &Namespace) -> Result<Bytes, Refusal> {
        let mut out = Writer::new();
        for Listed { file, .. } in self.queries.names(prefix, None, MAX_LISTED)? {
            let file = self.describe(&file.name, file.size);
            if out.as_slice().len() + file.to_value().len() > MAX_CONTENT_BYTES {
                self.describe(&TRUNCATED.parse().expect("this is a file name"), 0).put(FILE_TYPE, &mut out);
                break;
            }
            file.put(FILE_TYPE, &mut out);
        }
        Ok(out.finish())
    }

    fn describe(&self, name: &FileName, size: u64) -> File {
        let packet_size = segment_len(self.network.names(), &name.to_name());
        File { name: name.to_name(), packets: size.div_ceil(packet_size).max(1), packet_size, size }
    }

    /// The client's name for another node is not routed, so the query is passed on under the one that is.
    async fn ask(&self, other: &NodeName, parameters: &[u8]) -> Result<Bytes, Refusal> {
        let unreachable = || Status::NodeDisconnect.because(format_args!("{other} does not answer"));
        let face = self.network.forwarder().connected().ok_or_else(unreachable)?;
        let query = Interest::new(self.network.names().node(other).child("query"))
            .fresh()
            .with_parameters(parameters);
        let data = face.express(query).await.map_err(|_| unreachable())?;
        let heard = self
            .decisions
            .lock()
            .membership()
            .get(other)
            .and_then(|member| Some(member.heard.as_ref()?.certificate.clone()));
        match heard.is_some_and(|certificate| {
            data.signature().is_ok_and(|signature| certificate.verifies(&signature))
        }) {
            true => Ok(data.content().clone()),
            false => {
                Err(Status::Unauthenticated.because(format_args!("the answer is not signed by {other}")))
            }
        }
    }
}

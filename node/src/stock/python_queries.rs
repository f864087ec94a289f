//! The Python client's queries. It reads one packet, so a long listing is cut short.

use bytes::Bytes;
use hydra_ndn::name::WrappedName;
use hydra_ndn::tlv::{Field, Value, Writer};
use hydra_ndn::{Interest, Name};
use hydra_protocol::policy::QueryKind;
use hydra_protocol::{FileName, Namespace, NodeName, Refusal, Status};

use super::plain::segment_len;
use crate::node::Node;
use crate::serve::queries::allow;
use crate::status::NodeStatus;

pub(super) const FILE_TYPE: u32 = 202;
const MAX_CONTENT_BYTES: usize = 7800;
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

pub(super) async fn answer(node: &Node, at: Option<NodeName>, interest: &Interest) -> Result<Bytes, Refusal> {
    let parameters = interest.parameters().unwrap_or_default();
    if let Some(other) = at.filter(|at| *at != node.me().node) {
        return ask(node, &other, &parameters).await;
    }
    let query = WrappedName::decode_value(parameters)?.name;
    let (kind, operand) = (query.get(0), query.skip(1));
    match kind.as_ref().and_then(|kind| kind.text()) {
        Some("nodes") => nodes(node, false),
        Some("exnodes") => nodes(node, true),
        Some("files") => allow(node, QueryKind::Files).map(|()| list(node, &Namespace::root())),
        Some("prefix") => {
            allow(node, QueryKind::Prefix)?;
            Ok(list(
                node,
                &if operand.is_empty() { Namespace::root() } else { Namespace::from_name(&operand)? },
            ))
        }
        Some("file") => {
            allow(node, QueryKind::File)?;
            let name = FileName::from_name(&operand)?;
            let size = node.core().view().versions(&name).first().map(|current| current.facts.size);
            Ok(size.map(|size| describe(node, &name, size).to_value()).unwrap_or_default())
        }
        _ => Err(Status::BadRequest.because("that is not a query")),
    }
}

fn nodes(node: &Node, dead_too: bool) -> Result<Bytes, Refusal> {
    allow(node, QueryKind::Nodes)?;
    let seats = NodeStatus::of(node).nodes.into_iter().filter(|seat| seat.details.info.alive || dead_too);
    let names = seats.map(|seat| seat.details.info.name.to_string()).collect::<Vec<_>>().join(" ");
    match names.len() <= MAX_CONTENT_BYTES {
        true => Ok(names.into()),
        false => Err(Status::ResourceLimit.because("the nodes' names do not fit a packet")),
    }
}

fn list(node: &Node, prefix: &Namespace) -> Bytes {
    let (core, mut out) = (node.core(), Writer::new());
    for (name, version) in core.view().list(prefix, None) {
        let file = describe(node, name, version.facts.size);
        if out.as_slice().len() + file.to_value().len() > MAX_CONTENT_BYTES {
            describe(node, &TRUNCATED.parse().expect("this is a file name"), 0).put(FILE_TYPE, &mut out);
            break;
        }
        file.put(FILE_TYPE, &mut out);
    }
    out.finish()
}

fn describe(node: &Node, name: &FileName, size: u64) -> File {
    let packet_size = segment_len(node.names(), &name.to_name());
    File { name: name.to_name(), packets: size.div_ceil(packet_size).max(1), packet_size, size }
}

/// The client's name for another node is not routed, so the query is passed on under the one that is.
async fn ask(node: &Node, other: &NodeName, parameters: &[u8]) -> Result<Bytes, Refusal> {
    let unreachable = || Status::NodeDisconnect.because(format_args!("{other} does not answer"));
    let face = node.network.forwarder().connected().ok_or_else(unreachable)?;
    let query = Interest::new(node.names().node(other).child("query")).fresh().with_parameters(parameters);
    let data = face.express(query).await.map_err(|_| unreachable())?;
    let heard = node
        .core()
        .membership()
        .get(other)
        .and_then(|member| Some(member.heard.as_ref()?.certificate.clone()));
    match heard
        .is_some_and(|certificate| data.signature().is_ok_and(|signature| certificate.verifies(&signature)))
    {
        true => Ok(data.content().clone()),
        false => Err(Status::Unauthenticated.because(format_args!("the answer is not signed by {other}"))),
    }
}

//! Asking the federation's nodes, by name, whether a mirror's names are really gone.
//!
//! A node of release 0.1.0 that has lost its disk answers OK with an empty listing. So the list of nodes to
//! ask comes from the signed roster, and not from any node's answer.

use std::collections::BTreeSet;
use std::pin::pin;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::names::Service;
use hydra_protocol::policy::QueryKind;
use hydra_protocol::query::{Listing, NodeList, Query};
use hydra_protocol::{FileName, Namespace, NodeName};

use crate::{Client, Error};

const NODES_AT_ONCE: usize = 16;
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);

/// Why the removal of the names is not confirmed.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unconfirmed {
    #[error("{node} still lists {name}")]
    StillListed { node: NodeName, name: FileName },
    #[error("the federation has no second node to confirm that")]
    NoOtherNode,
    #[error("only {confirmed} of the {required} nodes that are required confirm that")]
    TooFew { confirmed: usize, required: usize },
    #[error("no node that confirms that has a disk from before they were published")]
    NewDisks,
}

/// Checks that the names in `gone` have really been deleted. It succeeds if no node that answers still lists
/// one of them, and a majority of the nodes answer, and at least two do.
///
/// One of those nodes must also have had its disk since `published`, which is the time of the newest of the
/// copies. A newer disk may never have held the names.
pub(super) async fn are_gone(
    client: &Client,
    prefix: &Namespace,
    gone: &BTreeSet<FileName>,
    published: UnixTime,
) -> Result<(), Unconfirmed> {
    // A mirror that runs for a long time may have a policy from before some nodes joined. If the refresh
    // fails, the nodes will not answer either.
    let _ = client.refresh_policy().await;
    let policy = client.trust().policy().clone();
    let ask = async |node: NodeName| (first_listed(client, &node, prefix, gone).await, node);
    let mut answers = pin!(stream::iter(policy.roster.clone()).map(ask).buffer_unordered(NODES_AT_ONCE));
    let mut confirming = Vec::new();
    while let Some((answer, node)) = answers.next().await {
        match answer {
            Ok(Some(name)) => return Err(Unconfirmed::StillListed { node, name }),
            Ok(None) => confirming.push(node),
            Err(_) => {}
        }
    }
    // A node that has been drained may be switched off.
    let staying = policy.roster.iter().filter(|node| !policy.draining.contains(node)).count();
    let (confirmed, required) = (confirming.len(), (staying / 2 + 1).max(2));
    if confirmed < required {
        return Err(if staying < 2 {
            Unconfirmed::NoOtherNode
        } else {
            Unconfirmed::TooFew { confirmed, required }
        });
    }
    if policy.queries_off.contains(&QueryKind::Nodes) {
        return Ok(());
    }
    for node in &confirming {
        let known = ask_with_timeout::<NodeList>(client, node, Service::Nodes, Query::default()).await;
        let itself = known.ok().and_then(|list| list.nodes.into_iter().find(|info| info.name == *node));
        if itself.is_some_and(|info| info.incarnation <= published.secs()) {
            return Ok(());
        }
    }
    Err(Unconfirmed::NewDisks)
}

/// The first of `names` that `node` lists.
async fn first_listed(
    client: &Client,
    node: &NodeName,
    prefix: &Namespace,
    names: &BTreeSet<FileName>,
) -> Result<Option<FileName>, Error> {
    let mut after = None;
    loop {
        let query = Query { after: after.clone(), ..Query::default() };
        let Listing { files, more } =
            ask_with_timeout(client, node, Service::Prefix(prefix.clone()), query).await?;
        let last = files.last().map(|file| file.name.clone());
        let found = files.into_iter().map(|file| file.name).find(|name| names.contains(name));
        if found.is_some() || !more || last.as_ref() >= names.last() {
            return Ok(found);
        }
        if last <= after {
            return Err(Error::Unreachable(format!("the listing of {node} does not go on")));
        }
        after = last;
    }
}

/// Asks one node, with a strict timeout. A node that is catching up answers "wait", perhaps for ever, and
/// here that counts as no answer.
async fn ask_with_timeout<T: Value>(
    client: &Client,
    node: &NodeName,
    service: Service,
    query: Query,
) -> Result<T, Error> {
    let asked = client.ask_node(Some(node.clone()), service, query, REPLY_TIMEOUT);
    let answer = tokio::time::timeout(REPLY_TIMEOUT, asked).await;
    answer.unwrap_or_else(|_| Err(Error::Unreachable(format!("{node} does not answer in time"))))
}

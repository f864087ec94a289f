//! A proxy in front of a node's forwarder. It answers some requests itself, and signs with the nodes' own keys.
//!
//! With it a case can lose one particular reply, or imitate a node of release 0.1.0.

use std::sync::Arc;

use hydra_ndn::face::{ExpressError, Request, Stream};
use hydra_ndn::{Face, FaceUri, Interest};
use hydra_protocol::Names;
use hydra_protocol::identity::Identity;
use hydra_protocol::names::{AddedVerb, Service};
use hydra_protocol::reply::Reply;
use hydra_protocol::signed::Signed;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::{Federation, block_on};

/// A client's request, on its way to a node.
pub struct Asked {
    /// The node that the request names, or the nearest node if it names none.
    pub node: String,
    pub service: Service,
    pub interest: Interest,
    forwarder: Face,
}

impl Asked {
    /// What the real node replies to `interest`, unless it is silent.
    pub fn real_reply(&self, interest: Interest) -> Option<Reply> {
        let data = block_on(self.forwarder.express(interest)).ok()?;
        Some(Signed::<Reply>::from_data(data).unwrap().body().clone())
    }
}

/// What the client gets.
pub enum Outcome {
    Real,
    Silence,
    Reply(Reply),
}

pub struct StandIn {
    /// What a client connects to.
    pub face: String,
    _accepting: AbortOnDropHandle<()>,
}

type Decide = Box<dyn Fn(&Asked) -> Outcome + Send + Sync>;

struct Script {
    names: Names,
    /// The nearest node is the first.
    nodes: Vec<(String, Identity)>,
    decide: Decide,
    /// The real node gets these commands, and the client does not get its replies.
    loses_replies_to: Option<AddedVerb>,
}

impl Federation {
    /// Starts a proxy in front of the first node's forwarder. `decide` chooses each reply, and may block.
    pub fn stand_in(&self, decide: impl Fn(&Asked) -> Outcome + Send + Sync + 'static) -> StandIn {
        self.start_stand_in(Box::new(decide), None)
    }

    /// Starts a proxy that passes everything on, except the replies to `verb`.
    pub fn stand_in_that_loses_replies_to(&self, verb: AddedVerb) -> StandIn {
        self.start_stand_in(Box::new(|_| Outcome::Real), Some(verb))
    }

    fn start_stand_in(&self, decide: Decide, loses_replies_to: Option<AddedVerb>) -> StandIn {
        let (nodes, names) = (self.nodes(), self.settings().prefix);
        let forwarder: FaceUri = nodes[0].face.parse().unwrap();
        let nodes = nodes.iter().map(|node| (node.name.clone(), node.identity())).collect();
        let script = Arc::new(Script { names, nodes, decide, loses_replies_to });
        block_on(async {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let face = FaceUri::from(listener.local_addr().unwrap()).to_string();
            let accepting = tokio::spawn(async move {
                while let Ok((socket, _)) = listener.accept().await {
                    let (client, mut requests) = Face::new(Stream::tcp(socket));
                    let (script, (forwarder, _)) = (script.clone(), Face::connect(&forwarder).await.unwrap());
                    tokio::spawn(async move {
                        let _open = client;
                        while let Some(request) = requests.recv().await {
                            let (script, forwarder) = (script.clone(), forwarder.clone());
                            tokio::task::spawn_blocking(move || script.answer(request, forwarder));
                        }
                    });
                }
            });
            StandIn { face, _accepting: AbortOnDropHandle::new(accepting) }
        })
    }
}

impl Script {
    fn answer(&self, request: Request, forwarder: Face) {
        let interest = request.interest.clone();
        if self.loses_replies_to.is_some()
            && self.names.parse_added_verb(None, &interest.name) == self.loses_replies_to
        {
            return drop(block_on(forwarder.express(interest)));
        }
        let addressed = self.nodes.iter().find_map(|(node, identity)| {
            let service = self.names.parse(Some(&node.parse().unwrap()), &interest.name)?.ok()?;
            let (node, interest, forwarder) = (node.clone(), interest.clone(), forwarder.clone());
            Some((Asked { node, service, interest, forwarder }, identity))
        });
        match addressed.map(|(asked, identity)| ((self.decide)(&asked), identity)) {
            Some((Outcome::Silence, _)) => {}
            Some((Outcome::Reply(reply), identity)) => {
                request.reply(Signed::new(interest.name, reply, identity).data());
            }
            Some((Outcome::Real, _)) | None => match block_on(forwarder.express(interest)) {
                Ok(data) => request.reply(&data),
                Err(ExpressError::Nack(reason)) => request.nack(reason),
                Err(_) => {}
            },
        }
    }
}

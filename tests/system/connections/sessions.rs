//! Sessions between nodes. The case takes the part of one node, with that node's own key.

use bytes::Bytes;
use hydra_client::Client;
use hydra_ndn::time::UnixTime;
use hydra_ndn::{Interest, Name};
use hydra_protocol::identity::Identity;
use hydra_protocol::names::{AddedVerb, AnyVerb, Verb};
use hydra_protocol::reply::Reply;
use hydra_protocol::session::{Handshake, SessionKey};
use hydra_protocol::signed::{self, Signed};
use hydra_protocol::{Refusal, Status};
use hydra_transport::CallError;
use rustix::process::Signal;

use crate::rig::*;

const IN_SESSION: &str = "hydra_session_requests_total";

pub fn register(suite: &mut Suite) {
    suite.once(&[], session_is_only_for_members_and_ends_with_a_revocation);
    suite.once(&[], nodes_open_a_new_session_after_a_restart);
}

struct Asker {
    client: Client,
    /// The prefix of the node that is asked.
    node: Name,
}

impl Asker {
    fn open_session(&self, identity: &Identity) -> Result<SessionKey, CallError> {
        let (handshake, offer) = Handshake::begin();
        let name = AnyVerb::from(AddedVerb::Session).name_under(&self.node);
        let request = || signed::command(name.clone(), &offer, identity, UnixTime::now());
        let accepted =
            block_on(self.client.network().call(&self.client.trust(), None, Default::default(), request))?;
        Ok(handshake.finish(&accepted.body).unwrap())
    }

    fn request(&self, session: &SessionKey, verb: Verb, counter: u64) -> Interest {
        session.request(AnyVerb::from(verb).name_under(&self.node), counter, Bytes::new())
    }

    /// Returns the status of a reply in the session, or else the signed refusal.
    fn send(&self, session: &SessionKey, request: Interest) -> Result<Status, Refusal> {
        let face = block_on(self.client.network().forwarder().face()).unwrap();
        let data = block_on(face.express(request.clone())).unwrap();
        session.open_reply(&request.name, &data).map(|reply| reply.status).ok_or_else(|| {
            let reply = Signed::<Reply>::from_data(data).unwrap().body().clone();
            reply.status.because(reply.reason.unwrap())
        })
    }
}

fn session_is_only_for_members_and_ends_with_a_revocation() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let (nodes, client) = (federation.nodes(), federation.client());
    let asker = Asker { node: client.trust().names().node(&nodes[0].name.parse().unwrap()), client };
    let as_user = asker.open_session(&asker.client.identity().unwrap());
    assert!(matches!(as_user, Err(CallError::Refused(refusal)) if refusal.reason.contains("is not a node")));

    let session = asker.open_session(&nodes[2].identity()).unwrap();
    let request = asker.request(&session, Verb::Progress, 1);
    assert_eq!(asker.send(&session, request.clone()), Ok(Status::Ok));
    assert_eq!(asker.send(&session, request).unwrap_err().reason, "the request is a replay");
    // A user's command needs the user's signature.
    assert_eq!(asker.send(&session, asker.request(&session, Verb::Delete, 2)), Ok(Status::BadRequest));

    federation.kill(&nodes[2].name);
    federation.hydra(&["admin", "remove-node", &nodes[2].name]).succeeds();
    let mut counters = 3..;
    wait_for("the session to end", || {
        let answer = asker.send(&session, asker.request(&session, Verb::Progress, counters.next().unwrap()));
        answer.is_err_and(|refusal| refusal.reason.contains("is revoked"))
    });
}

fn nodes_open_a_new_session_after_a_restart() {
    let federation = Federation::start(Setup::DEFAULT, 2);
    let (restarted, mut names) = (federation.nodes().remove(1), (0..).map(|number| format!("/lab/{number}")));
    // Both nodes must store each file, so a request that was lost with a session would fail the insert.
    let mut insert_until_in_session = || {
        wait_for("a request in a session", || {
            federation.insert_command(&names.next().unwrap(), b"x").args(["--copies", "2"]).succeeds();
            restarted.metric(IN_SESSION) > 0
        });
    };
    insert_until_in_session();
    federation.end_node(&restarted.name, Signal::KILL);
    federation.up();
    insert_until_in_session();
}

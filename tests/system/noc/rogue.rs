//! A member node that lies, played by the test with a certificate of the test's own federation.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use hydra_ndn::face::{Request, Requests, Stream};
use hydra_ndn::mgmt::{Controller, Route};
use hydra_ndn::packet::NackReason;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::{Bytes, Value};
use hydra_ndn::{Face, FaceUri, Interest, fetch};
use hydra_protocol::command::Deletion;
use hydra_protocol::group::{GroupMessage, Holder, Insertion, Record, Standing};
use hydra_protocol::heartbeat::Heartbeat;
use hydra_protocol::identity::Identity;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::names::{Service, Verb};
use hydra_protocol::peer::LogPage;
use hydra_protocol::query::{Contact, FileReport};
use hydra_protocol::reply::Reply;
use hydra_protocol::signed::{self, Signed};
use hydra_protocol::trust::Trust;
use hydra_protocol::{NodeName, Status, bootstrap};

use super::assert_refused;
use crate::rig::*;

pub const NAME: &str = "rogue.local";

pub fn register(suite: &mut Suite) {
    suite.once(&[], member_cannot_invent_or_alter_an_insert_or_a_delete);
    suite.once(&[], heartbeat_counts_only_from_a_member_in_its_own_name);
    suite.once(&[], holder_cannot_alter_a_manifest_or_a_chunk);
    suite.once(&[], revocation_is_on_every_node_within_two_heartbeats);
}

#[derive(Default)]
pub struct Script {
    /// Its log, which is one message long.
    pub message: Option<Signed<GroupMessage>>,
    /// The version and the packet of a policy that it offers in place of the real one.
    pub policy: Option<(u64, Bytes)>,
    report: Option<FileReport>,
    /// Who sent each heartbeat, and with which policy version.
    heard: Vec<(NodeName, u64)>,
}

#[derive(Clone)]
pub struct Rogue {
    pub trust: Trust,
    pub identity: Identity,
    pub script: Arc<Mutex<Script>>,
}

fn certified(anchor: &Identity, trust: &Trust, node: &str) -> Identity {
    anchor.issue(&trust.names().node(&node.parse().unwrap()), UnixTime::now(), Duration::from_secs(3600))
}

impl Rogue {
    pub fn new(federation: &Federation) -> Self {
        let trust = federation.client().trust();
        Self { identity: certified(&federation.anchor(), &trust, NAME), trust, script: Arc::default() }
    }

    fn heartbeat(&self) -> Heartbeat {
        let script = self.script.lock().unwrap();
        let policy_version = script.policy.as_ref().map_or(0, |(version, _)| *version);
        Heartbeat {
            incarnation: 1,
            sequence: script.message.is_some().into(),
            policy_version,
            ..Heartbeat::default()
        }
    }

    fn greeting(&self, node: &Node, signer: &Identity) -> Interest {
        let name = self.trust.names().service_at(&node.name.parse().unwrap(), &Verb::Heartbeat.into());
        signed::command(name, &self.heartbeat(), signer, UnixTime::now())
    }

    /// Registers a route at the forwarder of `node`, so that the rogue receives whatever is meant for the node called
    /// `name`.
    fn answer_for(&self, name: &str, node: &Node) {
        let (rogue, name): (_, NodeName) = (self.clone(), name.parse().unwrap());
        block_on(async {
            let (face, requests) = Face::connect(&FaceUri::Unix(node.socket.clone().into())).await.unwrap();
            let route = Route { prefix: self.trust.names().node(&name), face_id: None, cost: 0 };
            Controller::new(face.clone()).register(&route).await.unwrap();
            tokio::spawn(rogue.serve(name, (face, requests)));
        });
    }

    pub fn join(&self, federation: &Federation, node: &Node) {
        self.answer_for(NAME, node);
        federation.verdict(node, self.greeting(node, &self.identity)).unwrap();
        wait_for("the rogue to be a member", || node.sees_alive(NAME));
    }

    async fn serve(self, name: NodeName, (_face, mut requests): (Face, Requests)) {
        while let Some(request) = requests.recv().await {
            self.answer(&name, request);
        }
    }

    fn answer(&self, name: &NodeName, request: Request) {
        let (names, asked, heartbeat) = (self.trust.names(), request.interest.clone(), self.heartbeat());
        let mut script = self.script.lock().unwrap();
        let body = match names.parse(Some(name), &asked.name) {
            Some(Ok(Service::Verb(Verb::Heartbeat))) => {
                let command = self.trust.command(&asked, UnixTime::now()).unwrap();
                let theirs = Heartbeat::decode_value(command.arguments.clone()).unwrap();
                script.heard.push((command.node().unwrap().clone(), theirs.policy_version));
                heartbeat.to_value()
            }
            Some(Ok(Service::Verb(Verb::Log))) => {
                LogPage { messages: script.message.iter().cloned().collect(), compacted: false }.to_value()
            }
            Some(Ok(Service::Policy)) if let Some((version, packet)) = &script.policy => {
                let segment =
                    fetch::serve_latest(&asked, &names.service_at(name, &Service::Policy), *version, packet);
                let Some(segment) = segment else { return };
                return request.reply(segment.unsigned());
            }
            Some(Ok(Service::Lookup(_))) => script.report.as_ref().unwrap().to_value(),
            Some(Ok(Service::Chunk(_))) => {
                let Some(report) = &script.report else { return request.nack(NackReason::Unspecified) };
                let len = report.manifest.body().root.len as usize;
                return request.reply(fetch::segment(&asked.name, &vec![0; len].into()).unwrap().unsigned());
            }
            _ => match bootstrap::answer(&self.trust, names.prefix(), &asked, |_| None) {
                Some(policy) => return request.reply(policy),
                None => return,
            },
        };
        let reply = Reply { status: Status::Ok, reason: None, body: Some(body), body_chunk: None };
        request.reply(Signed::new(asked.name, reply, &self.identity).data());
    }
}

impl Federation {
    pub fn report(&self, file: &str) -> FileReport {
        let client = self.client();
        let (trust, face) = (client.trust(), block_on(client.network().forwarder().face()).unwrap());
        let lookup = Interest::new(trust.names().service(&Service::Lookup(file.parse().unwrap()))).fresh();
        block_on(client.network().exchange(&trust, &face, None, lookup)).unwrap().body
    }
}

/// The manifest with one bit of the file's digest changed, and the publisher's signature kept.
fn altered(manifest: &Signed<Manifest>) -> Signed<Manifest> {
    let mut wire = manifest.data().wire().to_vec();
    let at = wire.windows(32).position(|window| window == manifest.body().sha256.0).unwrap();
    wire[at] ^= 1;
    Signed::decode(Bytes::from(wire)).unwrap()
}

fn member_cannot_invent_or_alter_an_insert_or_a_delete() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.enrol("alice", "/lab");
    federation.enrol("bob", "/lab");
    federation.insert_by("alice", "/lab/a").succeeds();
    let (rogue, node, genuine) =
        (Rogue::new(&federation), federation.node("node1.local"), federation.report("/lab/a").manifest);
    let (names, me, bob) = (rogue.trust.names(), &rogue.identity, federation.identity_of("bob"));
    rogue.join(&federation, &node);

    let insert = |manifest| Record::Insert(Insertion { manifest, placed: Vec::new() });
    let invented =
        Manifest { name: "/lab/b".parse().unwrap(), created: UnixTime::now(), ..genuine.body().clone() };
    let delete = |signer, as_admin| {
        let (name, versions) = (genuine.key().name, vec![genuine.key().id]);
        Record::Delete(Deletion { name, versions, created: UnixTime::now(), as_admin }.sign(names, signer))
    };
    let tell = |record, signer: &Identity| {
        let (author, records) = (
            Holder { node: NAME.parse().unwrap(), incarnation: 1 },
            vec![record, Record::Leave(Standing::Leaving)],
        );
        let message = GroupMessage { author, sequence: 1, policy_version: 1, records };
        rogue.script.lock().unwrap().message = Some(message.sign(names, signer));
    };
    let outsider = certified(&Identity::new_anchor(names, UnixTime::now()), &rogue.trust, NAME);
    let accomplice = certified(&federation.anchor(), &rogue.trust, "accomplice.local");
    let cases = [
        (
            Record::Release(genuine.key()),
            &outsider,
            "is not certified by this federation's anchor (UNAUTHENTICATED)",
        ),
        (
            Record::Release(genuine.key()),
            &accomplice,
            "node accomplice.local signed for rogue.local (UNAUTHORIZED)",
        ),
        (insert(invented.sign(names, me)), me, "node rogue.local has been granted no namespace"),
        (insert(altered(&genuine)), me, "the signature is wrong (UNAUTHENTICATED)"),
        (delete(&accomplice, true), me, "node accomplice.local has been granted no namespace"),
        (delete(&bob, true), me, "bob@example.edu is not an admin (UNAUTHORIZED)"),
    ];
    let has_accepted = || {
        node.status()["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .any(|n| n["name"] == NAME && n["state"] == "Leaving")
    };
    for (record, signer, refusal) in cases {
        tell(record, signer);
        node.wait_for_log(refusal);
        assert!(!has_accepted(), "{refusal}");
    }
    // This message is valid. Its delete removes only the versions that Bob published, and there are none.
    tell(delete(&bob, false), me);
    wait_for("a sound message to be accepted", has_accepted);
    assert_eq!(federation.listed(&["files"]), ["/lab/a"]);
    assert_eq!(federation.report("/lab/a").versions.len(), 1);
    federation.assert_holds("/lab/a", b"/lab/a");
}

fn heartbeat_counts_only_from_a_member_in_its_own_name() {
    let federation = Federation::start(Setup::DEFAULT, 2);
    let (rogue, node) = (Rogue::new(&federation), federation.node("node1.local"));
    let outsider = certified(&Identity::new_anchor(rogue.trust.names(), UnixTime::now()), &rogue.trust, NAME);
    rogue.answer_for(NAME, &node);
    assert_refused(federation.verdict(&node, rogue.greeting(&node, &outsider)), "anchor (UNAUTHENTICATED)");
    let user = federation.client().identity().unwrap();
    assert_refused(federation.verdict(&node, rogue.greeting(&node, &user)), "is not a node (UNAUTHORIZED)");
    assert!(!node.sees_alive(NAME));

    federation.kill("node2.local");
    rogue.answer_for("node2.local", &node);
    node.wait_for_log("a heartbeat was answered by the wrong key");
    wait_for("the dead node to be seen dead", || !node.sees_alive("node2.local"));
}

fn holder_cannot_alter_a_manifest_or_a_chunk() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    federation.insert_command("/lab/a", b"genuine").succeeds();
    let (rogue, holders) =
        (Rogue::new(&federation), vec![Contact { name: NAME.parse().unwrap(), direct: None }]);
    let report = FileReport { holders, ..federation.report("/lab/a") };
    let face = block_on(async {
        let (listener, rogue) = (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), rogue.clone());
        let face = FaceUri::from(listener.local_addr().unwrap()).to_string();
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                tokio::spawn(rogue.clone().serve(NAME.parse().unwrap(), Face::new(Stream::tcp(socket))));
            }
        });
        face
    });
    let resigned = report.manifest.body().clone().sign(rogue.trust.names(), &rogue.identity);
    for (manifest, refusal) in [
        (altered(&report.manifest), "cannot be trusted: the signature is wrong"),
        (resigned, "cannot be trusted"),
        (report.manifest.clone(), "it sent bytes that do not match the manifest"),
    ] {
        rogue.script.lock().unwrap().report = Some(FileReport { manifest, ..report.clone() });
        federation.hydra(&["fetch", "/lab/a", "out", "--face", &face]).fails_with(refusal);
        assert!(!federation.path("out").exists());
    }
}

/// The test measures time in the nodes' own heartbeats, each of which states its sender's policy version.
fn revocation_is_on_every_node_within_two_heartbeats() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.enrol("alice", "/lab");
    let (rogue, nodes) = (Rogue::new(&federation), federation.nodes());
    nodes.iter().for_each(|node| rogue.join(&federation, node));
    // This is much longer than a busy disk takes to save the policy.
    federation.declare("heartbeat: 4s");
    let key = federation.identity_of("alice").certificate().key_name().to_string();
    let version =
        federation.hydra(&["admin", "revoke", &key, "--json"]).json()["policy_version"].as_u64().unwrap();
    rogue.script.lock().unwrap().heard.clear();

    for node in &nodes {
        let versions = || {
            let heard = rogue.script.lock().unwrap().heard.clone();
            heard
                .into_iter()
                .filter(|(from, _)| from.as_str() == node.name)
                .map(|(_, stated)| stated)
                .collect::<Vec<_>>()
        };
        wait_for("three heartbeats", || versions().len() >= 3);
        // The third is the first that is sure to be sent two whole periods after the order.
        assert_eq!(versions()[2], version, "{}", node.name);
        federation.insert_by("alice", "/lab/a").args(["--face", &node.face]).fails_with("is revoked");
    }
}

//! The NOC and the trust model, with real processes.

mod certificates;
mod departures;
mod enrolment;
mod interop;
mod outage;
mod pod;
mod recovery;
mod rights;
pub mod rogue;

use std::fs;
use std::process::Command;

use hydra_client::{Client, Settings};
use hydra_ndn::{Face, Interest};
use hydra_protocol::Refusal;
use hydra_protocol::identity::Identity;
use hydra_transport::CallError;
use rustix::process::Signal;
use serde_json::Value;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    enrolment::register(suite);
    rights::register(suite);
    rogue::register(suite);
    certificates::register(suite);
    outage::register(suite);
    recovery::register(suite);
    departures::register(suite);
    interop::register(suite);
}

impl Federation {
    fn noc(&self) -> Value {
        self.hydra(&["local", "status", "--json"]).json()["noc"].take()
    }

    pub fn kill_noc(&self) {
        signal(self.noc()["pid"].as_u64().unwrap() as u32, Signal::KILL);
        wait_for("the NOC to end", || self.noc()["pid"].is_null());
    }

    /// Restarts the NOC with one section of its configuration replaced.
    fn configure_noc(&self, section: &str, yaml: &str) {
        let path = self.dir().join("noc/noc.yaml");
        let mut config: serde_yaml::Mapping = serde_yaml::from_slice(&fs::read(&path).unwrap()).unwrap();
        config.insert(section.into(), serde_yaml::from_str(yaml).unwrap());
        fs::write(path, serde_yaml::to_string(&config).unwrap()).unwrap();
        self.kill_noc();
        self.up();
    }

    /// Runs a `hydra admin` command, waits until every running node has the new policy, and returns what the command
    /// printed.
    #[track_caller]
    pub fn admin(&self, order: &[&str]) -> Vec<u8> {
        let printed = self.hydra(&["admin"]).args(order).succeeds();
        self.wait_for_policy();
        printed
    }

    /// Invites and enrols `<user>@example.edu`, whose settings are then `<user>/client.yaml`.
    pub fn enrol(&self, user: &str, namespace: &str) {
        let invitation = self.admin(&["invite", &format!("{user}@example.edu"), namespace, "--code"]);
        fs::write(self.path("invitation"), invitation).unwrap();
        self.by(user, &["enroll", "invitation"]).succeeds();
    }

    pub fn by(&self, user: &str, arguments: &[&str]) -> Command {
        let mut command = self.hydra(arguments);
        command.env("HYDRA_CONFIG", format!("{user}/client.yaml"));
        command
    }

    /// The command with which `user` inserts a file whose content is its name.
    pub fn insert_by(&self, user: &str, name: &str) -> Command {
        let mut command = self.insert_command(name, name.as_bytes());
        command.args(["--wait", "all"]).env("HYDRA_CONFIG", format!("{user}/client.yaml"));
        command
    }

    fn identity_of(&self, user: &str) -> Identity {
        Identity::load(&self.path(user).join("identity")).unwrap()
    }

    /// A client that signs as `identity` and never renews it.
    fn client_as(&self, identity: &Identity) -> Client {
        let settings: Settings = self.settings();
        block_on(Client::connect_as(&settings, self.anchor().certificate(), Some(identity.clone()))).unwrap()
    }

    /// Sends one Interest to a node's forwarder, and returns whether the node accepted or refused it.
    pub fn verdict(&self, node: &Node, interest: Interest) -> Result<(), Refusal> {
        let (client, (face, _)) =
            (self.client(), block_on(Face::connect(&node.face.parse().unwrap())).unwrap());
        match block_on(client.network().exchange::<()>(&client.trust(), &face, None, interest)) {
            Ok(_) => Ok(()),
            Err(CallError::Refused(refusal)) => Err(refusal),
            Err(other) => panic!("{other}"),
        }
    }
}

#[track_caller]
fn assert_refused(verdict: Result<(), Refusal>, words: &str) {
    let refusal = verdict.expect_err(words).to_string();
    assert!(refusal.contains(words), "{words:?} is not in: {refusal}");
}

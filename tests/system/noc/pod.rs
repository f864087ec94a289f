//! A NOC that is laid out as in a pod: its anchor is elsewhere behind links, and it is given no faces.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};

use crate::rig::*;

pub struct Pod<'a> {
    federation: &'a Federation,
    http: SocketAddr,
    process: Option<Running>,
}

impl<'a> Pod<'a> {
    /// Ends the federation's own NOC, and lays out an empty volume for one at the same address.
    pub fn in_place_of_the_noc(federation: &'a Federation) -> Self {
        federation.kill_noc();
        let pod = Self { federation, http: free_address(), process: None };
        fs::create_dir_all(pod.path("secret")).unwrap();
        symlink(federation.dir().join("anchor"), pod.path("secret/..data")).unwrap();
        for file in ["key.pem", "cert"] {
            symlink(format!("..data/{file}"), pod.path("secret").join(file)).unwrap();
        }
        let own: Value =
            serde_yaml::from_slice(&fs::read(federation.dir().join("noc/noc.yaml")).unwrap()).unwrap();
        let config = json!({
            "prefix": own["prefix"],
            "dir": "data",
            "anchor": "secret",
            "listen": {"face": own["listen"]["face"], "http": pod.http},
            "declared": federation.dir().join("noc/policy.yaml"),
        });
        fs::write(pod.path("noc.yaml"), config.to_string()).unwrap();
        fs::create_dir_all(pod.path("data/lost+found")).unwrap();
        pod
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.federation.path("pod").join(name)
    }

    /// `hydra noc` with these arguments and the pod's configuration.
    pub fn noc(&self, arguments: &[&str]) -> Command {
        self.federation.hydra(&[&["noc", "--config", "pod/noc.yaml"], arguments].concat())
    }

    /// Starts the NOC, in place of any that runs, and waits until it answers.
    pub fn start(&mut self, peers: &str) {
        self.process = None;
        let log = fs::File::create(self.path("log")).unwrap();
        let mut noc = self.noc(&[]);
        noc.env("HYDRA_NOC_PEERS", peers).env("HYDRA_HOLD_FILE", self.path("hold")).stderr(log);
        self.process = Some(Running(noc.spawn().unwrap()));
        wait_for("the NOC to answer", || !self.status().is_null());
    }

    pub fn lose_volume(&mut self) {
        self.process = None;
        fs::remove_dir_all(self.path("data")).unwrap();
        fs::create_dir_all(self.path("data/lost+found")).unwrap();
    }

    pub fn hold(&self) {
        fs::write(self.path("hold"), "").unwrap();
        wait_for("the hold", || self.status()["held"] == true);
    }

    pub fn release(&self) {
        fs::remove_file(self.path("hold")).unwrap();
        wait_for("the NOC to run again", || self.status()["policyVersion"].is_u64());
    }

    /// Its `/status`, or null while nothing answers.
    pub fn status(&self) -> Value {
        http_get(self.http, "/status")
            .and_then(|(_, body)| serde_json::from_str(&body).ok())
            .unwrap_or_default()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }
}

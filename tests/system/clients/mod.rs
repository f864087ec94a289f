//! Access to files and to the federation's state with software other than `hydra`, and from distant networks.

mod dashboard;
mod doctor;
pub mod far_away;
mod http;
mod http_tools;
mod inside_trees;
mod plain_view;
mod python_client;
mod websocket;

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    http::register(suite);
    http_tools::register(suite);
    inside_trees::register(suite);
    dashboard::register(suite);
    plain_view::register(suite);
    python_client::register(suite);
    far_away::register(suite);
    doctor::register(suite);
    websocket::register(suite);
}

pub struct Response {
    pub code: u16,
    /// The names are in lower case, and the values of a repeated header are joined.
    pub headers: HashMap<String, String>,
    pub body: Vec<u8>,
}

impl Response {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }
}

impl Node {
    /// Sends a request such as `GET /files/a`, and reads until the node closes the connection.
    pub fn request(&self, line: &str, headers: &[&str]) -> Response {
        let mut stream = TcpStream::connect(self.http.strip_prefix("http://").unwrap()).unwrap();
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        stream.write_all(format!("{line} HTTP/1.0\r\n{headers}\r\n").as_bytes()).unwrap();
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).unwrap();
        let body = bytes.split_off(bytes.windows(4).position(|window| window == b"\r\n\r\n").unwrap() + 4);
        let head = String::from_utf8(bytes).unwrap();
        let mut headers = HashMap::<_, String>::new();
        for (name, value) in head.lines().filter_map(|line| line.split_once(": ")) {
            headers
                .entry(name.to_lowercase())
                .and_modify(|all| *all += &format!(", {value}"))
                .or_insert(value.into());
        }
        Response { code: head[9..12].parse().unwrap(), headers, body }
    }

    #[track_caller]
    pub fn api(&self, path: &str) -> Value {
        let (code, body) = self.get(&format!("/api/v1/{path}")).unwrap();
        assert_eq!(code, 200, "{path}: {body}");
        serde_json::from_str(&body).unwrap()
    }
}

impl Federation {
    /// Inserts a file, and returns a node that holds it and one that does not, once both know of it.
    fn insert_and_pick_nodes(&self, name: &str, bytes: &[u8]) -> [Node; 2] {
        let holders = self.insert(name, bytes);
        let nodes = self.nodes();
        let both = [true, false]
            .map(|holds| nodes.iter().find(|node| holders.contains(&node.name) == holds).unwrap().clone());
        both.iter().for_each(|node| self.wait_until_known(node, name));
        both
    }

    /// Waits until `node` knows the version that the first node finds current, with all of its holders.
    fn wait_until_known(&self, node: &Node, name: &str) {
        let query = || self.hydra(&["query", "file", name, "--json"]);
        wait_for("the node to hear of the file", || {
            query().args(["--face", &node.face]).finish().stdout == query().succeeds()
        });
    }
}

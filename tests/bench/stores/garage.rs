//! Garage as four nodes that keep three copies, with syncing on and compression off.

use std::fs;
use std::net::{SocketAddr, TcpStream};

use super::s3::{BUCKET, Credentials, REGION, Service, isolated_command, random_hex};
use crate::rig::{Run, Running, free_address, wait_for};

const NODES: usize = 4;

pub fn start() -> Service {
    let (folder, credentials) = (tempfile::tempdir().unwrap(), Credentials::random());
    let addresses: Vec<_> = std::iter::repeat_with(free_address).take(2 * NODES).collect();
    let rpc_secret = random_hex::<32>();
    let (s3_addresses, rpc_addresses) = addresses.split_at(NODES);
    let garage = |node: usize, arguments: &str| {
        let mut command = isolated_command("garage", &folder);
        command.env("RUST_LOG", "error").args(["--config", &format!("node{node}.toml")]);
        command.args(arguments.split(' '));
        command
    };
    let start_node = |node: usize| {
        let config = config(node, s3_addresses[node], rpc_addresses[node], &rpc_secret);
        fs::write(folder.path().join(format!("node{node}.toml")), config).unwrap();
        Running(garage(node, "server").spawn().unwrap())
    };
    let servers = (0..NODES).map(start_node).collect();
    wait_for("Garage to listen", || s3_addresses.iter().all(|address| TcpStream::connect(address).is_ok()));

    for node in 0..NODES {
        wait_for("a Garage node to answer", || garage(node, "status").finish().status.success());
        let contact = String::from_utf8(garage(node, "node id --quiet").succeeds()).unwrap();
        for earlier in 0..node {
            garage(earlier, &format!("node connect {}", contact.trim())).succeeds();
        }
        let (id, _address) = contact.split_once('@').unwrap();
        garage(0, &format!("layout assign --zone site --capacity 100G {id}")).succeeds();
    }
    garage(0, "layout apply --version 1").succeeds();
    let Credentials { key_id, secret } = &credentials;
    garage(0, &format!("key import --yes {key_id} {secret}")).succeeds();
    garage(0, &format!("bucket create {BUCKET}")).succeeds();
    garage(0, &format!("bucket allow --read --write --key {key_id} {BUCKET}")).succeeds();

    let service = Service { servers, addresses: s3_addresses.into(), credentials, _folder: folder };
    service.wait_until_put_succeeds("ready");
    service
}

/// The configuration has no section for the admin API, tracing or discovery, so those are off.
fn config(node: usize, s3_address: SocketAddr, rpc_address: SocketAddr, rpc_secret: &str) -> String {
    format!(
        "metadata_dir = 'node{node}/metadata'
        data_dir = 'node{node}/data'
        replication_factor = 3
        metadata_fsync = true
        data_fsync = true
        compression_level = 'none'
        rpc_bind_addr = '{rpc_address}'
        rpc_public_addr = '{rpc_address}'
        rpc_secret = '{rpc_secret}'

        [s3_api]
        api_bind_addr = '{s3_address}'
        s3_region = '{REGION}'"
    )
}

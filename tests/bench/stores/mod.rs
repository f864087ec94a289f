//! Hydra, MinIO and Garage behind one interface, so that the same code puts load on each of them.

mod garage;
mod minio;
mod s3;

use std::io::Cursor;

use bytes::Bytes;
use hydra_client::protocol::FileName;
use hydra_client::{Client, InsertOptions, OpenOptions};

use crate::figures::Store;
use crate::rig::{Federation, Setup};

/// A store that runs on loopback. Dropping it ends its processes and removes its data.
pub enum RunningStore {
    Hydra { client: Client, federation: Federation },
    S3(s3::Service),
}

impl RunningStore {
    /// Starts an empty store, and returns once it accepts writes.
    pub fn start(store: Store) -> Self {
        match store {
            Store::Hydra => {
                let federation = Federation::start(Setup::DEFAULT, 4);
                Self::Hydra { client: federation.client(), federation }
            }
            Store::Minio => Self::S3(minio::start()),
            Store::Garage => Self::S3(garage::start()),
        }
    }

    /// The ids of its processes. For Hydra these are the nodes and their forwarders.
    pub fn pids(&self) -> Vec<u32> {
        match self {
            Self::Hydra { federation, .. } => {
                federation.nodes().iter().flat_map(|node| [node.pid, node.forwarder_pid]).flatten().collect()
            }
            Self::S3(service) => service.servers.iter().map(|server| server.0.id()).collect(),
        }
    }

    /// Returns `count` connections. Hydra's share one client, and those for S3 are spread evenly over the servers.
    pub async fn connect(&self, count: usize) -> Vec<Connection> {
        match self {
            Self::Hydra { client, .. } => (0..count).map(|_| Connection::Hydra(client.clone())).collect(),
            Self::S3(service) => {
                let mut connections = Vec::new();
                for address in service.addresses.iter().cycle().take(count) {
                    let connection = s3::Connection::open(*address, &service.credentials).await.unwrap();
                    connections.push(Connection::S3(Box::new(connection)));
                }
                connections
            }
        }
    }
}

/// Sends one request at a time. A request that fails ends the benchmark.
pub enum Connection {
    Hydra(Client),
    S3(Box<s3::Connection>),
}

impl Connection {
    pub async fn insert(&mut self, key: &str, content: Bytes) {
        match self {
            Self::Hydra(client) => {
                let options = InsertOptions::default();
                client.insert_from(Cursor::new(content), &file_name(key), options).await.unwrap();
            }
            Self::S3(connection) => {
                connection.request("PUT", key, &content).await.unwrap().body_of(200);
            }
        }
    }

    /// Returns the object's content, or `None` if there is no such object.
    pub async fn read(&mut self, key: &str) -> Option<Bytes> {
        match self {
            Self::Hydra(client) => {
                match client.open(&(&file_name(key)).into(), &OpenOptions::default()).await {
                    Err(cause) if cause.is_not_found() => None,
                    opened => Some(opened.unwrap().read(0..u64::MAX).await.unwrap()),
                }
            }
            Self::S3(connection) => {
                let response = connection.request("GET", key, &[]).await.unwrap();
                (response.status != 404).then(|| response.body_of(200))
            }
        }
    }

    pub async fn delete(&mut self, key: &str) {
        match self {
            Self::Hydra(client) => {
                client.delete(&file_name(key)).await.unwrap();
            }
            Self::S3(connection) => {
                connection.request("DELETE", key, &[]).await.unwrap().body_of(204);
            }
        }
    }
}

fn file_name(key: &str) -> FileName {
    format!("/{}/{key}", s3::BUCKET).parse().unwrap()
}

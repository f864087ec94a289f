//! Asks a node, or the NOC, for its status.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use serde::de::DeserializeOwned;

use crate::names::HTTP_PORT;

const TIMEOUT: Duration = Duration::from_secs(4);
const MAX_REPLY_BYTES: usize = 1 << 20;

/// An HTTP client for the nodes' `/status`.
pub struct NodeStatus(Client<HttpConnector, Empty<&'static [u8]>>);

impl NodeStatus {
    /// A client that keeps no idle connections, as pods come and go and there may be thousands.
    pub fn new() -> Self {
        Self(Client::builder(TokioExecutor::new()).pool_max_idle_per_host(0).build_http())
    }

    /// The status of the process at a pod's address.
    pub async fn view<T: DeserializeOwned>(&self, address: IpAddr) -> anyhow::Result<T> {
        let request = async {
            let url = format!("http://{}/status", SocketAddr::new(address, HTTP_PORT));
            let reply = self.0.get(url.parse()?).await?;
            anyhow::ensure!(reply.status().is_success(), "it answered {}", reply.status());
            let body = Limited::new(reply.into_body(), MAX_REPLY_BYTES).collect().await;
            Ok(serde_json::from_slice(&body.map_err(anyhow::Error::from_boxed)?.to_bytes())?)
        };
        tokio::time::timeout(TIMEOUT, request).await?
    }
}

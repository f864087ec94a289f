//! Holding a node or a NOC: its process stays up, and its folder is left to the rescue commands.
//!
//! In a container the server cannot simply be stopped, because the commands run in that same container.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use hydra_protocol::folder_lock::FolderLock;
use tokio::time::sleep;

use crate::config::NodeConfig;
use crate::store::folder;
use crate::{StartError, run};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// A file that holds a server for as long as it exists.
///
/// Wait with [`Self::wait_before_node`] or [`Self::wait_before_noc`], and then run the server until
/// [`Self::requested`] returns. A server that has stopped may still have threads that use its folder, so
/// start the program again before waiting a second time.
#[derive(Clone, Debug)]
pub struct Hold {
    file: PathBuf,
}

impl Hold {
    /// The environment variable that names the file.
    pub const VARIABLE: &str = "HYDRA_HOLD_FILE";

    /// A hold by `file`. Its contents do not matter.
    pub fn new(file: PathBuf) -> Self {
        Self { file }
    }

    /// The hold that [`Self::VARIABLE`] names, if it is set.
    pub fn from_env() -> Option<Self> {
        std::env::var_os(Self::VARIABLE).filter(|file| !file.is_empty()).map(|file| Self::new(file.into()))
    }

    /// Returns once the file exists.
    pub async fn requested(&self) {
        while !self.file.exists() {
            sleep(CHECK_INTERVAL).await;
        }
    }

    /// Answers the node's probes until the file is gone and no other process has the node's folder.
    pub async fn wait_before_node(&self, config: &NodeConfig) -> Result<(), StartError> {
        let is_taken =
            || folder::lock(&config.dir).is_err_and(|cause| cause.kind() == io::ErrorKind::ResourceBusy);
        self.wait(config.listen.http, is_taken).await
    }

    /// Answers the NOC's probes until the file is gone and no other process has the NOC's folder.
    pub async fn wait_before_noc(&self, config: &hydra_noc::Config) -> Result<(), StartError> {
        self.wait(config.listen.http, || matches!(FolderLock::try_acquire(&config.dir), Ok(None))).await
    }

    async fn wait(&self, address: Option<SocketAddr>, is_taken: impl Fn() -> bool) -> Result<(), StartError> {
        let reason = || match self.file.exists() {
            true => Some("held: the folder stays closed until the hold file is removed"),
            false => is_taken().then_some("waiting for another process to finish with the folder"),
        };
        if reason().is_none() {
            return Ok(());
        }
        let released = async {
            let mut logged = None;
            while let Some(reason) = reason() {
                if logged.replace(reason) != Some(reason) {
                    tracing::warn!(file = %self.file.display(), "{reason}");
                }
                sleep(CHECK_INTERVAL).await;
            }
            tracing::info!("the hold has ended");
        };
        let Some(address) = address else {
            released.await;
            return Ok(());
        };
        let listener = run::bind("listen.http", address)?;
        tokio::select! {
            () = released => {}
            () = hydra_server::http::accept(listener, probes()) => {}
        }
        Ok(())
    }
}

fn probes() -> Router {
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/status", get(Json(serde_json::json!({"held": true}))))
        .fallback((StatusCode::SERVICE_UNAVAILABLE, "held\n"))
}

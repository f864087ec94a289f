//! Ctrl-C, SIGTERM and a closed terminal.

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// The advice for a transfer that was interrupted.
pub const RESUME: &str = "run the same command again to carry on";

/// The user stopped the command. The text says what state that left, or what to do next.
#[derive(Debug)]
pub struct Interrupted(pub String);

impl std::fmt::Display for Interrupted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "interrupted; {}", self.0)
    }
}

impl std::error::Error for Interrupted {}

/// From now on Ctrl-C and SIGTERM cancel the token in place of ending the process.
pub fn stop_token() -> Result<CancellationToken> {
    cancelled_by(&[SignalKind::interrupt(), SignalKind::terminate()])
}

/// Like [`stop_token`], but a closed terminal also cancels the token. It is for commands that must clean up.
pub fn cleanup_token() -> Result<CancellationToken> {
    cancelled_by(&[SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()])
}

/// Runs `work` unless the user stops it. In that case `work` is dropped, and `describe` then says what was kept.
pub async fn interruptible<T>(
    describe: impl FnOnce() -> String,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    stop_token()?.run_until_cancelled(work).await.ok_or_else(|| Interrupted(describe()))?
}

fn cancelled_by(kinds: &[SignalKind]) -> Result<CancellationToken> {
    let token = CancellationToken::new();
    for kind in kinds {
        let (mut arrivals, token) = (signal(*kind)?, token.clone());
        tokio::spawn(async move { arrivals.recv().await.inspect(|()| token.cancel()) });
    }
    Ok(token)
}

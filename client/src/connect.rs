//! Connecting with the identity that the settings name, and renewing its certificate in the background.

use std::path::{Path, PathBuf};
use std::time::Duration;

use hydra_ndn::time::UnixTime;
use hydra_protocol::identity::{CERTIFICATE_FILE, Identity, load_certificate, save_certificate};
use tokio::sync::oneshot;

use crate::noc::renewal_is_due;
use crate::{Client, Error, Settings};

/// How long connecting waits for a renewal that is due. It is short, so that a NOC that is down delays
/// nothing for long.
const FIRST_RENEWAL_TIMEOUT: Duration = Duration::from_secs(1);
const CHECK_INTERVAL: Duration = Duration::from_secs(5);

impl Client {
    /// Connects to the first forwarder that leads to a node, and checks the policy against the anchor.
    /// The user's certificate is renewed whenever that is due, for as long as the client lives.
    pub async fn connect(settings: &Settings) -> Result<Self, Error> {
        let identity = settings.identity.as_deref().map(Identity::load).transpose()?;
        let client = Self::connect_as(settings, &load_certificate(&settings.anchor)?, identity).await?;
        if let Some(folder) = &settings.identity {
            keep_renewed(&client, folder.clone()).await;
        }
        Ok(client)
    }
}

/// Renews the identity that is kept in `folder` whenever that is due, for as long as the client lives.
async fn keep_renewed(client: &Client, folder: PathBuf) {
    let (weak, (tried, first_try)) = (client.downgrade(), oneshot::channel::<()>());
    tokio::spawn(async move {
        let mut tried = Some(tried);
        while let Some(client) = weak() {
            if let Err(error) = renew_if_due(client, &folder).await {
                tracing::warn!(error = &error as &dyn std::error::Error, "cannot renew the certificate yet");
            }
            drop(tried.take());
            tokio::time::sleep(CHECK_INTERVAL).await;
        }
    });
    let _ = tokio::time::timeout(FIRST_RENEWAL_TIMEOUT, first_try).await;
}

async fn renew_if_due(client: Client, folder: &Path) -> Result<(), Error> {
    let current = client.identity()?;
    if renewal_is_due(&client.trust(), current.certificate(), UnixTime::now()) {
        let renewed = client.noc().await?.renew(&current).await?;
        client.set_identity(renewed.clone());
        save_certificate(&folder.join(CERTIFICATE_FILE), renewed.certificate())?;
    }
    Ok(())
}

//! Deciding when a certificate should be renewed.

use std::path::PathBuf;
use std::time::Duration;

use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::types;
use hydra_protocol::identity::{CERTIFICATE_FILE, save_certificate};
use hydra_protocol::trust::{Principal, Trust, When};
use tokio::sync::oneshot;

use crate::{Client, Error};

/// How long connecting waits for a renewal that is due. It is short, so that a NOC that is down delays
/// nothing for long.
const WAIT: Duration = Duration::from_secs(1);
const CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// The time at which a third of the certificate's lifetime has passed. Renewing then lets the NOC be down for
/// the other two thirds.
pub fn renewal_time(certificate: &Certificate) -> UnixTime {
    let validity = certificate.validity();
    // The validity is backdated to allow for slow clocks. The version in the name is the real time of issue.
    let version = certificate.name().last().and_then(|last| last.number(types::VERSION)).map(UnixTime);
    let issued = version.filter(|time| validity.contains(*time)).unwrap_or(validity.not_before);
    issued + issued.distance(validity.not_after) / 3
}

/// Whether a node's or user's certificate should be renewed now. It must still be valid, and either be past
/// its [`renewal_time`] or come from a former anchor.
pub fn renewal_is_due(trust: &Trust, certificate: &Certificate, now: UnixTime) -> bool {
    let is_member =
        matches!(trust.principal(certificate, When::Now(now)), Ok(Principal::Node(_) | Principal::User(_)));
    is_member && (now >= renewal_time(certificate) || !trust.anchor().verifies(certificate.signature()))
}

/// Renews the identity that is kept in `folder` whenever that is due, for as long as the client lives.
pub(crate) async fn keep_renewed(client: &Client, folder: PathBuf) {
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
    let _ = tokio::time::timeout(WAIT, first_try).await;
}

async fn renew_if_due(client: Client, folder: &std::path::Path) -> Result<(), Error> {
    let current = client.identity()?;
    if renewal_is_due(&client.trust(), current.certificate(), UnixTime::now()) {
        let renewed = client.noc().await?.renew(&current).await?;
        client.set_identity(renewed.clone());
        save_certificate(&folder.join(CERTIFICATE_FILE), renewed.certificate())?;
    }
    Ok(())
}

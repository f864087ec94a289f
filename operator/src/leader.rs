//! Leader election on a Lease.
//!
//! The existing election crates go on reporting leadership while the API server cannot be reached. This operator
//! deletes volumes, so it must stop before another can have taken its lease. That is why this election has a
//! deadline.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout, timeout_at};

const NAME: &str = "hydra-operator";
/// How long a standby waits for the holder to renew.
const LEASE: Duration = Duration::from_secs(20);
/// How long the leader keeps working when it cannot renew. It is shorter than `LEASE`, so two never work at once.
const DEADLINE: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_secs(3);

/// This process's part in the election.
pub struct Election {
    leases: Api<Lease>,
    identity: String,
    /// The lease's latest version, and when this process first saw it. Expiry is measured from then, so that no other
    /// machine's clock is trusted.
    seen: Option<(Option<String>, Instant)>,
    /// When the last successful renewal started.
    renewed: Instant,
}

impl Election {
    /// A candidate for the lease in the client's own namespace.
    pub fn new(client: Client, name: &str) -> Self {
        let identity = format!("{name}_{}", hex::encode(hydra_ndn::security::random::<4>()));
        Self { leases: Api::default_namespaced(client), identity, seen: None, renewed: Instant::now() }
    }

    /// Returns once this candidate holds the lease.
    pub async fn win(&mut self) {
        while timeout(DEADLINE, self.claim()).await != Ok(Some(true)) {
            sleep(RETRY).await;
        }
    }

    /// Keeps renewing the lease. Returns when it has been lost, or may have been.
    pub async fn hold(&mut self) {
        loop {
            let deadline = self.renewed + DEADLINE;
            let renew = async {
                sleep(RETRY).await;
                self.claim().await
            };
            if matches!(timeout_at(deadline, renew).await, Err(_) | Ok(Some(false))) {
                return;
            }
        }
    }

    /// Gives up the lease if it is held, so that a standby need not wait for it to expire.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = self.leases.get(NAME).await?;
            let spec = lease.spec.get_or_insert_default();
            if spec.holder_identity.take().as_ref() == Some(&self.identity) {
                self.leases.replace(NAME, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(RETRY, release).await, Ok(Ok(()))) {
            tracing::warn!("cannot give up the lease; it will expire");
        }
    }

    /// Takes or renews the lease. `None` means that the API server did not say who holds it.
    async fn claim(&mut self) -> Option<bool> {
        self.try_claim().await.inspect_err(|error| tracing::warn!("cannot claim the lease: {error}")).ok()
    }

    async fn try_claim(&mut self) -> kube::Result<bool> {
        let began = Instant::now();
        let spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: LEASE.as_secs().try_into().ok(),
            renew_time: Some(MicroTime(Timestamp::now())),
            ..LeaseSpec::default()
        });
        if let Some(lease) = self.leases.get_opt(NAME).await? {
            let version = &lease.metadata.resource_version;
            self.seen.take_if(|(seen, _)| seen != version);
            let (_, since) = self.seen.get_or_insert((version.clone(), Instant::now()));
            let holder = lease.spec.and_then(|spec| spec.holder_identity);
            if holder.is_some_and(|holder| holder != self.identity) && since.elapsed() < LEASE {
                return Ok(false);
            }
            // The metadata carries the version that was read, so of two candidates only one succeeds.
            self.leases
                .replace(NAME, &PostParams::default(), &Lease { metadata: lease.metadata, spec })
                .await?;
        } else {
            let metadata = ObjectMeta { name: Some(NAME.into()), ..ObjectMeta::default() };
            self.leases.create(&PostParams::default(), &Lease { metadata, spec }).await?;
        }
        self.renewed = began;
        Ok(true)
    }
}

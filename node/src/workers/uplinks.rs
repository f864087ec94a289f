//! Asking each uplink to route this node's prefixes back. The routes expire, so they end with the node.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use hydra_ndn::face::ExpressError;
use hydra_ndn::mgmt::{self, ControlParameters, ManagementError};
use hydra_ndn::time::UnixTime;
use hydra_ndn::{FaceUri, Interest, Name};
use hydra_protocol::identity::Identity;
use hydra_transport::Network;
use tokio::time::{sleep, timeout};

use super::worker::{Worker, WorkerStatus};
use crate::link::Link;
use crate::services::credentials::Credentials;
use crate::services::routes::own_prefixes;
use crate::services::settings::Settings;
use crate::services::uplinks::{UplinkIdentity, Uplinks};

const PERIOD: Duration = Duration::from_secs(10);
const ROUTE_LIFETIME: Duration = Duration::from_secs(60);
/// The route origin that NDN routers readvertise.
const CLIENT_ORIGIN: u64 = 65;
const UNAUTHORIZED: u64 = 403;
const SHARED_KEY_ATTEMPTS: u64 = 5;

/// The uplink's own ids for the connections over which it has taken routes, and when it last did.
type FarFaces = HashMap<u64, Instant>;

pub(super) struct RegisterAtUplinks {
    pub settings: Arc<Settings>,
    pub credentials: Arc<Credentials>,
    pub network: Arc<Network>,
    pub link: Arc<Link>,
    pub uplinks: Arc<Uplinks>,
}

impl Worker for RegisterAtUplinks {
    const NAME: &'static str = "uplinks";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        let (settings, uplinks) = (self.settings.clone(), self.uplinks.clone());
        move || match &settings.config.uplinks[..] {
            [] => WorkerStatus::idle("none is configured"),
            all => {
                let registered = all.iter().filter(|uplink| uplinks.is_registered(uplink)).count();
                WorkerStatus::idle(format!("{registered} of {} take this node's routes", all.len()))
            }
        }
    }

    async fn work(&mut self) {
        // Each uplink has a loop of its own, so a silent one delays no other.
        let each = join_all(self.settings.config.uplinks.iter().map(|uplink| self.keep_routes_at(uplink)));
        let follow_identity = async {
            loop {
                sleep(PERIOD).await;
                self.read_identity().await;
            }
        };
        tokio::join!(each, follow_identity);
    }

    async fn wait_for_work(&mut self) {
        // `work` never returns.
        std::future::pending().await
    }
}

impl RegisterAtUplinks {
    /// Reads the identity's folder, if the node has one. Its files change when a certificate is renewed.
    pub async fn read_identity(&self) {
        let folder = self
            .settings
            .options
            .uplink_identity
            .clone()
            .filter(|_| !self.settings.config.uplinks.is_empty());
        if let Some(folder) = folder
            && let Ok(read) = tokio::task::spawn_blocking(move || UplinkIdentity::load(&folder)).await
        {
            self.uplinks.set_identity(read);
        }
    }

    async fn keep_routes_at(&self, uplink: &FaceUri) {
        let (mut wiring, mut known, mut connected_at) = (self.link.wiring(), FarFaces::new(), Instant::now());
        loop {
            let now = wiring.borrow_and_update().clone();
            let faces = now.faces.get(uplink).map_or(&[][..], Vec::as_slice);
            let identity = self.uplinks.identity();
            // The router asks for the certificates at once, so the forwarder must lead to them by then.
            let serves_certificates =
                identity.iter().flat_map(|identity| identity.key_names()).all(|name| now.own.contains(&name));
            if faces.is_empty() {
                if connected_at.elapsed() >= PERIOD {
                    self.uplinks.set_outcome(uplink, Err("the node's forwarder cannot connect to it".into()));
                }
            } else if serves_certificates {
                let registrar =
                    Registrar { worker: self, identity: identity.as_ref().map(|identity| &identity.signer) };
                tokio::select! {
                    outcome = registrar.register_over(faces, &mut known) => self.uplinks.set_outcome(uplink, outcome),
                    // Commands that went into a silent face are not waited for. The next round begins at once.
                    () = self.link.face_replaced(Some(uplink)) => {}
                }
                connected_at = Instant::now();
            }
            let _ = timeout(PERIOD, wiring.changed()).await;
        }
    }
}

/// Sends one round of commands to an uplink.
struct Registrar<'a> {
    worker: &'a RegisterAtUplinks,
    /// Signs in place of the node's own key.
    identity: Option<&'a Identity>,
}

impl Registrar<'_> {
    async fn register_over(&self, faces: &[u64], known: &mut FarFaces) -> Result<(), String> {
        let RegisterAtUplinks { settings, credentials, .. } = self.worker;
        // These need routes of their own. Otherwise the uplink would use the route for the whole prefix, which may
        // lead to any node.
        let to_noc = settings
            .config
            .noc
            .iter()
            .flat_map(|_| [credentials.names().noc(), credentials.names().prefix().child("CA")]);
        let prefixes = [
            own_prefixes(&settings.config),
            settings.announced_prefixes(credentials.trust().policy()),
            to_noc.collect(),
        ]
        .concat();
        let mut outcome = Ok(());
        for &face_id in faces {
            // An id means something only to the router that gave it, and several may share the uplink's name.
            known.retain(|_, at| faces.len() == 1 && at.elapsed() < ROUTE_LIFETIME);
            outcome = outcome.and(self.register(face_id, &prefixes, known).await);
        }
        outcome.map_err(|cause| self.explain(&cause))
    }

    /// Also removes the routes to earlier connections. The uplink may not know that those have ended, and
    /// would then prefer them to the new one.
    async fn register(
        &self,
        face_id: u64,
        prefixes: &[Name],
        known: &mut FarFaces,
    ) -> Result<(), ManagementError> {
        let mut current = None;
        for prefix in prefixes {
            let route = ControlParameters { expiration: Some(ROUTE_LIFETIME), ..client_route(prefix) };
            current = self.command(face_id, "register", &route).await?.face_id;
            known.extend(current.map(|far_face| (far_face, Instant::now())));
            for ended in known.keys().filter(|far_face| Some(**far_face) != current) {
                let route = ControlParameters { face_id: Some(*ended), ..client_route(prefix) };
                let _or_it_expires = self.command(face_id, "unregister", &route).await;
            }
        }
        known.retain(|far_face, _| Some(*far_face) == current);
        Ok(())
    }

    /// Sends a `rib` command to the router behind a face.
    ///
    /// A router refuses a command unless it was signed later than the last command from the same key. All nodes of a
    /// site may share one identity for uplinks, so a refusal of that identity is tried again a few times.
    async fn command(
        &self,
        face_id: u64,
        verb: &str,
        parameters: &ControlParameters,
    ) -> Result<ControlParameters, ManagementError> {
        let name = mgmt::command_name(&Name::root().child("localhop").child("nfd"), "rib", verb, parameters);
        let signer = self.identity.cloned().unwrap_or_else(|| self.worker.credentials.identity());
        let mut attempts = 0;
        loop {
            sleep(Duration::from_millis(2 + attempts * fastrand::u64(20..400))).await;
            attempts += 1;
            let interest = Interest::new(name.clone()).fresh().sign(&signer, UnixTime::now());
            let face = self.worker.network.forwarder().connected().ok_or(ExpressError::Closed)?;
            match mgmt::read_response(&face.express_via(interest, Some(face_id)).await?) {
                Err(ManagementError::Refused(refusal))
                    if refusal.code == UNAUTHORIZED
                        && self.identity.is_some()
                        && attempts < SHARED_KEY_ATTEMPTS => {}
                answer => return answer,
            }
        }
    }

    fn explain(&self, cause: &ManagementError) -> String {
        let key_advice = || match self.identity.map(Identity::certificate) {
            None => "it needs a key that it trusts, given as HYDRA_UPLINK_IDENTITY".into(),
            Some(certificate) if certificate.validity().not_after < UnixTime::now() => {
                format!(
                    "the certificate of {} ended at {}",
                    certificate.identity(),
                    certificate.validity().not_after
                )
            }
            Some(certificate) => format!(
                "it must trust the certificate of {} and be able to fetch its issuers', and the clocks must agree",
                certificate.identity()
            ),
        };
        match cause {
            ManagementError::Refused(refusal) if refusal.code == UNAUTHORIZED => {
                format!("it answered {} {}; {}", refusal.code, refusal.text, key_advice())
            }
            ManagementError::Unanswered(ExpressError::Nack(_)) => {
                "it takes no commands under /localhop/nfd, so it needs static routes".into()
            }
            // NFD says nothing for as long as it tries to fetch a certificate.
            ManagementError::Unanswered(ExpressError::Timeout) => {
                format!("it did not answer; if it checks signatures, {}", key_advice())
            }
            other => other.to_string(),
        }
    }
}

fn client_route(prefix: &Name) -> ControlParameters {
    ControlParameters { name: Some(prefix.clone()), origin: Some(CLIENT_ORIGIN), ..Default::default() }
}

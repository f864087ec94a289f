//! One face from the node's forwarder to one address, and its routes.
//!
//! Faces are persistent, not permanent: a forwarder destroys a failed one with its routes, so that
//! Interests fail at once, and this makes it again sooner than NFD's own back-off of minutes would.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::mgmt::{Controller, ManagementError, Persistency, Route};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{Routes, replace_if_changed};

const CHECK_PERIOD: Duration = Duration::from_secs(5);
const RETRY_PERIOD: Duration = Duration::from_millis(500);

/// The face is destroyed when this is dropped.
pub(super) struct Remote {
    routes: watch::Sender<Routes>,
    face_id: Arc<Mutex<Option<u64>>>,
}

impl Remote {
    pub fn start(
        tasks: &mut JoinSet<()>,
        controller: &Arc<Controller>,
        address: SocketAddr,
        doubt: &Arc<Notify>,
        face_changed: &Arc<Notify>,
    ) -> Self {
        let (routes, mut wanted) = watch::channel(Routes::new());
        let face_id = Arc::<Mutex<Option<u64>>>::default();
        let mut keeper =
            Keeper { controller: controller.clone(), address, face_id: None, registered: Routes::new() };
        let (published, doubt, face_changed) = (face_id.clone(), doubt.clone(), face_changed.clone());
        tasks.spawn(async move {
            loop {
                let routes = wanted.borrow_and_update().clone();
                let made = keeper
                    .ensure(&routes)
                    .await
                    .inspect_err(|cause| tracing::debug!(%address, %cause, "no face"));
                if std::mem::replace(&mut *published.lock(), made.clone().ok()) != made.clone().ok() {
                    face_changed.notify_one();
                }
                tokio::select! {
                    changed = wanted.changed() => if changed.is_err() { return keeper.destroy().await },
                    () = doubt.notified() => {}
                    () = sleep(if made.is_ok() { CHECK_PERIOD } else { RETRY_PERIOD }) => {}
                }
            }
        });
        Self { routes, face_id }
    }

    pub fn set_routes(&self, routes: Routes) {
        replace_if_changed(&self.routes, routes);
    }

    pub fn face_id(&self) -> Option<u64> {
        *self.face_id.lock()
    }
}

struct Keeper {
    controller: Arc<Controller>,
    address: SocketAddr,
    face_id: Option<u64>,
    registered: Routes,
}

impl Keeper {
    async fn ensure(&mut self, routes: &Routes) -> Result<u64, ManagementError> {
        let id = self.controller.create_face(self.address, Persistency::Persistent).await?;
        if self.face_id.replace(id) != Some(id) {
            self.registered.clear();
        }
        let route = |(prefix, cost): (&hydra_ndn::Name, &u64)| Route {
            prefix: prefix.clone(),
            face_id: Some(id),
            cost: *cost,
        };
        let stale: Vec<_> =
            self.registered.iter().filter(|(prefix, _)| !routes.contains_key(*prefix)).map(route).collect();
        for route in stale {
            self.controller.unregister(&route).await?;
            self.registered.remove(&route.prefix);
        }
        for route in routes.iter().map(route) {
            if self.registered.get(&route.prefix) != Some(&route.cost) {
                self.controller.register(&route).await?;
                self.registered.insert(route.prefix, route.cost);
            }
        }
        Ok(id)
    }

    async fn destroy(self) {
        if let Some(id) = self.face_id {
            // It may be gone already, and a face with no use does no harm.
            let _ = self.controller.destroy_face(id).await;
        }
    }
}

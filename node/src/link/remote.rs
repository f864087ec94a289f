//! The task that keeps a working face from the node's forwarder to one address.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::pending;
use hydra_ndn::mgmt::Controller;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::face::{FaceKeeper, HeldFace};
use super::origin::Origins;
use super::{Routes, replace_if_changed};

const CHECK_PERIOD: Duration = Duration::from_secs(5);
const RETRY_PERIOD: Duration = Duration::from_millis(500);

/// What the tasks of all addresses share.
#[derive(Clone)]
pub(super) struct Context {
    pub controller: Arc<Controller>,
    pub origins: Origins,
    pub silence_limit: watch::Receiver<Duration>,
    pub doubt: Arc<Notify>,
    pub face_changed: Arc<Notify>,
}

/// Dropping this removes the node's routes from the face. The face is removed too, unless somebody else uses it.
pub(super) struct Remote {
    routes: watch::Sender<Routes>,
    face_id: Arc<Mutex<Option<u64>>>,
}

impl Remote {
    /// The task returns its address once it has removed its routes.
    pub fn start(
        tasks: &mut JoinSet<SocketAddr>,
        context: &Context,
        address: SocketAddr,
        routes: Routes,
        leftover: Option<HeldFace>,
    ) -> Self {
        let (routes, wanted) = watch::channel(routes);
        let face_id = Arc::<Mutex<Option<u64>>>::default();
        tasks.spawn(keep(context.clone(), address, leftover, wanted, face_id.clone()).map(move |()| address));
        Self { routes, face_id }
    }

    pub fn set_routes(&self, routes: Routes) {
        replace_if_changed(&self.routes, routes);
    }

    pub fn face_id(&self) -> Option<u64> {
        *self.face_id.lock()
    }
}

async fn keep(
    Context { controller, origins, silence_limit, doubt, face_changed }: Context,
    address: SocketAddr,
    leftover: Option<HeldFace>,
    mut wanted: watch::Receiver<Routes>,
    published: Arc<Mutex<Option<u64>>>,
) {
    let mut keeper = FaceKeeper::new(controller.clone(), origins, address, leftover);
    let publish = |face_id| {
        let is_news = std::mem::replace(&mut *published.lock(), face_id) != face_id;
        is_news.then(|| face_changed.notify_one()).is_some()
    };
    let watch = |face_id: Option<u64>| match face_id {
        Some(id) => controller.until_silent(id, silence_limit.clone()).boxed(),
        None => pending().boxed(),
    };
    let mut silence = watch(None);
    loop {
        let routes = wanted.borrow_and_update().clone();
        let made = keeper.ensure(&routes).await;
        let face_id = made.inspect_err(|cause| tracing::debug!(%address, %cause, "no face")).ok();
        if publish(face_id) {
            silence = watch(face_id);
        }
        tokio::select! {
            changed = wanted.changed() => if changed.is_err() { break },
            () = &mut silence => {
                let destroyed = keeper.destroy_silent().await;
                if let Ok(true) = destroyed.inspect_err(|cause| tracing::debug!(%address, %cause, "kept a face")) {
                    publish(None);
                }
                silence = watch(*published.lock());
            }
            () = doubt.notified() => {}
            () = sleep(if face_id.is_some() { CHECK_PERIOD } else { RETRY_PERIOD }) => {}
        }
    }
    if let Err(cause) = keeper.release().await {
        tracing::warn!(%address, %cause, "cannot remove the routes to an address that is no longer used");
    }
}

//! What all background work has in common, and the list of it that `hydra status` shows.

use std::borrow::Cow;
use std::sync::Arc;

use hydra_protocol::health::JobInfo;
use parking_lot::Mutex;
use tokio::task::JoinSet;

/// One kind of background work. It runs in a task of its own for as long as the node does, and calls
/// [`Self::work`] and [`Self::wait_for_work`] alternately, starting with `work`.
pub(super) trait Worker: Send + 'static {
    /// The name that `hydra status` shows.
    const NAME: &'static str;

    /// Returns a function that says what the worker is doing. Other tasks call it at any time, also during `work`.
    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static;

    /// Does whatever is due, which may be nothing.
    fn work(&mut self) -> impl Future<Output = ()> + Send;

    /// Returns when more may be due.
    fn wait_for_work(&mut self) -> impl Future<Output = ()> + Send;
}

#[derive(Clone)]
pub(super) struct WorkerStatus {
    /// Whether the worker is behind with something. Routine work does not count.
    is_busy: bool,
    doing: Cow<'static, str>,
    /// Replaces the worker's name.
    shown_as: Option<&'static str>,
}

impl WorkerStatus {
    pub fn idle(doing: impl Into<Cow<'static, str>>) -> Self {
        Self { is_busy: false, doing: doing.into(), shown_as: None }
    }

    pub fn busy(doing: impl Into<Cow<'static, str>>) -> Self {
        Self { is_busy: true, ..Self::idle(doing) }
    }

    pub fn shown_as(self, name: &'static str) -> Self {
        Self { shown_as: Some(name), ..self }
    }
}

/// Holds the status of a worker that sets it as it goes.
pub(super) struct StatusCell(Arc<Mutex<WorkerStatus>>);

impl StatusCell {
    pub fn new(doing: &'static str) -> Self {
        Self(Arc::new(Mutex::new(WorkerStatus::idle(doing))))
    }

    pub fn set(&self, status: WorkerStatus) {
        *self.0.lock() = status;
    }

    /// What the worker returns from [`Worker::status`].
    pub fn reader(&self) -> impl Fn() -> WorkerStatus + Send + Sync + use<> {
        let status = self.0.clone();
        move || status.lock().clone()
    }
}

/// The running workers, in the order in which they were started.
#[derive(Default)]
pub(crate) struct WorkerList(Vec<Box<dyn Fn() -> JobInfo + Send + Sync>>);

impl WorkerList {
    /// What each is doing now. The caller must not hold the lock of the decisions.
    pub fn report(&self) -> Vec<JobInfo> {
        self.0.iter().map(|report| report()).collect()
    }

    pub(super) fn start<W: Worker>(&mut self, tasks: &mut JoinSet<()>, mut worker: W) {
        let status = worker.status();
        self.0.push(Box::new(move || {
            let WorkerStatus { is_busy, doing, shown_as } = status();
            JobInfo { name: shown_as.unwrap_or(W::NAME).into(), busy: is_busy, doing: doing.into() }
        }));
        tasks.spawn(async move {
            loop {
                worker.work().await;
                worker.wait_for_work().await;
            }
        });
    }
}

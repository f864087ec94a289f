//! The queue of a worker that carries out the core's actions, any number at once.

use tokio::sync::mpsc;
use tokio::task::JoinSet;

/// It needs no bound of its own, because the core limits how many actions of each kind are unfinished.
pub(super) struct ActionQueue<A> {
    sender: mpsc::UnboundedSender<A>,
    receiver: mpsc::UnboundedReceiver<A>,
    due: Vec<A>,
    running: JoinSet<()>,
}

impl<A> Default for ActionQueue<A> {
    fn default() -> Self {
        let (sender, receiver) = mpsc::unbounded_channel();
        Self { sender, receiver, due: Vec::new(), running: JoinSet::new() }
    }
}

impl<A> ActionQueue<A> {
    pub fn sender(&self) -> mpsc::UnboundedSender<A> {
        self.sender.clone()
    }

    /// Waits for more actions. If a running one panics, so does this, and the node stops.
    pub async fn wait(&mut self) {
        while self.due.is_empty() {
            tokio::select! {
                _ = self.receiver.recv_many(&mut self.due, usize::MAX) => {}
                Some(done) = self.running.join_next() => {
                    done.unwrap_or_else(|failed| std::panic::resume_unwind(failed.into_panic()));
                }
            }
        }
    }

    /// Gives each action that has arrived a task of its own.
    pub fn start_each<F: Future<Output = ()> + Send + 'static>(&mut self, carry_out: impl Fn(A) -> F) {
        for action in self.due.drain(..) {
            self.running.spawn(carry_out(action));
        }
    }
}

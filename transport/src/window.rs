//! Limiting what one download has requested and not yet passed on.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::budget::{BUDGET_BYTES, Budget, Share};
use crate::window_size::WindowSize;

/// The bytes that one download may have in flight, or waiting for an earlier chunk. Get one from
/// [`Sources::window`](crate::Sources::window). The default is for chunks that do not come over the network.
///
/// Call [`Self::follow_paths`] whenever the paths may have changed. Ask [`Self::has_room`] before each request,
/// [`Self::hold`] the requested bytes, and [`Self::release`] them once they have been passed on. Dropping the window
/// returns its whole share to the budget.
pub struct Window {
    budget: Arc<Mutex<Budget>>,
    needed: Arc<Mutex<WindowSize>>,
    share: Share,
}

impl Default for Window {
    fn default() -> Self {
        Self::new(Arc::new(Mutex::new(Budget::new(BUDGET_BYTES))), Arc::default())
    }
}

impl Window {
    pub(crate) fn new(budget: Arc<Mutex<Budget>>, needed: Arc<Mutex<WindowSize>>) -> Self {
        Self { budget, needed, share: Share::default() }
    }

    /// Gives the window the size that the paths to the holders need, but at least `min_bytes`, and above all at most
    /// `max_bytes`. It may get less, if other downloads need the memory too.
    pub fn follow_paths(&mut self, min_bytes: usize, max_bytes: usize) {
        let needed = self.needed.lock().bytes(Instant::now());
        self.resize(needed.max(min_bytes).min(max_bytes).min(BUDGET_BYTES));
    }

    /// Whether another chunk may be requested. This is always true if the window holds nothing.
    pub fn has_room(&self) -> bool {
        self.budget.lock().has_room(self.share)
    }

    /// Counts bytes that have been requested.
    pub fn hold(&mut self, bytes: usize) {
        self.update(Share { held_bytes: self.share.held_bytes + bytes, ..self.share });
    }

    /// Counts bytes that were held and have been passed on.
    pub fn release(&mut self, bytes: usize) {
        self.update(Share { held_bytes: self.share.held_bytes - bytes, ..self.share });
    }

    fn resize(&mut self, bytes: usize) {
        self.update(Share { wanted_bytes: bytes.max(1), ..self.share });
    }

    fn update(&mut self, new: Share) {
        self.budget.lock().update(&mut self.share, new);
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.update(Share::default());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn open(budget: &Arc<Mutex<Budget>>, bytes: usize) -> Window {
        let mut window = Window::new(budget.clone(), Arc::default());
        window.resize(bytes);
        window
    }

    /// Returns how many more mebibytes the window took.
    fn fill(window: &mut Window) -> usize {
        std::iter::from_fn(|| window.has_room().then(|| window.hold(MIB))).count()
    }

    #[test]
    fn empty_window_has_room_even_if_its_size_is_zero_and_the_budget_is_spent() {
        let budget = Arc::new(Mutex::new(Budget::new(8 * MIB)));
        let mut first = open(&budget, 8 * MIB);
        assert_eq!([fill(&mut first), fill(&mut open(&budget, 0))], [8, 1]);
    }

    #[test]
    fn window_that_has_shrunk_takes_nothing_until_it_is_under_its_new_size() {
        let budget = Arc::new(Mutex::new(Budget::new(64 * MIB)));
        let mut window = open(&budget, 8 * MIB);
        fill(&mut window);
        window.resize(4 * MIB);
        window.release(4 * MIB);
        assert_eq!(fill(&mut window), 0);
        window.release(MIB);
        assert_eq!(fill(&mut window), 1);
    }

    #[test]
    fn windows_share_the_budget_until_they_are_dropped() {
        let budget = Arc::new(Mutex::new(Budget::new(10 * MIB)));
        let mut first = open(&budget, 8 * MIB);
        assert_eq!(fill(&mut first), 8);
        let mut second = open(&budget, 8 * MIB);
        assert_eq!(fill(&mut second), 2);
        first.release(MIB);
        assert_eq!([fill(&mut first), fill(&mut second)], [0, 1]);
        drop(first);
        assert_eq!(fill(&mut second), 5);
    }
}

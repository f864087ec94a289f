//! Limiting what one download has requested and not yet passed on.

use parking_lot::Mutex;

use crate::budget::{Budget, Share};

/// The bytes that one download may have in flight, or waiting for an earlier chunk.
///
/// Call [`Self::resize`] whenever the paths may have changed. Ask [`Self::has_room`] before each request,
/// [`Self::hold`] the requested bytes, and [`Self::release`] them once they have been passed on. Dropping the window
/// returns its whole share to the budget.
pub(crate) struct Window<'a> {
    budget: &'a Mutex<Budget>,
    share: Share,
}

impl<'a> Window<'a> {
    pub fn new(budget: &'a Mutex<Budget>) -> Self {
        Self { budget, share: Share::default() }
    }

    /// Sets the size that the window has unless other downloads need the memory too.
    pub fn resize(&mut self, bytes: usize) {
        self.update(Share { wanted_bytes: bytes.max(1), ..self.share });
    }

    /// Whether another chunk may be requested. This is always true if the window holds nothing.
    pub fn has_room(&self) -> bool {
        self.budget.lock().has_room(self.share)
    }

    pub fn hold(&mut self, bytes: usize) {
        self.update(Share { held_bytes: self.share.held_bytes + bytes, ..self.share });
    }

    pub fn release(&mut self, bytes: usize) {
        self.update(Share { held_bytes: self.share.held_bytes - bytes, ..self.share });
    }

    fn update(&mut self, new: Share) {
        self.budget.lock().update(&mut self.share, new);
    }
}

impl Drop for Window<'_> {
    fn drop(&mut self) {
        self.update(Share::default());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn open(budget: &Mutex<Budget>, bytes: usize) -> Window<'_> {
        let mut window = Window::new(budget);
        window.resize(bytes);
        window
    }

    /// Returns how many more mebibytes the window took.
    fn fill(window: &mut Window) -> usize {
        std::iter::from_fn(|| window.has_room().then(|| window.hold(MIB))).count()
    }

    #[test]
    fn empty_window_has_room_even_if_its_size_is_zero_and_the_budget_is_spent() {
        let budget = Mutex::new(Budget::new(8 * MIB));
        let mut first = open(&budget, 8 * MIB);
        assert_eq!([fill(&mut first), fill(&mut open(&budget, 0))], [8, 1]);
    }

    #[test]
    fn window_that_has_shrunk_takes_nothing_until_it_is_under_its_new_size() {
        let budget = Mutex::new(Budget::new(64 * MIB));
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
        let budget = Mutex::new(Budget::new(10 * MIB));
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

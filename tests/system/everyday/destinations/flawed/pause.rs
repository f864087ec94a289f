//! Holding a mount just before a chosen change, so that a test can act at exactly that point.

use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Pause {
    state: Mutex<State>,
    released: Condvar,
}

#[derive(Default, PartialEq)]
enum State {
    #[default]
    Free,
    /// This many changes may still be made.
    Counting(usize),
    Holding,
}

impl Pause {
    pub fn after(&self, changes: usize) {
        *self.state.lock() = State::Counting(changes);
    }

    pub fn is_holding(&self) -> bool {
        *self.state.lock() == State::Holding
    }

    pub fn release(&self) {
        *self.state.lock() = State::Free;
        self.released.notify_all();
    }

    /// The file system calls this before each change.
    pub(super) fn before_change(&self) {
        let mut state = self.state.lock();
        match &mut *state {
            State::Counting(0) => *state = State::Holding,
            State::Counting(left) => *left -= 1,
            _ => {}
        }
        self.released.wait_while(&mut state, |state| *state == State::Holding);
    }
}

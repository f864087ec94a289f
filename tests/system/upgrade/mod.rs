//! Federations of more than one release: the first release beside this one, and a later one played by the test.

mod later_release;
mod two_binaries;

use crate::rig::Suite;

pub fn register(suite: &mut Suite) {
    later_release::register(suite);
    two_binaries::register(suite);
}

//! Never a wrong answer: views that are partial, inserts that race, and reads that follow a write.

mod after_write;
mod partial;
mod races;

use crate::rig::Suite;

pub use partial::assert_answers_nothing;

pub fn register(suite: &mut Suite) {
    after_write::register(suite);
    partial::register(suite);
    races::register(suite);
}

//! Never a wrong answer: views that are partial, and inserts that race.

mod partial;
mod races;

use crate::rig::Suite;

pub use partial::assert_answers_nothing;

pub fn register(suite: &mut Suite) {
    partial::register(suite);
    races::register(suite);
}

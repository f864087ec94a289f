//! Copying, moving, deleting and undeleting.

use crate::rig::Suite;

pub fn register(_suite: &mut Suite) {}

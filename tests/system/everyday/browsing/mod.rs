//! Folders over HTTP, and the tools and browsers that read them.

use crate::rig::Suite;

pub fn register(_suite: &mut Suite) {}

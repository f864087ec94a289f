//! Inserting as `cp` and `rsync` would, and the times and speed of a mount.

use crate::rig::Suite;

pub fn register(_suite: &mut Suite) {}

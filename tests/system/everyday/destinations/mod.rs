//! Fetching, mirroring and exporting onto the file systems that people have.

use crate::rig::Suite;

pub fn register(_suite: &mut Suite) {}

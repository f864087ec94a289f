//! Everyday use: the habits that people bring from `cp`, `rsync` and `wget`.

mod browsing;
mod destinations;
mod publishing;
mod tidying;

use crate::rig::Suite;

pub fn register(suite: &mut Suite) {
    browsing::register(suite);
    destinations::register(suite);
    publishing::register(suite);
    tidying::register(suite);
}

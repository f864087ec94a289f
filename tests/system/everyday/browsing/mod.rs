//! Folders over HTTP, and the tools and browsers that read them.

mod large;
mod origins;
mod pages;
mod site;
mod tools;

use crate::rig::Suite;

pub fn register(suite: &mut Suite) {
    pages::register(suite);
    tools::register(suite);
    large::register(suite);
    origins::register(suite);
}

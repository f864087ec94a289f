//! Inserting as `cp` and `rsync` would, and the times and speed of a mount.

mod links;
mod times;

use std::fs;
use std::os::unix::fs::symlink;

use hydra_client::{OpenOptions, Opened};
use hydra_protocol::LongName;

use crate::datasets::{number, write};
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    times::register(suite);
    links::register(suite);
}

/// Opens a name through the library, with the user's secret if there is one.
#[track_caller]
fn open(federation: &Federation, name: &str) -> Opened {
    let mut options = OpenOptions::default();
    let secret = fs::read_to_string(federation.path(".config/hydra/secret"));
    options.secret = secret.ok().map(|text| text.parse().unwrap());
    block_on(federation.client().open(&LongName::parse(name.as_bytes()).unwrap(), &options)).unwrap()
}

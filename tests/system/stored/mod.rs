//! Folders that release 0.1.0 wrote, opened by this build. `tests/fixtures/format-1/README.md` describes them.

mod at_rest;
mod running;

use std::fs;
use std::path::Path;

use flate2::read::GzDecoder;
use serde_json::Value;

use crate::rig::*;

const FOLDERS: &[u8] = include_bytes!("../../fixtures/format-1/folders.tar.gz");

pub fn register(suite: &mut Suite) {
    at_rest::register(suite);
    running::register(suite);
}

fn archive() -> tar::Archive<GzDecoder<&'static [u8]>> {
    tar::Archive::new(GzDecoder::new(FOLDERS))
}

fn unpack(into: &Path) {
    archive().unpack(into).unwrap();
}

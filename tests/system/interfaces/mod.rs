//! What scripts, configuration files and charts written for the release rely on. `README.md` says how it was
//! recorded. The operator's part is in `operator/tests/pure/interfaces.rs`.

mod chart;
mod config;
mod help;
mod json;
mod metrics;
mod outputs;
mod schema;
mod surface;

use surface::Surface;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], commands_and_flags_are_kept);
    outputs::register(suite);
    config::register(suite);
    chart::register(suite);
}

fn commands_and_flags_are_kept() {
    /// No help lists these: an alias, a hidden flag, and the Python client's form of four commands.
    const UNLISTED: [&str; 6] = [
        "enrol",
        "whoami --repoprefix /hydra",
        "insert -f /a",
        "fetch -f /a",
        "delete -f /a",
        "query -q /files",
    ];
    let (home, mut surface) = (tempfile::tempdir().unwrap(), Surface::default());
    for words in std::iter::once("").chain(UNLISTED) {
        help::describe(&mut surface, &format!("hydra {words}"), &|| hydra(home.path()));
    }
    surface.assert_keeps("flags");
}

//! Large transfers with this build and with the first release, one after the other in each run.

use std::path::Path;
use std::process::{Command, Stdio};

use super::{NAME, Plan, Source};
use crate::figures::*;
use crate::measure::{check_and_remove, cost_with};
use crate::rig::{Federation, Setup};

pub fn measure(plan: &Plan, figures: &mut Figures) {
    if !plan.first_release.is_file() {
        let path = plan.first_release.display();
        return figures.skip(
            "the first release",
            format_args!("there is no {path}; run \"tests/build-first-release --optimised\""),
        );
    }
    let (source, size) = (Source::new(plan.size), plan.size);
    let mut builds =
        [(Path::new(env!("CARGO_BIN_EXE_hydra")), THIS_BUILD), (&plan.first_release, FIRST_RELEASE)];
    for _ in plan.each_run(size) {
        for (program, names) in &builds {
            // Each run has a new federation, so that no chunk is stored already.
            let federation = Federation::start_from(program, Setup::DEFAULT, 4);
            let nodes = federation.nodes();
            let timed = |arguments: &[&str]| cost_with(&mut client(program, &federation, arguments), &nodes);
            figures.transfer(names.insert, size, &timed(&["insert", source.text(), NAME, "--wait", "all"]));
            figures.transfer(names.fetch, size, &timed(&["fetch", NAME]));
            check_and_remove(&source.path, &federation.path("file"));
        }
        // Each build goes first in turn.
        builds.reverse();
    }
    figures.methods.push(
        "Beside the first release: each build runs four nodes of its own and the client, and an insert waits for \
         three synced copies. The builds take turns, and only one runs at a time."
            .into(),
    );
}

/// Like [`Federation::hydra`], but runs `program`.
fn client(program: &Path, federation: &Federation, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    for (name, value) in federation.hydra(&[]).get_envs() {
        match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        };
    }
    command.args(arguments).current_dir(federation.path("")).stdout(Stdio::null());
    command
}

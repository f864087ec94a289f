//! Fetches over TCP through the NFD of one of three holders, in a federation of four with no direct faces.

use super::{NAME, Plan, Source, timed};
use crate::figures::*;
use crate::measure::check_and_remove;
use crate::peers;
use crate::rig::{Federation, Run, Setup};

pub fn measure(plan: &Plan, figures: &mut Figures) {
    if !figures.can_run("a holder's NFD", &["nfd", "ndnget"]) {
        return;
    }
    let (source, size) = (Source::new(plan.size), plan.size);
    let federation = Federation::start(Setup { nfd: true, direct: false }, 4);
    federation.hydra(&["insert", source.text(), NAME, "--wait", "all", "--whole"]).succeeds();
    let face = federation.node(&federation.holders(NAME)[0]).face;
    for _ in plan.each_run(size) {
        figures.transfer(FETCH_OVER_TCP, size, &timed(&federation, &["fetch", NAME, "--face", &face]));
        check_and_remove(&source.path, &federation.path("file"));
        figures.time(NDNGET_OVER_TCP, size, peers::ndnget_at(&source.path, &format!("/hydra{NAME}"), &face));
    }
}

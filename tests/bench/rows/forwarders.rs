//! Fetches that cross exactly one forwarder: a federation of one node, with no direct face.

use super::{NAME, Plan, Source, fetch_and_check};
use crate::figures::*;
use crate::peers;
use crate::rig::Setup;

pub fn measure(plan: &Plan, figures: &mut Figures) {
    let (source, size) = (Source::new(plan.size), plan.size);
    let builtin = source.held_by(Setup { nfd: false, direct: false }, 1);
    let on_nfd = figures.can_run("NFD and `ndnget`", &["nfd", "ndnserve", "ndnget", "ndnpeek"]).then(|| {
        let federation = source.held_by(Setup { nfd: true, direct: false }, 1);
        let node = federation.nodes().remove(0);
        (peers::ndnserve(&source.path, "/served", &node), node, federation)
    });
    // ndn-tools use the Unix socket, so Hydra's client does too.
    for federation in std::iter::once(&builtin).chain(on_nfd.iter().map(|(.., federation)| federation)) {
        let mut settings = federation.settings();
        settings.faces = vec![format!("unix://{}", federation.nodes()[0].socket).parse().unwrap()];
        std::fs::write(federation.dir().join("client.yaml"), serde_yaml::to_string(&settings).unwrap())
            .unwrap();
    }
    for _ in plan.each_run(size) {
        figures.transfer(FETCH_BUILTIN, size, &fetch_and_check(&builtin, &source.path));
        if let Some((_, node, federation)) = &on_nfd {
            figures.transfer(FETCH_NFD, size, &fetch_and_check(federation, &source.path));
            figures.time(NDNGET, size, peers::ndnget(&source.path, "/served", node));
            figures.time(NDNGET_HOLDER, size, peers::ndnget(&source.path, &format!("/hydra{NAME}"), node));
        }
    }
}

//! The catalogue on disk: used again after a restart, and rebuilt when it is lost or damaged.

use rustix::process::Signal;

use super::*;

const FILES: usize = 200;
const MADE_AT_START: &str = "making the catalogue from the packs";

pub fn register(suite: &mut Suite) {
    suite.once(&[], catalogue_is_used_again_and_is_rebuilt_when_it_is_lost_or_damaged);
}

fn catalogue_is_used_again_and_is_rebuilt_when_it_is_lost_or_damaged() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    federation.plant((0..FILES).map(|number| format!("/lab/file{number:03}")));
    federation.up();
    let node = federation.node("node1.local");
    let (folder, made_before) = (node.dir.join("catalogue"), logged(&node, MADE_AT_START));
    let restart = |signal, meanwhile: &dyn Fn()| {
        federation.end_node(&node.name, signal);
        meanwhile();
        federation.up();
    };
    let has_every_file = || federation.listed(&["prefix", "/lab"]).len() == FILES;

    restart(Signal::TERM, &|| {});
    restart(Signal::KILL, &|| {});
    assert!(has_every_file() && logged(&node, MADE_AT_START) == made_before);

    restart(Signal::TERM, &|| fs::remove_dir_all(&folder).unwrap());
    assert!(has_every_file() && logged(&node, MADE_AT_START) == made_before + 1);

    // A zero byte follows the name in a key. Keys are left alone, so that the start does not meet the damage.
    restart(Signal::TERM, &|| {
        let (path, name) = (folder.join("table"), b"/lab/file123");
        let mut table = fs::read(&path).unwrap();
        let is_in_entry = |at: &usize| table[*at..].starts_with(name) && table[at + name.len()] != 0;
        (0..table.len())
            .filter(is_in_entry)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|at| table[at + 1] ^= 1);
        fs::write(path, table).unwrap();
    });
    wait_for("the damaged file to be served", || {
        let (code, body) = node.get("/files/lab/file123").unwrap();
        assert!(code == 200 || code == 503, "{code}: {body}");
        code == 200
    });
    node.wait_for_log("rebuilt the catalogue");
    assert!(has_every_file());
}

//! Two releases of a real tree. The benchmark uses the whole tree, and this test uses a tenth of it.

use super::*;

const NEW: &str = "/usr/src/linux-source-6.1.tar.xz";
const OLD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/linux-source-before.tar.xz");
const PARTS: [&str; 5] = ["Documentation", "include", "scripts", "tools/testing", "Makefile"];

pub fn register(suite: &mut Suite) {
    let needs = [
        Need::Program("xz"),
        Need::File(NEW, "linux-source-6.1"),
        Need::File(OLD, "the linux-source-6.1 before, which .ci/run fetches"),
    ];
    suite.once(&needs, second_release_costs_a_twentieth_or_in_step_with_its_changes);
}

fn second_release_costs_a_twentieth_or_in_step_with_its_changes() {
    let federation = Federation::single_node();
    for (archive, folder) in [(OLD, "old"), (NEW, "new")] {
        fs::create_dir(federation.path(folder)).unwrap();
        let mut tar = federation.tool("tar");
        tar.args(["-I", "xz -T0", "-xf", archive, "--no-same-owner", "--strip-components=1", "-C", folder]);
        tar.args(PARTS.map(|part| format!("linux-source-6.1/{part}"))).succeeds();
    }
    let node = federation.nodes().remove(0);
    // About 1% changes between consecutive releases, but Debian's archive may offer only a much older one. So the
    // limit grows with the changed bytes, and allows for the unchanged small files that share a batch with them.
    let changed = changed_bytes(&federation.path("old"), &federation.path("new"));
    for (name, flags) in [("/plain", &[][..]), ("/sealed", &["--encrypt"])] {
        let first = federation.publish("old", name, flags)["version"].to_string();
        let before = node.stored_bytes();
        let second = federation.publish("new", name, &[flags, &["--new-version"]].concat());
        let added = number(&second, "sent_bytes").max(node.stored_bytes() - before);
        let limit = (number(&second, "size") / 20).max(3 * changed);
        assert!((1..=limit).contains(&added), "{added}, where {changed} changed, for {second}");
        federation.hydra(&["fetch", name, "--version", &first]).succeeds();
        federation.assert_same_tree("old", &name[1..]);
        federation.hydra(&["fetch", name, "--force"]).succeeds();
        federation.assert_same_tree("new", &name[1..]);
    }
}

/// The size of the files at or below `new` that are not the same at `old`.
fn changed_bytes(old: &Path, new: &Path) -> usize {
    let found = new.symlink_metadata().unwrap();
    if found.is_dir() {
        let names = fs::read_dir(new).unwrap().map(|entry| entry.unwrap().file_name());
        return names.map(|name| changed_bytes(&old.join(&name), &new.join(&name))).sum();
    }
    if found.is_file() && fs::read(old).ok() != fs::read(new).ok() { found.len() as usize } else { 0 }
}

//! Two consecutive releases of a real tree. The benchmark takes all of it, and this a tenth.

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
    suite.once(&needs, second_release_sends_and_stores_at_most_a_twentieth);
}

fn second_release_sends_and_stores_at_most_a_twentieth() {
    let federation = Federation::lone();
    for (archive, folder) in [(OLD, "old"), (NEW, "new")] {
        fs::create_dir(federation.path(folder)).unwrap();
        let mut tar = federation.tool("tar");
        tar.args(["-I", "xz -T0", "-xf", archive, "--no-same-owner", "--strip-components=1", "-C", folder]);
        tar.args(PARTS.map(|part| format!("linux-source-6.1/{part}"))).succeeds();
    }
    let node = federation.nodes().remove(0);
    for (name, flags) in [("/plain", &[][..]), ("/sealed", &["--encrypt"])] {
        let first = federation.publish("old", name, flags)["version"].to_string();
        let before = node.stored_bytes();
        let second = federation.publish("new", name, &[flags, &["--new-version"]].concat());
        let added = number(&second, "sent_bytes").max(node.stored_bytes() - before);
        assert!((1..=number(&second, "size") / 20).contains(&added), "{added} for {second}");
        federation.hydra(&["fetch", name, "--version", &first]).succeeds();
        federation.assert_same_tree("old", &name[1..]);
        federation.hydra(&["fetch", name, "--force"]).succeeds();
        federation.assert_same_tree("new", &name[1..]);
    }
}

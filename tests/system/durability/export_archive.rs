//! `hydra export DIR -`, and the rescue commands in a container that has nowhere to write.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[Need::Program("tar")], archive_holds_what_an_export_does_and_no_damaged_file);
    suite.with_loop_devices(
        &["chroot", "ldd"].map(Need::Program),
        fsck_and_export_work_as_any_user_with_no_home_and_no_temporary_folder,
    );
}

fn archive_holds_what_an_export_does_and_no_damaged_file() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (tree, long) = (federation.path("tree"), "é".repeat(80));
    fs::create_dir_all(tree.join("empty")).unwrap();
    fs::write(tree.join(&long), random_bytes(1, 300_000)).unwrap();
    fs::set_permissions(tree.join(&long), fs::Permissions::from_mode(0o755)).unwrap();
    symlink(&long, tree.join("long link")).unwrap();
    symlink("./a//b/", tree.join("untidy link")).unwrap();
    federation.hydra(&["insert", "tree", "/lab/tree"]).succeeds();
    federation.hydra(&["insert", "tree", "/lab/sealed", "--encrypt"]).succeeds();
    federation.insert_command("/lab/big", &random_bytes(2, 5 * MIB)).succeeds();
    federation.insert_command("/lab/twice", b"").succeeds();
    federation.insert_command("/lab/twice", b"new").arg("--new-version").succeeds();
    let node = federation.node("node1.local");
    federation.down();

    let export = |into: &str| federation.hydra(&["export", node.dir.to_str().unwrap(), into, "--json"]);
    let unpack = |archive: &[u8], into: &str| {
        fs::write(federation.path("files.tar"), archive).unwrap();
        fs::create_dir(federation.path(into)).unwrap();
        federation.tool("tar").args(["xf", "files.tar", "-C", into]).succeeds();
        federation.path(into)
    };
    let (summary, whole) = (export("./-").json(), export("-").finish());
    assert!(whole.status.success() && summary["files"] == 5);
    assert_eq!(serde_json::from_slice::<Value>(&whole.stderr).unwrap(), summary);
    let unpacked = unpack(&whole.stdout, "whole");
    assert_same_tree(&federation.path("-"), &unpacked);
    assert_same_tree(&tree, &unpacked.join("lab/sealed"));

    damage_largest_pack(&node);
    let partial = export("-").finish();
    assert!(
        partial.status.code() == Some(1) && String::from_utf8_lossy(&partial.stderr).contains("/lab/big")
    );
    fs::remove_file(unpacked.join("lab/big")).unwrap();
    assert_same_tree(&unpacked, &unpack(&partial.stdout, "partial"));
}

/// The root holds only the program, its libraries and the node's folder.
fn fsck_and_export_work_as_any_user_with_no_home_and_no_temporary_folder() {
    const USER: &str = "1000680000:0";
    let federation = Federation::start(Setup::DEFAULT, 1);
    federation.insert_command("/lab/a", b"precious").succeeds();
    let (root, data) = (federation.path("root"), federation.path("root/data"));
    fs::create_dir(&root).unwrap();
    let (dir, program) = (federation.node("node1.local").dir, federation.hydra(&[]).get_program().to_owned());
    federation.down();
    fs::rename(dir, &data).unwrap();
    fs::copy(&program, root.join("hydra")).unwrap();
    let libraries = String::from_utf8(Command::new("ldd").arg(&program).succeeds()).unwrap();
    for library in libraries.split_whitespace().map(Path::new).filter(|word| word.is_absolute()) {
        Command::new("cp").args(["--parents", "--dereference"]).args([library, &root]).succeeds();
    }
    Command::new("chmod").args(["-R", "a+rX,go-w"]).arg(&root).succeeds();
    let hydra = |arguments: &[&str]| {
        let mut command = Command::new("chroot");
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.args(["--userspec", USER]).arg(&root).arg("/hydra").args(arguments);
        command
    };

    // Not even the node's folder can be written yet.
    let archive = hydra(&["export", "/data", "-"]).succeeds();
    assert!(archive.starts_with(b"lab/a\0") && archive[512..].starts_with(b"precious\0"));
    hydra(&["fsck", "/data"]).fails_with("set TMPDIR");

    // A sparse file makes the folder look large.
    let ballast = data.join("packs/ballast");
    fs::File::create(&ballast).unwrap().set_len(17 << 30).unwrap();
    let large = hydra(&["export", "/data", "-"]).finish();
    assert!(large.stdout == archive && String::from_utf8_lossy(&large.stderr).contains("kept in memory"));
    fs::remove_file(ballast).unwrap();

    Command::new("chown").args(["-R", USER]).arg(&data).succeeds();
    let entries = fs::read_dir(&data).unwrap().count();
    assert_eq!(hydra(&["fsck", "/data", "--json"]).json()["intact"], 1);
    hydra(&["fsck", "/data", "--repair"]).succeeds();
    assert_eq!(fs::read_dir(&data).unwrap().count(), entries);
}

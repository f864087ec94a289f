//! Folders that a group shares: the umask, the setgid bit, default ACLs, and attributes that cannot be set.

use rustix::fs::XattrFlags;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[Need::Program("bash")], new_files_follow_the_umask_the_group_and_the_default_acl);
    suite.once(&[Need::Fuse], nothing_fails_where_modes_times_and_locks_are_refused);
}

fn published() -> Federation {
    let federation = Federation::single_node();
    write(federation.path("source/sub/a"), "a");
    write(federation.path("source/tree/in/run.sh"), "#!/bin/sh");
    fs::set_permissions(federation.path("source/tree/in/run.sh"), fs::Permissions::from_mode(0o755)).unwrap();
    federation.publish("source/sub/a", "/lab/sub/a", &[]);
    federation.publish("source/tree", "/lab/tree", &[]);
    federation
}

/// Checks the mode and the group of everything below `folder`. `full` is the mode of a folder.
#[track_caller]
fn assert_modes(folder: &Path, full: u32, group: u32) {
    for path in names_in(folder).iter().map(|name| folder.join(name)) {
        let found = path.metadata().unwrap();
        let mode = if found.is_dir() {
            full | 0o2000
        } else if path.ends_with("run.sh") {
            full
        } else {
            full & 0o666
        };
        assert_eq!(
            (format!("{:o}", found.mode() & 0o7777), found.gid()),
            (format!("{mode:o}"), group),
            "{path:?}"
        );
        found.is_dir().then(|| assert_modes(&path, full, group));
    }
}

/// Makes a setgid folder, and returns its group. Only root can give it a group that is not the user's.
fn share(folder: &Path) -> u32 {
    fs::create_dir(folder).unwrap();
    let _ = std::os::unix::fs::chown(folder, None, Some(4242));
    fs::set_permissions(folder, fs::Permissions::from_mode(0o2770)).unwrap();
    folder.metadata().unwrap().gid()
}

/// Does what `setfacl -d -m u::rwx,g::rwx,o::-` does.
fn set_default_acl(folder: &Path) {
    let entry =
        |(tag, rights): (u16, u16)| [tag.to_le_bytes(), rights.to_le_bytes(), [0xff; 2], [0xff; 2]].concat();
    let acl = [vec![2, 0, 0, 0], [(1, 7), (4, 7), (0x20, 0)].map(entry).concat()].concat();
    rustix::fs::setxattr(folder, "system.posix_acl_default", &acl, XattrFlags::empty()).unwrap();
}

fn new_files_follow_the_umask_the_group_and_the_default_acl() {
    let federation = published();
    let cases = [("open", "002", 0o775), ("private", "077", 0o700), ("acl", "077", 0o770)];
    let groups = cases.map(|(folder, umask, full)| {
        // The second folder is itself replaced by the fetched directory.
        let folders = [folder.into(), format!("{folder}-replaced")].map(|folder: String| federation.path(&folder));
        let [group, _] = folders.each_ref().map(|folder| share(folder));
        folders.iter().filter(|_| folder == "acl").for_each(|folder| set_default_acl(folder));
        let script = format!(
            "umask {umask}; hydra sync /lab {folder}/mirror; hydra fetch /lab/sub/a /lab/tree {folder}/new/deep/
             hydra fetch /lab/tree {folder}-replaced"
        );
        federation.bash(&script).succeeds();
        folders.iter().for_each(|folder| assert_modes(folder, full, group));
        assert_eq!(folders[1].metadata().unwrap().mode() & 0o7777, 0o2770);
        group
    });
    federation.stop_for_export();
    for ((folder, umask, full), group) in cases.into_iter().zip(groups) {
        federation.bash(&format!("umask {umask}; hydra export node {folder}/exported")).succeeds();
        assert_modes(&federation.path(folder), full, group);
    }
}

fn nothing_fails_where_modes_times_and_locks_are_refused() {
    let federation = published();
    let flaws = Flaws {
        locks: Locks::Fail(fuser::Errno::ENOSYS),
        has_no_hard_links: true,
        has_no_extended_attributes: true,
        refuses_modes: true,
        refuses_times: true,
        refuses_folder_syncs: true,
        ..Flaws::default()
    };
    let _mount = flaws.mount(&federation.path("disk"), &federation.path("share"));
    for flags in ["", " --force"] {
        federation.line(&format!("sync /lab share/mirror{flags}")).succeeds();
        federation.line(&format!("fetch /lab/tree /lab/tree/in/run.sh share/{flags}")).succeeds();
    }
    federation.stop_for_export();
    federation.line("export node share/exported").succeeds();
    for copy in ["disk/mirror/tree", "disk/tree", "disk/exported/lab/tree"] {
        federation.assert_same_tree("source/tree", copy);
    }
    federation.assert_same_tree("source/tree/in/run.sh", "disk/run.sh");
    assert_eq!(names_in(&federation.path("disk/exported")), ["lab"]);
}

//! Directories, versions, encryption, mounts and mirrors.

mod damaged_secret;
mod encryption;
mod hostile;
mod kernel;
mod long_history;
mod mass_delete;
mod mirror;
mod mount;
mod nearby;
mod repeated_delete;
mod trees;
mod versions;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::time::Duration;

use hydra_ndn::time::UnixTime;
use hydra_protocol::command::Deletion;
use hydra_protocol::names::Verb;
use hydra_protocol::query::VersionInfo;
use hydra_protocol::{Refusal, signed};
use hydra_transport::CallError;
use serde_json::Value;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    trees::register(suite);
    hostile::register(suite);
    versions::register(suite);
    long_history::register(suite);
    repeated_delete::register(suite);
    encryption::register(suite);
    damaged_secret::register(suite);
    nearby::register(suite);
    mirror::register(suite);
    mass_delete::register(suite);
    mount::register(suite);
    kernel::register(suite);
}

/// Writes a file, and the folders on the way to it.
pub fn write(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

/// Creates a directory with every kind of entry that can be published, and with more small files than one page lists.
pub fn create_sample_tree(top: &Path) {
    write(top.join("lanes/one/reads.bam"), random_bytes(1, 3 * MIB));
    write(top.join("lanes/two/counts.tsv"), "gene\t7\n");
    write(top.join("empty"), "");
    write(top.join("run.sh"), "#!/bin/sh\n");
    fs::set_permissions(top.join("run.sh"), fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir_all(top.join("hollow/inside")).unwrap();
    for (link, target) in [("near", "lanes/one"), ("far", "/etc/hostname"), ("dangling", "../nowhere")] {
        symlink(target, top.join(link)).unwrap();
    }
    for name in [&b"new\nline"[..], b"\xff\xfe", b"-rf", b" ", b"seg=1", b"...", b"\x1b[2J", &[b'n'; 255]] {
        write(top.join("odd").join(OsStr::from_bytes(name)), name);
    }
    (0..1500).for_each(|number| write(top.join(format!("many/{number:04}")), random_bytes(number, 700)));
}

impl Federation {
    /// One node that keeps one copy, for cases in which more would only cost time.
    pub fn single_node() -> Self {
        let federation = Self::start(Setup::DEFAULT, 1);
        federation.declare("copies: 1");
        federation
    }

    /// Inserts a path, waits for every copy, and returns what the command printed.
    #[track_caller]
    pub fn publish(&self, path: &str, name: &str, flags: &[&str]) -> Value {
        self.hydra(&["insert", path, name, "--wait", "all", "--json"]).args(flags).json()
    }

    #[track_caller]
    pub fn assert_same_tree(&self, one: &str, other: &str) {
        assert_same_tree(&self.path(one), &self.path(other));
    }

    /// Signs one deletion of these versions. Returns a function that sends that same deletion to the first node on
    /// each call.
    fn deletion(&self, name: &str, versions: &[VersionInfo]) -> impl Fn() -> Result<(), Refusal> + use<> {
        let (client, names) = (self.client(), self.settings().prefix);
        let (name, versions) = (name.parse().unwrap(), versions.iter().map(|info| info.id).collect());
        let deletion = Deletion { name, versions, created: UnixTime::now(), as_admin: false };
        let (trust, user) = (client.trust(), client.identity().unwrap());
        let deletion = deletion.sign(&names, &user);
        let name = names.service_at(&"node1.local".parse().unwrap(), &Verb::Delete.into());
        move || {
            let command = || signed::command(name.clone(), &deletion, &user, UnixTime::now());
            match block_on(client.network().call::<()>(&trust, None, Duration::from_secs(30), command)) {
                Ok(_) => Ok(()),
                Err(CallError::Refused(refusal)) => Err(refusal),
                Err(other) => panic!("{other}"),
            }
        }
    }

    /// The versions in one report on a name, the current one first.
    pub fn reported_versions(&self, name: &str) -> Vec<VersionInfo> {
        block_on(self.client().file(&name.parse().unwrap(), None)).unwrap().versions
    }

    /// The `field` of each row that a command prints.
    #[track_caller]
    pub fn column(&self, arguments: &[&str], field: &str) -> Vec<String> {
        let rows = self.hydra(arguments).arg("--json").json();
        rows.as_array().unwrap().iter().map(|row| row[field].as_str().unwrap().into()).collect()
    }
}

#[track_caller]
pub fn number(report: &Value, field: &str) -> usize {
    report[field].as_u64().unwrap_or_else(|| panic!("no {field} in {report}")) as usize
}

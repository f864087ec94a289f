//! A running `hydra mount`, and comparing trees.

use std::fs;
use std::io::{BufRead, BufReader, Lines};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{ChildStdout, Stdio};

use rustix::process::Signal;
use serde_json::Value;

use super::{Federation, Running, signal};

/// It is unmounted when it is dropped.
pub struct Mount {
    process: Running,
    events: Lines<BufReader<ChildStdout>>,
}

impl Federation {
    /// Returns once the folder is mounted.
    pub fn mount(&self, arguments: &[&str]) -> Mount {
        let mut child =
            self.hydra(&["mount", "--json"]).args(arguments).stdout(Stdio::piped()).spawn().unwrap();
        let mut events = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(events.next().expect("the mount failed").unwrap().contains("mounted"));
        Mount { process: Running(child), events }
    }
}

impl Mount {
    /// Unmounts it, and returns the bytes that it fetched.
    pub fn end(mut self) -> u64 {
        self.unmount().expect("it did not unmount")["received_bytes"].as_u64().unwrap()
    }

    fn unmount(&mut self) -> Option<Value> {
        self.process.0.try_wait().unwrap().is_none().then(|| signal(self.process.0.id(), Signal::TERM))?;
        let last = self.events.next()?.ok()?;
        self.process.0.wait().unwrap().success().then(|| serde_json::from_str(&last).unwrap())
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        self.unmount();
    }
}

/// Compares names, kinds, content, links' targets and the owner's execute bit.
#[track_caller]
pub fn assert_same_tree(one: &Path, other: &Path) {
    let [ours, theirs] = [one, other].map(|path| path.symlink_metadata().unwrap());
    let shape = |found: &fs::Metadata| (found.file_type().is_dir(), found.is_symlink(), found.mode() & 0o100);
    assert_eq!(shape(&ours), shape(&theirs), "{other:?}");
    if ours.is_symlink() {
        assert_eq!(one.read_link().unwrap(), other.read_link().unwrap());
    } else if ours.is_dir() {
        let [names, their_names] = [one, other].map(|folder| {
            let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name());
            entries.collect::<std::collections::BTreeSet<_>>()
        });
        assert_eq!(names, their_names, "{other:?}");
        names.iter().for_each(|name| assert_same_tree(&one.join(name), &other.join(name)));
    } else {
        assert!(fs::read(one).unwrap() == fs::read(other).unwrap(), "{other:?} differs");
    }
}

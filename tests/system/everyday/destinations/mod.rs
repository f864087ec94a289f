//! Fetching, mirroring and exporting onto the file systems that people have.

mod any_file_system;
mod collisions;
mod damage;
mod dry_run;
mod flawed;
mod holes;
mod interrupts;
mod locks;
mod paths;
mod shared_folders;
mod streams;
mod times;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::{Command, Output};
use std::time::Duration;

use flawed::{Flaws, Locks, Names};
use serde_json::{Value, json};

use crate::datasets::{number, write};
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    any_file_system::register(suite);
    collisions::register(suite);
    damage::register(suite);
    dry_run::register(suite);
    holes::register(suite);
    interrupts::register(suite);
    locks::register(suite);
    paths::register(suite);
    shared_folders::register(suite);
    streams::register(suite);
    times::register(suite);
}

/// The content of each file, and the target of each link, by its path below the top.
type Contents = BTreeMap<String, Vec<u8>>;

/// Everything at or below `top`, except for what `hydra` hides. A single file has the empty path.
fn contents(top: &Path) -> Contents {
    let Ok(found) = top.symlink_metadata() else { return Contents::new() };
    if !found.is_dir() {
        let link = top.read_link().map(|target| format!("-> {}", target.display()).into_bytes());
        return [(String::new(), link.or_else(|_| fs::read(top)).unwrap())].into();
    }
    let below = |name: String| {
        contents(&top.join(&name)).into_iter().map(move |(path, bytes)| (format!("/{name}{path}"), bytes))
    };
    names_in(top).into_iter().filter(|name| !name.starts_with(".hydra")).flat_map(below).collect()
}

fn names_in(folder: &Path) -> Vec<String> {
    let names = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.collect();
    names.sort();
    names
}

/// All that a command printed, on either stream.
fn said(output: &Output) -> String {
    String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into()
}

/// Like [`Run::fails_with`], for a command that also reports the names that did not fail.
#[track_caller]
fn assert_fails(command: &mut Command, words: &[&str]) {
    let output = command.finish();
    let text = said(&output);
    assert!(
        output.status.code() == Some(1) && words.iter().all(|word| text.contains(word)),
        "{words:?}: {text}"
    );
}

impl Federation {
    /// `hydra` with the words of `line` as its arguments.
    fn line(&self, line: &str) -> Command {
        self.hydra(&line.split(' ').collect::<Vec<_>>())
    }

    /// Runs `script` in bash, where `hydra` is the command. The first failure ends it.
    fn bash(&self, script: &str) -> Command {
        let mut bash = self.hydra_from(Path::new("bash"), &["-euo", "pipefail", "-c"]);
        bash.arg(format!("hydra() {{ \"$0\" \"$@\"; }}\n{script}")).arg(self.hydra(&[]).get_program());
        bash
    }

    #[track_caller]
    fn local_text(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap()
    }

    #[track_caller]
    fn metadata(&self, path: &str) -> fs::Metadata {
        self.path(path).metadata().unwrap()
    }

    /// Publishes `bytes` as a first or a later version of `name`.
    #[track_caller]
    fn put(&self, name: &str, bytes: impl AsRef<[u8]>) {
        self.insert_command(name, bytes.as_ref()).arg("--new-version").succeeds();
    }

    /// Stops the federation, and links `node` to its first node's folder, for `hydra export node`.
    fn stop_for_export(&self) {
        symlink(&self.nodes()[0].dir, self.path("node")).unwrap();
        self.down();
    }

    /// Starts `command` through a link that never delivers the chunk of `bytes` at `offset`.
    fn stall(&self, command: &mut Command, bytes: &[u8], offset: usize) -> (std::process::Child, Link) {
        let withheld = bytes[offset..].first_chunk().copied();
        let link = Link::to(&self.nodes()[0].face, Faults { withheld, ..Faults::default() });
        let piped = std::process::Stdio::piped;
        command.args(["--face", &link.face, "--data-path", "forwarder"]).stdout(piped()).stderr(piped());
        (command.spawn().unwrap(), link)
    }
}

/// The length of the longest file at or below `path`, hidden ones included.
fn longest_file(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| longest_file(&entry.path())).max().unwrap_or(0),
        Err(_) => path.metadata().map_or(0, |found| found.len()),
    }
}

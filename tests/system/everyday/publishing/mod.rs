//! Inserting as `cp` and `rsync` would, and the times and speed of a mount.

mod empty;
mod links;
mod mounted;
mod obstacles;
mod several;
mod times;

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use hydra_client::{OpenOptions, Opened};
use hydra_protocol::LongName;
use serde_json::{Value, json};

use crate::datasets::{number, write};
use crate::rig::*;

pub fn register(suite: &mut Suite) {
    times::register(suite);
    links::register(suite);
    several::register(suite);
    obstacles::register(suite);
    empty::register(suite);
    mounted::register(suite);
}

/// What a command printed.
struct Said {
    out: String,
    error: String,
}

impl Said {
    /// Runs a command, and checks its exit status.
    #[track_caller]
    fn by(command: &mut Command, status: i32) -> Self {
        let output = command.finish();
        let [out, error] = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        assert_eq!(output.status.code(), Some(status), "{out}{error}");
        Self { out, error }
    }

    #[track_caller]
    fn with_words(self, expected: &[&str]) -> Self {
        for words in expected {
            assert!(self.error.contains(words), "{words:?} is not in: {}", self.error);
        }
        self
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap()
    }
}

/// The labels of a name's versions, the current one first.
fn labels(federation: &Federation, name: &str) -> Vec<u64> {
    federation.reported_versions(name).iter().map(|info| info.version).collect()
}

/// Opens a name through the library, with the user's secret if there is one.
#[track_caller]
fn open(federation: &Federation, name: &str) -> Opened {
    let mut options = OpenOptions::default();
    let secret = fs::read_to_string(federation.path(".config/hydra/secret"));
    options.secret = secret.ok().map(|text| text.parse().unwrap());
    block_on(federation.client().open(&LongName::parse(name.as_bytes()).unwrap(), &options)).unwrap()
}

//! Copying, moving, deleting and undeleting.

mod copy;
mod delete;
mod manners;
mod trash;

use serde_json::Value;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    copy::register(suite);
    delete::register(suite);
    manners::register(suite);
    trash::register(suite);
}

impl Federation {
    /// Adds one version for each of `contents`, and returns the labels of all versions, the current one first.
    fn add_versions(&self, name: &str, contents: &[&str]) -> Vec<u64> {
        for content in contents {
            self.insert_command(name, content.as_bytes()).args(["--new-version", "--wait", "all"]).succeeds();
        }
        self.labels(name)
    }

    fn labels(&self, name: &str) -> Vec<u64> {
        self.reported_versions(name).iter().map(|info| info.version).collect()
    }

    /// The content of each version, the current one first.
    fn history(&self, name: &str) -> Vec<String> {
        let read = |label: &u64| self.text(&["fetch", name, "-", "--version", &label.to_string()]);
        self.labels(name).iter().map(read).collect()
    }

    #[track_caller]
    fn text(&self, arguments: &[&str]) -> String {
        String::from_utf8(self.hydra(arguments).succeeds()).unwrap()
    }

    #[track_caller]
    fn json_of(&self, arguments: &[&str]) -> Value {
        self.hydra(arguments).arg("--json").json()
    }
}

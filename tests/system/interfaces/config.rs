//! Configuration files written for the release, and what they mean once the defaults are filled in.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use hydra_client::Settings;
use hydra_client::config::{ConfigError, load_yaml};
use hydra_node::config::{ForwarderConfig, LiveConfig, NodeConfig};
use serde::Serialize;
use serde_json::Value;

use super::{Surface, schema};
use crate::rig::Suite;

pub fn register(suite: &mut Suite) {
    suite.once(&[], configuration_files_keep_their_meaning);
}

fn configuration_files_keep_their_meaning() {
    let inputs: BTreeMap<String, Value> = serde_yaml::from_str(include_str!("inputs/config.yaml")).unwrap();
    let (folder, mut surface) = (tempfile::tempdir().unwrap(), Surface::default());
    let path = folder.path().join("config.yaml");
    for (subject, content) in inputs {
        fs::write(&path, serde_yaml::to_string(&content).unwrap()).unwrap();
        let meaning = load(&subject, &path).unwrap_or_else(|error| panic!("{subject} is refused: {error}"));
        for leaf in schema::leaves("", &meaning) {
            surface.add(&subject, leaf.replace(folder.path().to_str().unwrap(), "FOLDER"));
        }
    }
    surface.assert_keeps("config");
}

/// Reads a file with the code that its program uses, which the first word of `subject` names.
fn load(subject: &str, path: &Path) -> Result<Value, ConfigError> {
    fn meaning(config: impl Serialize) -> Value {
        serde_json::to_value(config).unwrap()
    }
    match subject.split(' ').next().unwrap() {
        "client.yaml" => Settings::load(path).map(meaning),
        "forwarder.yaml" => ForwarderConfig::load(path).map(meaning),
        "live.yaml" => LiveConfig::load(path).map(meaning),
        "noc.yaml" => hydra_noc::Config::load(path).map(meaning),
        "node.yaml" => NodeConfig::load(path).map(meaning),
        "policy.yaml" => load_yaml::<hydra_noc::PolicyFile>(path).map(meaning),
        other => panic!("nothing reads {other}"),
    }
}

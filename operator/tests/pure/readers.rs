//! Checks that each generated file is accepted by the code that reads it in a pod.

use std::path::Path;
use std::time::Duration;

use hydra_client::Settings;
use hydra_client::config::load_yaml;
use hydra_node::config::{ForwarderConfig, LiveConfig, NodeConfig};
use hydra_operator::build::config;
use serde_json::json;

use crate::fixture::{EVERY_FIELD, World};

fn read<T, E: std::fmt::Display>(text: &str, load: fn(&Path) -> Result<T, E>) -> T {
    let environment = [("POD_NAME", "g-a-0"), ("POD_IP", "192.0.2.1"), ("HOST_NAME", "7"), ("ZONE", "")];
    let expand = |text: String, (name, value): (&str, &str)| text.replace(&format!("${{{name}}}"), value);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, environment.into_iter().fold(text.to_owned(), expand)).unwrap();
    load(file.path()).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

fn followed(world: &World, pod: &str) -> String {
    let map = world.object("ConfigMap", &world.federation().names.child("followed"));
    map["data"][format!("{pod}.yaml")].as_str().unwrap().into()
}

#[test]
fn every_field_reaches_the_program_that_it_is_for() {
    let world = World::empty(serde_yaml::from_str(EVERY_FIELD).unwrap());
    let federation = world.federation();

    let [fast, bulk] =
        [0, 1].map(|n| read(&config::node(&federation, &federation.spec.pools[n]), NodeConfig::load));
    assert_eq!(fast.name.to_string(), "g-a-0.clemson");
    assert_eq!((fast.favor.weight, fast.favor.reserve.unwrap().0), (2.0, 50 << 30));
    assert_eq!((fast.uplinks.len(), fast.announce.len()), (1, 1));
    assert_eq!(fast.favor_inputs().zone.as_deref(), Some("machine-room"));
    assert_eq!((bulk.favor_inputs().zone, bulk.favor_inputs().host), (None, Some("7".into())));

    let live = read(&followed(&world, "archive-fast-0"), LiveConfig::load);
    assert_eq!(live.upkeep.unwrap().repair_rate.unwrap().0, 200_000_000);
    assert_eq!(live.capacity.unwrap().0, 2 << 40);
    assert_eq!(live.external.forwarder, "tcp://hydra.example.edu:6363".parse().ok());
    assert_eq!(read(&config::builtin_forwarder(&federation), ForwarderConfig::load).cache_packets, 40_960);
    assert_eq!(read(&config::noc(&federation), hydra_noc::Config::load).smtp.unwrap().port, Some(587));
    assert_eq!(read(&config::client(&federation, "tcp://h:1"), Settings::load).prefix, federation.prefix);

    let policy = read(&followed(&world, "archive-noc-0"), load_yaml::<hydra_noc::PolicyFile>);
    assert_eq!((policy.copies, policy.users.len(), policy.queries_off.len()), (Some(3), 3, 1));
    assert_eq!((policy.announce.len(), policy.open_namespaces.len()), (1, 1));
    assert_eq!((policy.pins.len(), policy.quotas.values().next().unwrap().0), (1, 5 << 40));
}

#[test]
fn discovery_is_off_in_every_pod_in_words_that_an_older_image_accepts() {
    let world = World::healthy(3);
    let federation = world.federation();
    for pool in ["noc", &federation.spec.pools[0].name] {
        let set = world.object("StatefulSet", &federation.names.child(pool));
        let environment = set["spec"]["template"]["spec"]["containers"][0]["env"].as_array().unwrap();
        assert!(environment.contains(&json!({"name": hydra_client::discovery::SWITCH, "value": "off"})));
    }
    let node = read(&config::node(&federation, &federation.spec.pools[0]), NodeConfig::load);
    assert_eq!((node.discovery, node.discovers()), (None, false));
    assert!(!read(&config::noc(&federation), hydra_noc::Config::load).discovery);
}

#[test]
fn policy_leaves_time_for_a_restart_unless_told_otherwise() {
    let mut world = World::healthy(3);
    let grace = |world: &World| {
        read(&followed(world, "g-noc-0"), load_yaml::<hydra_noc::PolicyFile>).repair_grace.unwrap().0
    };
    assert_eq!(grace(&world), Duration::from_secs(300));
    world.manifest["spec"]["policy"] = json!({"repairGrace": "1h30m"});
    assert_eq!(grace(&world), Duration::from_secs(5400));
}

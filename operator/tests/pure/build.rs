//! What validation refuses, and what is built from what it accepts.

use hydra_operator::site::{Membership, Service};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1 as core;
use k8s_openapi::api::networking::v1::Ingress;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use serde_json::{Value, json};

use crate::fixture::{EVERY_FIELD, World, check, manifest};

fn every_field() -> World {
    World::empty(serde_yaml::from_str(EVERY_FIELD).unwrap())
}

fn followed(world: &World, pod: &str) -> Value {
    let map = world.object("ConfigMap", "g-followed");
    serde_yaml::from_str(map["data"][format!("{pod}.yaml")].as_str().unwrap()).unwrap()
}

fn leaves(value: &Value, path: String, found: &mut Vec<String>) {
    match value {
        Value::Object(fields) => fields
            .iter()
            .for_each(|(key, value)| leaves(value, format!("{path}/{}", key.replace('/', "~1")), found)),
        Value::Array(items) => items
            .iter()
            .enumerate()
            .for_each(|(index, value)| leaves(value, format!("{path}/{index}"), found)),
        _ => found.push(path),
    }
}

#[test]
fn wrong_manifest_is_refused_with_the_field_named() {
    for (pointer, value, field) in [
        ("/policy/minCopies", json!(4), "spec.policy.minCopies"),
        ("/pools/1/name", json!("fast"), "spec.pools[1].name"),
        ("/pools/1/name", json!("noc"), "spec.pools[1].name"),
        ("/policy/announce/0", json!("/query"), "spec.policy.announce[0]"),
        ("/policy/quotas", json!({"/a/../b": "1Ti"}), "spec.policy.quotas"),
        ("/copies", json!(10), "spec.copies"),
        ("/policy/heartbeat", json!("61m"), "spec.policy.heartbeat"),
        ("/policy/repairGrace", json!("30d 1h"), "spec.policy.repairGrace"),
        ("/pools/0/storage/size", json!("2Tb"), "spec.pools[0].storage.size"),
        ("/pools/0/favor/prefer/0", json!(format!("/{}", "a".repeat(999))), "spec.pools[0].favor"),
        ("/pools/0/podLabels", json!({"hydra.ndn.io/pool": "x"}), "spec.pools[0].podLabels"),
        ("/sidecar/resources/limits/memory", json!("64Mi"), "spec.sidecar.resources.limits.memory"),
        ("/users/0/email", json!("admin@hydra.invalid"), "spec.users[0].email"),
        ("/users/0/namespaces/0", json!(""), "spec.users[0].namespaces[0]"),
        ("/replaceAfter", json!("soon"), "spec.replaceAfter"),
    ] {
        let mut manifest = every_field().manifest;
        *manifest["spec"].pointer_mut(pointer).unwrap() = value;
        assert_eq!(check(&manifest).unwrap_err().field, field);
    }
}

#[test]
fn every_built_field_is_one_that_kubernetes_knows() {
    fn round_trip<K: serde::de::DeserializeOwned + serde::Serialize>(object: &Value) -> Value {
        json!(serde_json::from_value::<K>(object.clone()).unwrap())
    }
    let mut builtin = manifest(3);
    builtin["spec"]["forwarder"] = json!("Builtin");
    for object in [every_field().objects(), World::empty(builtin).objects()].concat() {
        let typed = match object["kind"].as_str().unwrap() {
            "StatefulSet" => round_trip::<StatefulSet>(&object),
            "Service" => round_trip::<core::Service>(&object),
            "Ingress" => round_trip::<Ingress>(&object),
            "ConfigMap" => round_trip::<core::ConfigMap>(&object),
            _ => round_trip::<PodDisruptionBudget>(&object),
        };
        let mut paths = Vec::new();
        leaves(&object, String::new(), &mut paths);
        paths.iter().for_each(|path| assert_eq!(typed.pointer(path), object.pointer(path), "{path}"));
    }
}

#[test]
fn every_container_is_unprivileged_with_a_read_only_root() {
    let objects = every_field().objects();
    let pods: Vec<_> = objects.iter().filter_map(|object| object.pointer("/spec/template/spec")).collect();
    assert_eq!(pods.len(), 3);
    for pod in pods {
        assert_eq!(pod["securityContext"]["runAsNonRoot"], true);
        for container in
            ["containers", "initContainers"].iter().filter_map(|list| pod[list].as_array()).flatten()
        {
            let expected = json!({
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            });
            assert_eq!(container["securityContext"], expected);
        }
    }
}

#[test]
fn edit_restarts_pods_exactly_when_it_changes_their_template() {
    let before = every_field();
    let mut paths = Vec::new();
    leaves(&before.manifest["spec"], "/spec".into(), &mut paths);
    let mut edits = 0;
    for path in paths.iter().filter(|path| !path.ends_with("/name") || !path.contains("/pools/")) {
        let mut after = every_field();
        let value = after.manifest.pointer_mut(path).unwrap();
        *value = match &*value {
            Value::Bool(flag) => json!(!flag),
            Value::Number(number) => json!(number.as_u64().unwrap() + 1),
            Value::String(text) => json!(match text.as_str() {
                "LoadBalancer" => "NodePort".into(),
                "StartTls" => "Implicit".into(),
                "IfNotPresent" => "Always".into(),
                "NFD" => "Builtin".into(),
                "Direct" => "Forwarder".into(),
                "Retain" => "Delete".into(),
                "Info" => "Debug".into(),
                "files" => "nodes".into(),
                text if text.starts_with(|first: char| first.is_ascii_digit()) => format!("1{text}"),
                text => format!("{text}x"),
            }),
            _ => unreachable!(),
        };
        for set in ["archive-fast", "archive-noc"] {
            let [(old_revision, old), (new_revision, new)] = [&before, &after].map(|world| {
                let mut template = world.object("StatefulSet", set)["spec"]["template"].take();
                (template["metadata"]["annotations"]["hydra.ndn.io/revision"].take(), template)
            });
            assert_eq!(old_revision != new_revision, old != new, "{path} in {set}");
        }
        edits += 1;
    }
    assert!(edits > 60, "{edits}");
}

/// If this fails, upgrading the operator would restart every pod of every federation.
#[test]
fn revision_of_an_unchanged_manifest_never_changes() {
    let revision = |world: World, pool| hydra_operator::build::revision(&world.federation(), pool).unwrap();
    // This is the first release's example, which is never edited.
    let released = include_str!("../../../tests/system/interfaces/inputs/every-field.yaml");
    let released = || World::empty(serde_yaml::from_str(released).unwrap());
    let found = [revision(released(), "fast"), revision(released(), "noc"), revision(World::healthy(1), "a")];
    assert_eq!(found, ["4f0ae4f0d5290b78", "4cba646aa7360daf", "95f2365c9fe463e9"]);
}

#[test]
fn image_that_the_manifest_leaves_out_survives_an_operator_upgrade() {
    let mut manifest = manifest(3);
    manifest["status"] = json!({"image": "hydra:0", "nfdImage": "nfd:0"});
    let federation = check(&manifest).unwrap();
    assert_eq!((federation.image.as_str(), federation.nfd_image.as_deref()), ("hydra:0", Some("nfd:0")));
    manifest["spec"]["image"] = json!("hydra:2");
    assert_eq!(check(&manifest).unwrap().image, "hydra:2");
}

#[test]
fn cache_grows_with_the_sidecars_memory_limit() {
    for (limit, packets) in [("256Mi", 8192), ("1Gi", 40960)] {
        let mut manifest = manifest(1);
        manifest["spec"]["sidecar"] = json!({"resources": {"limits": {"memory": limit}}});
        let text = hydra_operator::build::config::nfd(&check(&manifest).unwrap());
        assert!(text.contains(&format!("cs_max_packets {packets}\n")), "{text}");
    }
}

#[test]
fn size_as_people_write_it_becomes_a_kubernetes_quantity() {
    let mut manifest = manifest(1);
    manifest["spec"]["pools"][0]["storage"]["size"] = json!("500 GB");
    let world = World::empty(manifest);
    let claim = &world.object("StatefulSet", "g-a")["spec"]["volumeClaimTemplates"][0];
    assert_eq!(claim["spec"]["resources"]["requests"]["storage"], "500G");
    assert_eq!(followed(&world, "g-a-0")["capacity"], 500_000_000_000u64);
}

#[test]
fn ingress_leads_to_the_public_paths_of_the_nodes() {
    let world = every_field();
    let rule = &world.object("Ingress", "archive")["spec"]["rules"][0];
    assert_eq!(rule["host"], "data.example.edu");
    let paths = rule["http"]["paths"].as_array().unwrap().iter();
    let paths: Vec<_> = paths.map(|path| [&path["pathType"], &path["path"]]).collect();
    assert_eq!(paths, [["Exact", "/"], ["Prefix", "/assets"], ["Prefix", "/files"], ["Prefix", "/api"]]);
    let backend = &rule["http"]["paths"][0]["backend"]["service"];
    let service = &world.object("Service", backend["name"].as_str().unwrap())["spec"];
    assert_eq!(
        service["ports"],
        json!([{"name": backend["port"]["name"], "port": 8080, "targetPort": 8080}])
    );
    assert_eq!(service["selector"]["app.kubernetes.io/component"], "node");
}

#[test]
fn users_become_policy() {
    let mut world = World::healthy(3);
    world.manifest["spec"]["users"] = json!([{"email": "alice@example.edu", "namespaces": ["/axolotl"]}]);
    let expected = json!([
        {"email": "alice@example.edu", "namespaces": ["/axolotl"], "admin": false},
        {"email": "admin@hydra.invalid", "namespaces": ["/"], "admin": true},
    ]);
    assert_eq!(followed(&world, "g-noc-0")["users"], expected);
}

#[test]
fn drained_node_is_told_to_stay_out_until_its_pod_is_gone() {
    let mut world = World::healthy(4);
    world.scale(3);
    world.tell("g-a-3", |peer| peer.state = Membership::Left);
    assert_eq!(world.plan().sizes["a"], 3);
    assert_eq!(["g-a-2", "g-a-3"].map(|pod| followed(&world, pod)["drain"].take()), [false, true]);
}

#[test]
fn site_that_joins_has_no_noc() {
    let world =
        World::empty(serde_yaml::from_str(include_str!("../../../examples/second-campus.yaml")).unwrap());
    let text = serde_json::to_string(&world.objects()).unwrap();
    assert!(!text.contains("noc") && text.contains(r#""name":"invitation""#), "{text}");
}

#[test]
fn nodes_are_told_the_faces_at_which_other_sites_reach_them() {
    let mut world = World::healthy(1);
    let service = |ingress: &str, first: u16| Service {
        ingress: Some(ingress.into()),
        node_ports: [(6363, first), (6364, first + 1)].into(),
    };
    world.site.services =
        [("g".into(), service("lb", 30000)), ("g-a-0".into(), service("fd00::1", 31000))].into();
    world.pod("g-a-0").host_ip = Some("192.0.2.1".into());
    for (expose, forwarder, direct) in [
        (json!({}), "tcp://g.lab.svc:6363", Some("tcp://g.lab.svc:6364")),
        (json!({"type": "NodePort"}), "tcp://192.0.2.1:30000", Some("tcp://192.0.2.1:30001")),
        (json!({"type": "NodePort", "perNode": true, "host": "h"}), "tcp://h:31000", Some("tcp://h:31001")),
        (json!({"type": "LoadBalancer", "host": "h"}), "tcp://h:6363", Some("tcp://h:6364")),
        (
            json!({"type": "LoadBalancer", "perNode": true}),
            "tcp://[fd00::1]:6363",
            Some("tcp://[fd00::1]:6364"),
        ),
    ] {
        world.manifest["spec"]["expose"] = expose;
        let external = &followed(&world, "g-a-0")["external"];
        assert_eq!((external["forwarder"].as_str(), external["direct"].as_str()), (Some(forwarder), direct));
    }
}

#[test]
fn other_sites_can_reach_nodes_that_need_them_in_order_to_become_ready() {
    let mut world = World::healthy(2);
    world.manifest["spec"]["expose"] = json!({"type": "NodePort", "perNode": true});
    let leads_to_all =
        |world: &World, name| world.object("Service", name)["spec"]["publishNotReadyAddresses"] == true;
    world.stop("g-a-0", 0);
    assert!(!leads_to_all(&world, "g") && leads_to_all(&world, "g-a-0"));
    world.stop("g-a-1", 0);
    assert!(leads_to_all(&world, "g"));
}

//! What the pod templates become on different clusters.

use serde_json::{Value, json};

use super::World;
use crate::resource::IpFamily::{IPv4, IPv6};

fn file(world: &World, pool: &str, name: &str) -> String {
    world.template(pool)["metadata"]["annotations"][format!("hydra.ndn.io/{name}")].as_str().unwrap().into()
}

fn all_limits(world: &World) -> [Value; 3] {
    [("a", "containers"), ("a", "initContainers"), ("noc", "containers")]
        .map(|(pool, list)| world.template(pool)["spec"][list][0]["resources"]["limits"].take())
}

#[test]
fn containers_get_limits_only_under_a_quota_and_never_below_their_requests() {
    let mut world = World::healthy();
    assert_eq!(all_limits(&world), [Value::Null, json!({"memory": "268435456"}), Value::Null]);
    world.cluster.required_limits = ["cpu".into(), "memory".into()].into();
    world.spec["pools"][0]["resources"] = json!({"requests": {"cpu": "1500m", "memory": "512Mi"}});
    world.spec["noc"] = json!({"resources": {"limits": {"cpu": "20m"}}});
    assert_eq!(
        all_limits(&world),
        [
            json!({"cpu": "1500m", "memory": "1Gi"}),
            json!({"cpu": "500m", "memory": "268435456"}),
            json!({"cpu": "20m", "memory": "128Mi"}),
        ]
    );
}

#[test]
fn empty_security_context_leaves_the_ids_to_the_cluster_and_stays_restricted() {
    let mut world = World::healthy();
    assert_eq!(world.template("a")["spec"]["securityContext"]["runAsUser"], 65532);
    world.spec["podSecurityContext"] = json!({});
    let expected = json!({
        "runAsNonRoot": true,
        "fsGroupChangePolicy": "OnRootMismatch",
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    for pool in ["a", "noc"] {
        assert_eq!(world.template(pool)["spec"]["securityContext"], expected);
    }
}

#[test]
fn pods_touch_ipv6_only_on_a_cluster_that_has_it() {
    let mut world = World::healthy();
    world.spec["expose"] = json!({"udp": true});
    for (families, answer, listen, advertise) in [
        (vec![IPv4], "no", "0.0.0.0:8080", "tcp://${POD_IP}:6363"),
        (vec![IPv4, IPv6], "yes", "[::]:8080", "tcp://[${POD_IP}]:6363"),
    ] {
        world.cluster.ip_families = families;
        assert_eq!(file(&world, "a", "nfd.conf").matches(&format!("enable_v6 {answer}\n")).count(), 2);
        let [node, noc] = [file(&world, "a", "node.yaml"), file(&world, "noc", "noc.yaml")];
        assert!(node.contains(listen) && node.contains(advertise) && noc.contains(listen), "{node}{noc}");
    }
}

#[test]
fn nfd_follows_the_log_level_is_pulled_when_absent_and_never_serves_a_websocket_itself() {
    let mut world = World::healthy();
    world.spec["logLevel"] = json!("Warn");
    world.spec["imagePullPolicy"] = json!("Never");
    world.spec["expose"] = json!({"webSocket": true});
    let configuration = file(&world, "a", "nfd.conf");
    assert!(configuration.contains("default_level WARN\n"), "{configuration}");
    assert!(!configuration.contains("websocket") && !configuration.contains("udp"), "{configuration}");
    let policies = ["containers", "initContainers"]
        .map(|list| world.template("a")["spec"][list][0]["imagePullPolicy"].take());
    assert_eq!(policies, ["Never", "IfNotPresent"]);
}

#[test]
fn pods_are_told_where_the_nodes_are_how_to_greet_mail_servers_and_what_to_leave_of_a_shared_disk() {
    let mut world = World::healthy();
    world.spec["smtp"] =
        json!({"host": "mail.example.edu", "from": "noc@example.edu", "helloName": "noc.example.edu"});
    for (pool, name, value) in [
        ("noc", "HYDRA_NOC_PEERS", "tcp://g-nodes.lab.svc:6363"),
        ("noc", "HYDRA_SMTP_HELLO", "noc.example.edu"),
        ("a", "HYDRA_SHARED_DISK_RESERVE", "17"),
    ] {
        let variables = world.template(pool)["spec"]["containers"][0]["env"].take();
        assert!(
            variables.as_array().unwrap().contains(&json!({"name": name, "value": value})),
            "{variables}"
        );
    }
}

#[test]
fn added_field_restarts_pods_exactly_when_it_changes_their_template() {
    let before = World::healthy();
    for (field, value) in [
        ("serviceAccountName", json!("hydra")),
        ("podSecurityContext", json!({})),
        ("uplinkIdentity", json!({"secretName": "key"})),
        ("hold", json!(["g-a-0"])),
        ("expose", json!({"udp": true})),
        ("expose", json!({"webSocket": true})),
        ("expose", json!({"udp": false, "webSocket": false, "ipFamilyPolicy": "SingleStack"})),
        (
            "expose",
            json!({"loadBalancerClass": "a", "externalTrafficPolicy": "Local", "directNodePort": 30000}),
        ),
    ] {
        let mut after = World::healthy();
        after.spec[field] = value;
        for pool in ["a", "noc"] {
            let [(old_revision, old), (new_revision, new)] = [&before, &after].map(|world| {
                let mut template = world.template(pool);
                (template["metadata"]["annotations"]["hydra.ndn.io/revision"].take(), template)
            });
            assert_eq!(old_revision != new_revision, old != new, "{} in {pool}", after.spec[field]);
        }
    }
}

#[test]
fn facts_about_the_cluster_restart_nothing() {
    let mut world = World::healthy();
    world.cluster.ip_families = vec![IPv4, IPv6];
    world.cluster.required_limits = ["cpu".into()].into();
    assert_eq!((world.plan().progress, world.corrections()), (vec![], vec![]));
}

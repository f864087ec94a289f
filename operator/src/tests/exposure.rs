//! The Services, and the addresses that are published for them.

use serde_json::{Value, json};

use super::{NOC_POD, NODES, World};
use crate::cluster::{Class, ServiceDetails};
use crate::plan::Correction::RemakeService;
use crate::resource::IpFamily::{IPv4, IPv6};
use crate::site::Service;
use crate::validate::check_added;

fn ports(world: &World, service: &str) -> Vec<String> {
    let describe = |port: &Value| format!("{}/{}", port["port"], port["protocol"].as_str().unwrap_or("TCP"));
    world.object("Service", service)["spec"]["ports"].as_array().unwrap().iter().map(describe).collect()
}

fn on_node_ports() -> World {
    let mut world = World::healthy();
    world.spec["expose"] = json!({"type": "NodePort"});
    let node_ports = [(6363, 30000), (6364, 31000), (9696, 32000)].into();
    world.site.services.insert("g".into(), Service { ingress: None, node_ports });
    world
}

#[test]
fn shared_service_has_the_direct_face_and_only_the_other_faces_that_are_asked_for() {
    let mut world = World::healthy();
    assert_eq!(ports(&world, "g"), ["6363/TCP", "6364/TCP"]);
    world.spec["expose"] = json!({"udp": true, "webSocket": true});
    world.spec["dataPath"] = json!("Forwarder");
    assert_eq!(ports(&world, "g"), ["6363/TCP", "6363/UDP", "9696/TCP"]);
}

#[test]
fn status_gives_each_face_at_its_own_node_port() {
    let mut world = on_node_ports();
    world.spec["expose"] = json!({"type": "NodePort", "udp": true, "webSocket": true, "host": "fd00::1"});
    world
        .cluster
        .services
        .insert("g".into(), ServiceDetails { udp_node_port: Some(30500), ..Default::default() });
    assert_eq!(
        world.with(|situation| situation.shared_faces()),
        ["tcp://[fd00::1]:30000", "tcp://[fd00::1]:31000", "udp://[fd00::1]:30500", "ws://[fd00::1]:32000"]
    );
}

#[test]
fn shared_direct_face_is_not_advertised_while_a_node_cannot_answer_for_the_others() {
    let mut world = World::healthy();
    let direct =
        |world: &World| world.with(|situation| situation.external_faces("g-a-0").unwrap()["direct"].take());
    assert_eq!(direct(&world), "tcp://g.lab.svc:6364");
    world.cluster.has_first_release = true;
    assert_eq!(direct(&world), Value::Null);
}

#[test]
fn node_port_endpoint_stays_at_its_host_until_that_is_lost() {
    let mut world = on_node_ports();
    let endpoints =
        |world: &World| world.with(|situation| situation.endpoints()).join(" ").replace("tcp://192.0.2", "");
    world.cluster.published_endpoint = Some("tcp://192.0.2.1:30000".into());
    assert_eq!(endpoints(&world), ".1:30000 .0:30000 .2:30000");
    world.lose_host_of("g-a-1", 1);
    assert_eq!(endpoints(&world), ".0:30000 .2:30000");

    world.stop("g-a-0", 1);
    assert_eq!(endpoints(&world), ".0:30000 .2:30000", "the NOC shows that the host is alive");
    world.spec["expose"]["externalTrafficPolicy"] = json!("Local");
    assert_eq!(endpoints(&world), ".2:30000");

    world.stop("g-a-2", 1);
    world.stop(NOC_POD, 1);
    assert_eq!(endpoints(&world), ".0:30000 .2:30000", "a silent host is left out even when no pod is ready");
}

#[test]
fn nodes_keep_their_own_ports_and_a_new_one_takes_the_lowest_that_are_free() {
    let mut world = World::healthy();
    world.spec["expose"] = json!({"type": "LoadBalancer", "perNode": true, "perNodeFirstPort": 6360});
    let first_ports = |world: &World| NODES.map(|pod| ports(world, pod).remove(0));
    assert_eq!(
        first_ports(&world),
        ["6360/TCP", "6366/TCP", "6368/TCP"],
        "the shared Service has 6363 and 6364"
    );

    let details = ServiceDetails { ports: [(6363, 6360), (6364, 6361)].into(), ..Default::default() };
    world.cluster.services.insert("g-a-2".into(), details);
    world.site.services.insert("g-a-2".into(), Service { ingress: Some("lb".into()), ..Service::default() });
    assert_eq!(first_ports(&world), ["6366/TCP", "6368/TCP", "6360/TCP"]);
    let faces = world.with(|situation| situation.external_faces("g-a-2").unwrap());
    assert_eq!(faces, json!({"forwarder": "tcp://lb:6360", "direct": "tcp://lb:6361"}));
}

#[test]
fn site_is_not_ready_while_a_nodes_own_service_has_no_address() {
    let mut world = World::healthy();
    world.spec["expose"] = json!({"type": "LoadBalancer", "perNode": true, "host": "h"});
    let ready = world.condition("Ready");
    assert!(
        ready.starts_with("AwaitingAddress: the Service g-a-0") && ready.contains("perNodeFirstPort"),
        "{ready}"
    );
}

#[test]
fn shared_annotations_reach_only_the_shared_service() {
    let mut world = World::healthy();
    world.spec["expose"] =
        json!({"perNode": true, "annotations": {"pool": "a"}, "sharedAnnotations": {"ip": "b"}});
    let annotations =
        ["g", "g-a-0"].map(|name| world.object("Service", name)["metadata"]["annotations"].take());
    assert_eq!(annotations, [json!({"pool": "a", "ip": "b"}), json!({"pool": "a"})]);
}

#[test]
fn service_is_made_again_only_for_a_change_that_kubernetes_would_refuse() {
    for (was_asked_for, expose, is_remade) in [
        (
            true,
            json!({"type": "LoadBalancer", "loadBalancerClass": "old", "ipFamilies": ["IPv4", "IPv6"]}),
            false,
        ),
        (true, json!({"type": "LoadBalancer", "loadBalancerClass": "new"}), true),
        (true, json!({"type": "LoadBalancer"}), true),
        (false, json!({"type": "LoadBalancer"}), false),
        (true, json!({"type": "NodePort"}), false),
        (true, json!({"type": "NodePort", "ipFamilies": ["IPv6"]}), true),
    ] {
        let mut world = World::healthy();
        let balancer_class = Some(Class { name: Some("old".into()), was_asked_for });
        let details = ServiceDetails { balancer_class, first_ip_family: Some(IPv4), ..Default::default() };
        world.cluster.services.insert("g".into(), details);
        world.spec["expose"] = expose;
        assert_eq!(world.corrections() == [RemakeService("g".into())], is_remade, "{}", world.spec["expose"]);
    }
}

#[test]
fn family_that_the_cluster_lacks_is_refused_before_any_service_is_deleted() {
    let mut world = World::healthy();
    for expose in [json!({"ipFamilies": ["IPv6"]}), json!({"ipFamilyPolicy": "RequireDualStack"})] {
        world.spec["expose"] = expose;
        let check =
            |families| world.with(|situation| check_added(situation.federation, situation.added, families));
        assert_eq!(check(&[IPv4]).unwrap_err().problem, "IPv6 is not configured on this cluster");
        assert!(check(&[IPv4, IPv6]).is_ok());
    }
}

#[test]
fn dual_stack_service_names_both_families_with_the_wanted_one_first() {
    let mut world = World::healthy();
    world.cluster.ip_families = vec![IPv4, IPv6];
    for (policy, expected) in [("PreferDualStack", json!(["IPv6", "IPv4"])), ("SingleStack", json!(["IPv6"]))]
    {
        world.spec["expose"] = json!({"ipFamilyPolicy": policy, "ipFamilies": ["IPv6"]});
        assert_eq!(world.object("Service", "g")["spec"]["ipFamilies"], expected);
    }
}

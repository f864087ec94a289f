//! `hydra-operator crd` and `hydra-operator render`.

use std::process::Command;

use hydra_operator::render::render;
use serde_json::Value;

use crate::fixture::{EVERY_FIELD, images};

#[test]
fn checked_in_definitions_are_current() {
    let printed = Command::new(env!("CARGO_BIN_EXE_hydra-operator")).arg("crd").output().unwrap().stdout;
    for file in ["crds/hydrafederations.yaml", "charts/hydra-operator/files/hydrafederations.yaml"] {
        let stored = std::fs::read(format!("{}/../{file}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert!(stored == printed, "stale: run `cargo run -p hydra-operator -- crd > {file}`");
    }
}

#[test]
fn chart_has_the_same_roles_as_the_crds_folder() {
    let in_chart = include_str!("../../../charts/hydra-operator/files/roles.yaml");
    assert_eq!(in_chart, include_str!("../../../crds/roles.yaml"));
}

#[test]
fn example_of_every_field_has_every_field() {
    fn visit(schema: &Value, example: &Value, path: &str) {
        const BORROWED: [&str; 4] = ["resources", "scheduling", "podSecurityContext", "join"];
        if let Some(items) = schema.get("items") {
            return visit(items, &example[0], path);
        }
        for (field, schema) in schema["properties"].as_object().into_iter().flatten() {
            assert!(schema["description"].is_string(), "{path}.{field} has no description");
            if !BORROWED.contains(&field.as_str()) {
                assert!(
                    !example[field].is_null() || field == "admin",
                    "{path}.{field} is not in the example"
                );
                visit(schema, &example[field], &format!("{path}.{field}"));
            }
        }
    }
    let definition = hydra_operator::resource::definition();
    let schema = &definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
    visit(schema, &serde_yaml::from_str::<Value>(EVERY_FIELD).unwrap()["spec"], "spec");
}

#[test]
fn render_prints_the_objects_and_no_secret() {
    let text = render(include_str!("../../../examples/federation.yaml"), &images()).unwrap();
    let kinds: Vec<_> = text.lines().filter_map(|line| line.strip_prefix("kind: ")).collect();
    let expected =
        ["ConfigMap", "Service", "Service", "Service", "PodDisruptionBudget", "StatefulSet", "StatefulSet"];
    assert_eq!(kinds, expected);
}

#[test]
fn manifest_renders_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}{}", EVERY_FIELD.replace('\n', "\r\n"));
    let little: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for saved in [windows.as_bytes(), &little, &big] {
        assert_eq!(render(saved, &images()).unwrap(), render(EVERY_FIELD, &images()).unwrap());
    }
    let latin = render(b"kind: HydraFederation\n# caf\xe9\n", &images()).unwrap_err().to_string();
    assert_eq!(latin, "line 2 is not UTF-8; save the file as UTF-8");
}

#[test]
fn render_names_the_field_that_is_wrong() {
    for (from, to, error) in [
        ("nodes: 3", "nodes: many", "spec.pools[0].nodes: invalid type"),
        ("minCopies", "minCopys", "spec.policy.minCopys: unknown field"),
        ("webSocket", "websocket", "spec.expose.websocket: unknown field"),
        ("fsGroup", "fsgroup", "spec.podSecurityContext.fsgroup: unknown field"),
        ("forwarder: NFD", "forwarder: Builtin", "spec.expose.udp: needs forwarder: NFD"),
        ("kind: HydraFederation", "kind: Pod", "it holds no HydraFederation"),
    ] {
        let found = render(EVERY_FIELD.replace(from, to), &images()).unwrap_err().to_string();
        assert!(found.starts_with(error), "{found}");
    }
}

#[test]
fn optional_field_that_is_left_empty_counts_as_unset() {
    let example = include_str!("../../../examples/k3s.yaml");
    let with_empty_fields =
        format!("{example}  smtp:\n  policy:\n  uplinkIdentity:\n  podSecurityContext:\n");
    assert_eq!(render(with_empty_fields, &images()).unwrap(), render(example, &images()).unwrap());
}

#[test]
fn trash_and_origins_reach_the_noc_in_a_form_that_it_reads() {
    let example = include_str!("../../../examples/federation.yaml");
    let with_origin =
        |origin| example.replace("trashFor: 7d", &format!("trashFor: 7d\n    corsOrigins: [{origin}]"));
    let rendered = render(with_origin("https://igv.org"), &images()).unwrap();
    let followed: serde_yaml::Value = serde_yaml::from_str(rendered.split("---\n").nth(1).unwrap()).unwrap();
    let policy: hydra_noc::PolicyFile =
        serde_yaml::from_str(followed["data"]["genomics-noc-0.yaml"].as_str().unwrap()).unwrap();
    assert_eq!(
        (policy.trash_for.unwrap().to_string(), policy.cors_origins),
        ("7d".into(), vec!["https://igv.org".to_owned()])
    );

    for (manifest, field) in
        [(with_origin("https://igv.org/"), "corsOrigins"), (example.replace("7d", "9999d"), "trashFor")]
    {
        assert!(format!("{:#}", render(manifest, &images()).unwrap_err()).contains(field));
    }
}

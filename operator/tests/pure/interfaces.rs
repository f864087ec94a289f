//! Checks that manifests, scripts and alerts written for the release still work. `tests/system/interfaces/README.md`
//! says how the release's interfaces were recorded.

#[path = "../../../tests/system/interfaces/help.rs"]
mod help;
#[path = "../../../tests/system/interfaces/metrics.rs"]
mod metrics;
#[path = "../../../tests/system/interfaces/schema.rs"]
mod schema;
#[path = "../../../tests/system/interfaces/surface.rs"]
mod surface;

use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::time::Duration;

use axum::extract::RawQuery;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde_json::{Value, json};
use surface::{Surface, in_checkout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

fn operator() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hydra-operator"));
    command.env_clear();
    command
}

fn printed_by(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn commands_and_flags_are_kept() {
    let mut surface = Surface::default();
    help::describe(&mut surface, "hydra-operator", &operator);
    surface.assert_keeps("operator-flags");
}

#[test]
fn fields_of_the_resource_are_kept() {
    let mut definition: Value = serde_yaml::from_str(&printed_by(operator().arg("crd"))).unwrap();
    let (spec, mut surface) = (definition["spec"].as_object_mut().unwrap(), Surface::default());
    for version in spec.remove("versions").unwrap().as_array().unwrap() {
        let name = version["name"].as_str().unwrap();
        schema::describe(&mut surface, name, &version["schema"]["openAPIV3Schema"]);
        surface.add(name, format!("served {}", version["served"]));
        for subresource in version["subresources"].as_object().unwrap().keys() {
            surface.add(name, format!("subresource {subresource}"));
        }
        for column in version["additionalPrinterColumns"].as_array().unwrap() {
            surface.add(name, format!("column {} shows {}", column["name"], column["jsonPath"]));
        }
    }
    schema::describe_values(&mut surface, "definition", "", &definition["spec"]);
    surface.assert_keeps("crd");
}

#[test]
fn examples_of_the_release_still_make_their_objects() {
    let mut surface = Surface::default();
    for example in ["every-field.yaml", "second-campus.yaml"] {
        let path = in_checkout("tests/system/interfaces/inputs").join(example);
        let rendered = printed_by(operator().arg("render").arg(path));
        for document in serde_yaml::Deserializer::from_str(&rendered) {
            let object: Value = serde::Deserialize::deserialize(document).unwrap();
            let [kind, name] =
                [&object["kind"], &object["metadata"]["name"]].map(|text| text.as_str().unwrap());
            surface.add(example, format!("makes {kind} {name}"));
        }
    }
    surface.assert_keeps("operator-objects");
}

#[tokio::test]
async fn metrics_are_kept() {
    let (folder, server) = (tempfile::tempdir().unwrap(), start_api_server().await);
    let config = json!({
        "current-context": "test",
        "contexts": [{"name": "test", "context": {"cluster": "test"}}],
        "clusters": [{"name": "test", "cluster": {"server": format!("http://{server}")}}],
    });
    let path = folder.path().join("kubeconfig");
    std::fs::write(&path, config.to_string()).unwrap();
    // This port is free, and is below those that outgoing connections are given.
    let mut addresses = (5000 + (std::process::id() % 1000) as u16..6300)
        .map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    let address = addresses.find(|address| std::net::TcpListener::bind(address).is_ok()).unwrap();
    let mut command = tokio::process::Command::from(operator());
    command.args(["run", "--listen", &address.to_string()]).env("KUBECONFIG", path).stderr(Stdio::null());
    let mut process = command.kill_on_drop(true).spawn().unwrap();

    let after_a_pass = async {
        loop {
            assert_eq!(process.try_wait().unwrap(), None, "the operator ended");
            match scrape(address).await.filter(|text| text.contains("{result=")) {
                Some(text) => return text,
                None => tokio::time::sleep(Duration::from_millis(25)).await,
            }
        }
    };
    let text =
        tokio::time::timeout(Duration::from_secs(90), after_a_pass).await.expect("no pass was counted");
    let mut surface = Surface::default();
    metrics::describe(&mut surface, &text);
    surface.assert_keeps("operator-metrics");
}

async fn scrape(address: SocketAddr) -> Option<String> {
    let (mut stream, mut response) = (TcpStream::connect(address).await.ok()?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await.ok()?;
    stream.read_to_string(&mut response).await.ok()?;
    Some(response.split_once("\r\n\r\n")?.1.into())
}

/// A mock API server. It serves just enough for the operator to be elected and to find one federation with a status.
async fn start_api_server() -> SocketAddr {
    let federations = async |RawQuery(query): RawQuery| {
        if query.unwrap_or_default().contains("watch=true") {
            std::future::pending::<()>().await;
        }
        let ready = json!({
            "type": "Ready", "status": "True", "reason": "Ready", "message": "",
            "lastTransitionTime": "2000-01-01T00:00:00Z",
        });
        Json(json!({"metadata": {"resourceVersion": "1"}, "items": [{
            "apiVersion": "hydra.ndn.io/v1alpha1",
            "kind": "HydraFederation",
            "metadata": {"namespace": "lab", "name": "genomics", "uid": "1", "generation": 1},
            "spec": {},
            "status": {"files": 1, "filesShort": 0, "conditions": [ready]},
        }]}))
    };
    let absent = json!({"kind": "Status", "status": "Failure", "reason": "NotFound", "code": 404});
    let routes = Router::new()
        .route("/apis/hydra.ndn.io/v1alpha1/hydrafederations", get(federations))
        .route("/apis/coordination.k8s.io/v1/namespaces/default/leases", post(async |lease: String| lease))
        .fallback(async move || (StatusCode::NOT_FOUND, Json(absent)));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, routes).into_future());
    address
}

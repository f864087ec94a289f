//! When the default secret cannot be read, only commands on encrypted data fail.

use super::*;

const SECRET: &str = ".config/hydra/secret";

pub fn register(suite: &mut Suite) {
    suite.once(&[], plain_data_is_read_and_encrypted_data_names_the_file);
    suite.in_own_namespaces(&[Need::Fuse], plain_data_is_mounted);
}

/// Publishes two versions each of `/plain/run` and `/sealed/run`, damages the secret, and returns a capability.
fn publish_and_damage(federation: &Federation) -> String {
    let mut inserted = Value::Null;
    for text in ["first", "second"] {
        write(federation.path("tree/patient-jane"), text);
        federation.publish("tree", "/plain/run", &["--new-version"]);
        inserted = federation.publish("tree", "/sealed/run", &["--new-version", "--encrypt"]);
    }
    let secret = fs::read(federation.path(SECRET)).unwrap();
    write(federation.path(SECRET), &secret[..30]);
    inserted["capability"].as_str().unwrap().into()
}

fn plain_data_is_read_and_encrypted_data_names_the_file() {
    let federation = Federation::single_node();
    let (capability, node) = (publish_and_damage(&federation), federation.node("node1.local"));
    let expected_error = format!("cannot read the secret in {}", federation.path(SECRET).display());
    let fails_naming_the_file = |arguments: &[&str]| {
        let output = federation.hydra(arguments).finish();
        let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.code() == Some(1) && said.contains(&expected_error), "{arguments:?}: {said}");
    };

    federation.assert_holds("/plain/run/patient-jane", b"second");
    federation.assert_holds(&format!("{capability}/patient-jane"), b"second");
    assert_eq!(federation.column(&["ls", "/"], "name"), ["plain", "sealed"]);
    assert_eq!(federation.column(&["ls", "/plain/run"], "name"), ["patient-jane"]);
    assert_eq!(federation.column(&["diff", "/plain/run"], "change"), ["modified"]);
    federation.hydra(&["sync", "/plain", "mirror"]).succeeds();
    federation.assert_same_tree("tree", "mirror/run");
    for command in ["fetch", "ls", "diff", "share"] {
        fails_naming_the_file(&[command, "/sealed/run"]);
    }
    fails_naming_the_file(&["sync", "/", "everything"]);
    federation.assert_same_tree("tree", "everything/plain/run");
    fails_naming_the_file(&["insert", "tree", "/sealed/other", "--encrypt"]);
    // A secret file that is named on the command line must be readable, even for plain data.
    federation.hydra(&["fetch", "/plain/run", "--secret-file", SECRET]).fails_with("is cut short");

    // A name inside an encrypted directory stays private, as it does with a good secret.
    let link = Link::to(&node.face, Faults::default());
    fails_naming_the_file(&["fetch", "/sealed/run/patient-jane", "--face", &link.face]);
    assert!(link.has_carried(b"sealed") && !link.has_carried(b"patient-jane"));

    federation.down();
    let folder = node.dir.to_str().unwrap();
    federation.hydra(&["export", folder, "some", "--prefix", "/plain"]).succeeds();
    fails_naming_the_file(&["export", folder, "all"]);
    federation.assert_same_tree("tree", "all/plain/run");
}

fn plain_data_is_mounted() {
    let federation = Federation::single_node();
    publish_and_damage(&federation);
    federation.hydra(&["mount", "/sealed/run", "mount"]).fails_with("cannot read the secret in");
    let _mount = federation.mount(&["mount"]);
    assert_eq!(fs::read(federation.path("mount/plain/run/patient-jane")).unwrap(), b"second");
    assert!(fs::read(federation.path("mount/sealed/run/patient-jane")).is_err());
}

//! `hydra sync`.

use rustix::process::Signal;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], posts_come_first_and_then_content_newest_first);
    suite.once(&[], local_changes_stay_unless_forced);
    suite.once(&[], follower_carries_on_after_being_offline);
}

/// Each event of one pass, with its name.
fn sync(federation: &Federation, flags: &[&str]) -> Vec<String> {
    let printed = federation.hydra(&["sync", "/lab", "mirror", "--json"]).args(flags).succeeds();
    let events = serde_json::Deserializer::from_slice(&printed).into_iter::<Value>().map(Result::unwrap);
    events.map(|event| format!("{} {}", event["event"], event["name"]).replace('"', "")).collect()
}

fn posts_come_first_and_then_content_newest_first() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    create_sample_tree(&federation.path("tree"));
    federation.insert("/lab/b", b"oldest");
    federation.publish("tree", "/lab/c/run", &["--subject", "a run"]);
    federation.publish("tree/run.sh", "/lab/theirs", &["--encrypt", "--secret-file", "another"]);
    federation.insert("/lab/a", b"newest");
    federation.insert("/elsewhere", b"x");
    let mistyped = federation.hydra(&["sync", "/lba", "mirror"]).finish();
    assert_eq!(String::from_utf8_lossy(&mistyped.stderr), "nothing is published under /lba\n");
    let posts = ["post /lab/a", "post /lab/theirs", "post /lab/c/run", "post /lab/b"];
    let content = ["fetched /lab/a", "sealed /lab/theirs", "fetched /lab/c/run", "fetched /lab/b"];
    assert_eq!(sync(&federation, &[]), [posts, content].concat());
    federation.assert_same_tree("tree", "mirror/c/run");
    let listed: Value =
        serde_json::from_slice(&fs::read(federation.path("mirror/.hydra/posts.json")).unwrap()).unwrap();
    assert_eq!(listed[2]["subject"], "a run");

    ["/lab/theirs", "/lab/c/run"]
        .iter()
        .for_each(|name| drop(federation.hydra(&["delete", name]).succeeds()));
    assert_eq!(sync(&federation, &[]), [""; 0]);
    assert_eq!(sync(&federation, &["--delete"]), ["removed /lab/c/run"]);
    assert!(!federation.path("mirror/c").exists());

    // When a name becomes a prefix of other names, its local copy is renamed so that their folder can take its place.
    federation.insert("/lab/a/inner", b"inner");
    sync(&federation, &[]);
    let version = federation.hydra(&["query", "file", "/lab/a", "--json"]).json()["version"].take();
    assert_eq!(fs::read(federation.path(&format!("mirror/a.v{version}"))).unwrap(), b"newest");
    assert_eq!(fs::read(federation.path("mirror/a/inner")).unwrap(), b"inner");
    federation.hydra(&["sync", "/elsewhere", "mirror"]).fails_with("it mirrors /lab");
}

fn local_changes_stay_unless_forced() {
    let federation = Federation::single_node();
    ["/lab/a", "/lab/b"].iter().for_each(|name| drop(federation.insert(name, b"first")));
    sync(&federation, &[]);
    write(federation.path("mirror/a"), "mine");
    for name in ["/lab/a", "/lab/b"] {
        federation.insert_command(name, b"second").arg("--new-version").succeeds();
    }
    let refused = federation.hydra(&["sync", "/lab", "mirror"]).finish();
    assert!(
        !refused.status.success()
            && String::from_utf8_lossy(&refused.stderr).contains("mirror/a was changed")
    );
    let copies = || ["mirror/a", "mirror/b"].map(|name| fs::read_to_string(federation.path(name)).unwrap());
    assert_eq!(copies(), ["mine", "second"]);
    write(federation.path("mirror/b"), "rotten");
    sync(&federation, &["--force"]);
    assert_eq!(copies(), ["second", "second"]);
}

fn follower_carries_on_after_being_offline() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let mut follow = federation.hydra(&["sync", "/lab", "mirror", "--follow", "--interval", "200ms"]);
    let log = fs::File::create(federation.path("log")).unwrap();
    let mut follower = Running(follow.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    let has = |name: &str, text: &str| {
        wait_for(text, || fs::read_to_string(federation.path(name)).is_ok_and(|found| found.contains(text)))
    };
    federation.insert("/lab/a", b"before");
    has("mirror/a", "before");
    federation.hydra(&["sync", "/lab", "mirror"]).fails_with("another sync is running");
    federation.down();
    has("log", "offline");
    federation.up();
    federation.insert_command("/lab/a", b"after").arg("--new-version").succeeds();
    has("mirror/a", "after");
    signal(follower.0.id(), Signal::TERM);
    assert!(follower.0.wait().unwrap().success());
}

//! A mirror does not remove most of its copies just because one node no longer lists them.

use hydra_client::{Error, Mirror, MirrorOptions};
use hydra_ndn::tlv::Value as _;
use hydra_protocol::Status;
use hydra_protocol::names::Service;
use hydra_protocol::query::Listing;
use hydra_protocol::reply::Reply;

use super::*;

const NAMES: [&str; 3] = ["/lab/a", "/lab/b", "/lab/c"];
const SYNC: [&str; 4] = ["sync", "/lab", "mirror", "--delete"];

pub fn register(suite: &mut Suite) {
    suite.once(&[], empty_listing_removes_nothing_until_other_nodes_confirm_it);
    suite.once(&[], nodes_that_have_all_lost_their_disks_confirm_nothing);
    suite.once(&[], lone_node_needs_the_flag_and_a_follower_carries_on_without_it);
}

fn fill_mirror(federation: &Federation) {
    NAMES.iter().for_each(|name| drop(federation.insert(name, name.as_bytes())));
    federation.hydra(&SYNC).succeeds();
}

fn copies(federation: &Federation) -> usize {
    ["a", "b", "c"].iter().filter(|name| federation.path("mirror").join(name).exists()).count()
}

/// A wiped node of release 0.1.0 lists nothing, and says OK.
fn empty_listing() -> Outcome {
    let body = Some(Listing::default().to_value());
    Outcome::Reply(Reply { status: Status::Ok, reason: None, body, body_chunk: None })
}

fn empty_listing_removes_nothing_until_other_nodes_confirm_it() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    fill_mirror(&federation);
    let posts = fs::read(federation.path("mirror/.hydra/posts.json")).unwrap();
    let with_others = |others: fn() -> Outcome| {
        federation.stand_in(move |asked| match asked.service {
            Service::Prefix(_) if asked.node == "node1.local" => empty_listing(),
            Service::Prefix(_) => others(),
            _ => Outcome::Real,
        })
    };
    let contradicted = with_others(|| Outcome::Real);
    federation.hydra(&SYNC).args(["--face", &contradicted.face]).fails_with("still lists /lab/a");
    let flags = ["--face", &contradicted.face, "--allow-mass-delete"];
    federation.hydra(&SYNC).args(flags).fails_with("still lists /lab/a");
    // A node that is catching up tells the client to wait, for however long that takes.
    let unconfirmed = with_others(|| {
        std::thread::sleep(Duration::from_millis(100));
        Outcome::Reply(Status::StandBy.because("it is catching up").into())
    });
    federation.hydra(&SYNC).args(["--face", &unconfirmed.face, "--force"]).fails_with("--allow-mass-delete");
    assert_eq!(copies(&federation), 3);
    assert_eq!(fs::read(federation.path("mirror/.hydra/posts.json")).unwrap(), posts);

    NAMES.iter().for_each(|name| drop(federation.hydra(&["delete", name]).succeeds()));
    for node in federation.nodes() {
        wait_for("the deletes to spread", || federation.listed(&["files", "--node", &node.name]).is_empty());
    }
    let one_is_down = federation.stand_in(|asked| match asked.node.as_str() {
        "node3.local" => Outcome::Reply(Status::NodeDisconnect.because("it is stopping").into()),
        _ => Outcome::Real,
    });
    federation.hydra(&SYNC).args(["--face", &one_is_down.face]).succeeds();
    assert_eq!(copies(&federation), 0);
}

fn nodes_that_have_all_lost_their_disks_confirm_nothing() {
    let federation = Federation::start(Setup::DEFAULT, 2);
    federation.declare("copies: 2");
    fill_mirror(&federation);
    // Incarnations are counted in whole seconds, so the new disks must be made in a later second than the files.
    let published = federation.reported_versions("/lab/c")[0].version;
    wait_for("the next second", || UnixTime::now().secs() > published / 1000);
    federation.down();
    federation.nodes().iter().for_each(|node| fs::remove_dir_all(node.dir.join("packs")).unwrap());
    // The nodes are started directly, because `hydra local up` waits for them to be ready and they may never be.
    let start = |server: &str, node: &Node| {
        let mut command = federation.hydra(&[server, "--config"]);
        let log = fs::File::create(node.file(&format!("{server}.log"))).unwrap();
        Running(command.arg(node.file(&format!("{server}.yaml"))).stderr(log).spawn().unwrap())
    };
    let nodes = federation.nodes();
    let _running: Vec<_> = nodes.iter().map(|node| [start("forwarder", node), start("node", node)]).collect();
    wait_for("the nodes to meet", || {
        nodes[0].sees_alive("node2.local") && nodes[1].sees_alive("node1.local")
    });
    let wiped = federation.stand_in(|asked| match asked.service {
        Service::Prefix(_) => empty_listing(),
        _ => Outcome::Real,
    });
    federation.hydra(&SYNC).args(["--face", &wiped.face]).fails_with("a disk from before");
    assert_eq!(copies(&federation), 3);
}

fn lone_node_needs_the_flag_and_a_follower_carries_on_without_it() {
    let federation = Federation::single_node();
    fill_mirror(&federation);
    NAMES[..2].iter().for_each(|name| drop(federation.hydra(&["delete", name]).succeeds()));
    federation.hydra(&SYNC).fails_with("--allow-mass-delete");
    let (client, mut options) = (federation.client(), MirrorOptions::default());
    options.delete = true;
    let mut mirror = Mirror::open("/lab".parse().unwrap(), &federation.path("mirror"), options).unwrap();
    // The pass runs as a spawned task, as in a program that keeps a mirror in the background.
    let pass = async move { mirror.pass(&client, drop).await };
    let refusal = block_on(async { tokio::spawn(pass).await }).unwrap().unwrap_err();
    assert!(matches!(refusal, Error::RemovalNotConfirmed { gone: 2, copies: 3, .. }), "{refusal}");

    federation.insert("/lab/new", b"new");
    let log = fs::File::create(federation.path("log")).unwrap();
    let mut follow = federation.hydra(&SYNC);
    let follow = follow.arg("--follow").stdout(log.try_clone().unwrap()).stderr(log);
    let mut follower = Running(follow.spawn().unwrap());
    wait_for("the refusal", || fs::read_to_string(federation.path("log")).unwrap().contains("trying again"));
    assert_eq!(fs::read(federation.path("mirror/new")).unwrap(), b"new");
    signal(follower.0.id(), rustix::process::Signal::TERM);
    assert!(follower.0.wait().unwrap().success());
    assert_eq!(copies(&federation), 3);

    federation.hydra(&["delete", "/lab/c"]).succeeds();
    federation.hydra(&SYNC).env("HYDRA_ALLOW_MASS_DELETE", "1").succeeds();
    assert_eq!(copies(&federation), 0);
}

//! A site whose nodes share one direct address, and clients that reach one node only.

use std::fs;
use std::io::{Read, Write};
use std::process::Command;

use hydra_ndn::face::ExpressError;
use hydra_ndn::packet::NackReason;
use hydra_ndn::{Face, Interest};
use hydra_protocol::Names;
use hydra_protocol::query::Contact;
use hydra_transport::DirectRoute;
use rustix::process::Signal;

use crate::rig::*;

const NAME: &str = "/lab/a";
const SIZE: usize = 4 * MIB;
const NO_ROUTE: Result<(), ExpressError> = Err(ExpressError::Nack(NackReason::NoRoute));

pub fn register(suite: &mut Suite) {
    suite.on_each_forwarder(&[], true, fetch_and_insert_are_relayed_by_the_node_that_a_connection_lands_on);
    suite.once(&[], no_hop_is_paid_where_a_connection_can_reach_a_holder);
    suite.once(&[], other_site_repairs_through_the_shared_address_and_is_not_relayed_to);
    suite.once(&[], relay_has_a_limit_and_frees_the_places_of_clients_that_leave);
    suite.in_own_namespaces(&[], forwarded_ports_give_the_direct_path);
    suite.once(&[], transfers_outlive_the_node_that_relays_them);
    suite.once(&[RELEASED], first_release_works_on_either_side_of_the_shared_address);
    suite.on_each_forwarder(&[], false, fetch_through_a_holders_forwarder_crosses_no_other);
}

/// Three holders of [`NAME`] and one other node, behind a balancer that sends every connection to that other node.
struct Site {
    federation: Federation,
    holders: Vec<Node>,
    other: Node,
    balancer: Balancer,
    bytes: Vec<u8>,
}

impl Site {
    fn start(setup: Setup, size: usize) -> Self {
        let (federation, bytes) = (Federation::start(setup, 4), random_bytes(0, size));
        let names = federation.insert(NAME, &bytes);
        let (holders, mut others): (Vec<_>, Vec<_>) =
            federation.nodes().into_iter().partition(|node| names.contains(&node.name));
        let other = others.remove(0);
        let balancer = Balancer::start(0, &[other.direct_address()]);
        federation.advertise_direct_face(&balancer.face);
        Self { federation, holders, other, balancer, bytes }
    }

    fn direct_addresses(&self) -> Vec<std::net::SocketAddr> {
        std::iter::once(&self.other).chain(&self.holders).map(Node::direct_address).collect()
    }

    fn holders_count(&self, kind: &str) -> usize {
        self.holders.iter().map(|holder| holder.direct_bytes(kind)).sum()
    }

    /// `hydra` makes a command of either release from its arguments.
    fn fetch(&self, hydra: impl Fn(&[&str]) -> Command) {
        assert!(hydra(&["fetch", NAME, "-"]).succeeds() == self.bytes, "the file came back different");
    }

    /// Inserts new bytes under a new name, and checks that they are stored.
    fn insert(&self, hydra: impl Fn(&[&str]) -> Command) {
        let seed = fastrand::u64(1..);
        let (name, bytes) = (format!("/lab/{seed}"), random_bytes(seed, SIZE));
        fs::write(self.federation.path("new"), &bytes).unwrap();
        hydra(&["insert", "new", &name, "--wait", "all"]).succeeds();
        self.federation.assert_holds(&name, &bytes);
    }

    /// Checks that a whole fetch and a whole insert are relayed, with a holder as the coordinator.
    fn assert_relays(&self, hydra: impl Fn(&[&str]) -> Command + Copy) {
        let relayed = || self.other.direct_bytes("relayed");
        until_counted(|| relayed().min(self.holders_count("served")), || self.fetch(hydra));
        until_counted(|| self.holders_count("uploaded"), || self.insert(hydra));
    }

    fn doctor_says(&self, face: &str) -> String {
        let findings = self.federation.hydra(&["doctor", "--json", "--face", face]).json();
        let about_paths = findings.as_array().unwrap().iter().filter(|found| found["check"] == "direct face");
        about_paths.map(|found| found["detail"].as_str().unwrap()).collect()
    }
}

/// Repeats a transfer until one adds [`SIZE`] to a counter. A client waits only briefly for a direct face to connect,
/// so on a busy machine a small file may go through forwarders instead.
#[track_caller]
fn until_counted(counter: impl Fn() -> usize, transfer: impl Fn()) {
    let is_counted = |_| {
        let before = counter();
        transfer();
        counter() - before >= SIZE
    };
    assert!((0..10).any(is_counted), "the transfer did not take the expected path");
}

fn at(face: &str, mut command: Command) -> Command {
    command.args(["--face", face]);
    command
}

fn fetch_and_insert_are_relayed_by_the_node_that_a_connection_lands_on(setup: Setup) {
    let site = Site::start(setup, SIZE);
    let face = &site.holders[0].face;
    site.assert_relays(|arguments| at(face, site.federation.hydra(arguments)));
    let said = site.doctor_says(face);
    assert!(said.contains(&format!("straight to {}", site.other.name)), "{said}");
    assert!(said.contains(&format!("through another node at {} to", site.balancer.face)), "{said}");
}

fn no_hop_is_paid_where_a_connection_can_reach_a_holder() {
    let site = Site::start(Setup::DEFAULT, SIZE);
    let holder = &site.holders[0];
    site.balancer.send_to(&[holder.direct_address()]);
    until_counted(
        || holder.direct_bytes("served"),
        || site.fetch(|arguments| site.federation.hydra(arguments)),
    );
    assert_eq!(holder.direct_bytes("relayed"), 0);

    // Only every fourth connection reaches a given node.
    site.balancer.send_to(&site.direct_addresses());
    let client = site.federation.client();
    for holder in site.holders.iter().rev() {
        let direct = Some(site.balancer.face.parse().unwrap());
        let peer = client.network().peer(&Contact { name: holder.name.parse().unwrap(), direct });
        assert_eq!(block_on(peer.direct_route()).unwrap(), DirectRoute::Own);
    }
    let (before, copy) = (site.holders_count("served"), site.federation.path("copy"));
    block_on(client.fetch(&NAME.parse().unwrap(), &copy, Default::default())).unwrap();
    assert!(fs::read(copy).unwrap() == site.bytes);
    wait_for("the holders to count it", || site.holders_count("served") - before >= SIZE);
    assert_eq!(site.other.direct_bytes("relayed") + site.holders_count("relayed"), 0);
}

/// Starts a node and its forwarder beside a federation. `more` is added to its configuration.
fn add_node(federation: &Federation, name: &str, invitation: &[u8], more: &str) -> (Node, [Running; 2]) {
    let folder = federation.path(name);
    let (face, direct, http) = (free_address(), free_address(), free_address());
    let (socket, peer) = (folder.join("sock").display().to_string(), federation.nodes().remove(0).face);
    let config = format!(
        "name: {name}\ndir: data\nprefix: /hydra\njoin: invitation\nforwarder: unix://{socket}\npeers: ['{peer}']\n\
         listen: {{direct: '{direct}', http: '{http}'}}\n\
         advertise: {{forwarder: 'tcp://{face}', direct: 'tcp://{direct}'}}\n{more}"
    );
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("invitation"), invitation).unwrap();
    fs::write(folder.join("forwarder.yaml"), format!("unix: sock\ntcp: ['{face}']")).unwrap();
    fs::write(folder.join("node.yaml"), config).unwrap();
    let servers = ["forwarder", "node"].map(|server| {
        let log = fs::File::create(folder.join(format!("{server}.log"))).unwrap();
        let mut command = federation.hydra(&[server, "--config"]);
        Running(command.arg(folder.join(format!("{server}.yaml"))).stderr(log).spawn().unwrap())
    });
    let (face, http, dir) = (format!("tcp://{face}"), format!("http://{http}"), folder.join("data"));
    let node = Node { name: name.into(), pid: None, forwarder_pid: None, dir, face, http, socket };
    wait_for("the added node to be ready", || node.is_ready());
    (node, servers)
}

fn other_site_repairs_through_the_shared_address_and_is_not_relayed_to() {
    let (federation, bytes) = (Federation::start(Setup::DEFAULT, 2), random_bytes(0, SIZE));
    let invitation = fs::read(federation.dir().join("invitation")).unwrap();
    let (entry, _servers) = add_node(&federation, "entry.local", &invitation, "favor: {weight: 0}");
    wait_for("it to know its site", || entry.sees_alive("node1.local") && entry.sees_alive("node2.local"));
    let balancer = Balancer::start(0, &[entry.direct_address()]);
    federation.insert_command(NAME, &bytes).args(["--copies", "3"]).succeeds();
    federation.advertise_direct_face(&balancer.face);

    let invitation = federation.hydra(&["admin", "invite-site", "far"]).succeeds();
    let (far, _servers) = add_node(&federation, "node1.far", &invitation, "");
    wait_for("the copy at the other site", || federation.holders(NAME).contains(&far.name));
    assert!(entry.direct_bytes("relayed") >= SIZE);

    wait_for("it to know the other site", || entry.sees_alive(&far.name));
    let (face, _) = block_on(Face::connect(&balancer.face.parse().unwrap())).unwrap();
    assert_eq!(ask_clock(&face, "node1.local", None), Ok(()));
    for (node, hop_limit) in [("node1.local", Some(0)), ("node1.far", None), ("absent.local", None)] {
        assert_eq!(ask_clock(&face, node, hop_limit), NO_ROUTE, "{node}");
    }
}

fn ask_clock(face: &Face, node: &str, hop_limit: Option<u8>) -> Result<(), ExpressError> {
    let prefix = "/hydra".parse::<Names>().unwrap().node(&node.parse().unwrap());
    let mut interest = Interest::new(prefix.keyword("clock").child("now"));
    interest.hop_limit = hop_limit;
    block_on(face.express(interest)).map(drop)
}

fn relay_has_a_limit_and_frees_the_places_of_clients_that_leave() {
    let federation = Federation::start(Setup::DEFAULT, 2);
    let entry = federation.node("node1.local");
    wait_for("it to know the other node", || entry.sees_alive("node2.local"));
    let address = entry.direct_address().into();
    let connect = || block_on(Face::connect(&address)).unwrap().0;
    let mut clients: Vec<_> = std::iter::repeat_with(connect).take(256).collect();
    clients.iter().for_each(|face| assert_eq!(ask_clock(face, "node2.local", None), Ok(())));

    let late = connect();
    assert_eq!(ask_clock(&late, "node2.local", None), NO_ROUTE);
    assert_eq!(ask_clock(&late, "node1.local", None), Ok(()));
    clients.pop();
    wait_for("the place to be free", || ask_clock(&late, "node2.local", None).is_ok());
    assert_eq!(ask_clock(&connect(), "node2.local", None), NO_ROUTE);
}

fn forwarded_ports_give_the_direct_path() {
    let site = Site::start(Setup::DEFAULT, SIZE);
    // Packets to the advertised address leave by an interface that leads nowhere.
    ip("link add void up type veth peer name unplugged");
    ip("link set unplugged up");
    ip("address add 192.0.2.1/24 dev void");
    ip("neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev void");
    site.federation.advertise_direct_face("tcp4://192.0.2.2:6364");
    let assert_is_direct = |face: &str| {
        let hydra = |arguments: &[&str]| at(face, site.federation.hydra(arguments));
        until_counted(|| site.other.direct_bytes("relayed"), || site.fetch(hydra));
        until_counted(|| site.other.direct_bytes("uploaded"), || site.insert(hydra));
    };

    let only_port = Balancer::start(0, &[site.other.direct_address()]);
    assert_is_direct(&only_port.face);

    let forwarder = Balancer::start(6363, &[site.other.forwarder_address()]);
    site.fetch(|arguments| at(&forwarder.face, site.federation.hydra(arguments)));
    let _direct = Balancer::start(6364, &[site.other.direct_address()]);
    assert_is_direct(&forwarder.face);
    let said = site.doctor_says(&forwarder.face);
    assert!(said.contains("forwarded port tcp4://127.0.0.1:6364") && !said.contains("blocked"), "{said}");
}

fn transfers_outlive_the_node_that_relays_them() {
    // The file is larger than a fetch's window, so that the fetch cannot end while nothing reads it.
    let site = Site::start(Setup::DEFAULT, 40 * MIB);
    let (face, new) = (&site.holders[0].face, random_bytes(1, 24 * MIB));
    let mut insert = site.federation.spawn(&["insert", "-", "/lab/b", "--face", face]);
    let mut input = insert.stdin.take().unwrap();
    input.write_all(&new[..16 * MIB]).unwrap();
    wait_for("the insert to be relayed", || site.other.direct_bytes("relayed") > MIB);
    let mut fetch = site.federation.spawn(&["fetch", NAME, "-", "--face", face]);
    let (mut output, mut fetched) = (fetch.stdout.take().unwrap(), vec![0; MIB]);
    output.read_exact(&mut fetched).unwrap();

    site.federation.kill(&site.other.name);
    site.balancer.send_to(&site.direct_addresses());
    input.write_all(&new[16 * MIB..]).unwrap();
    drop(input);
    output.read_to_end(&mut fetched).unwrap();
    fetch.succeeds();
    insert.succeeds();
    assert!(fetched == site.bytes);

    // The balancer still sends every fourth connection to the dead node.
    until_counted(|| site.holders_count("served"), || site.federation.assert_holds("/lab/b", &new));
}

fn first_release_works_on_either_side_of_the_shared_address() {
    let site = Site::start(Setup::DEFAULT, SIZE);
    let (federation, face) = (&site.federation, &site.holders[0].face);
    site.assert_relays(|arguments| at(face, federation.released(arguments)));

    federation.end_node(&site.other.name, Signal::TERM);
    federation.released(&["local", "up", "--detach"]).succeeds();
    let hydra = |arguments: &[&str]| at(face, federation.hydra(arguments));
    site.fetch(hydra);
    site.insert(hydra);
    assert!(site.doctor_says(face).contains("blocked"));
}

fn fetch_through_a_holders_forwarder_crosses_no_other(setup: Setup) {
    let (federation, bytes) = (Federation::start(setup, 3), random_bytes(0, SIZE + MIB));
    federation.insert(NAME, &bytes);
    let holder = federation.nodes().remove(1);
    let fetch =
        || assert!(federation.hydra(&["fetch", NAME, "-", "--face", &holder.face]).succeeds() == bytes);
    until_counted(|| holder.metric("hydra_sent_bytes_total{via=\"chunks\"}"), fetch);
    assert_eq!(holder.direct_bytes("served"), 0);
}

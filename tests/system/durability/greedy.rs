//! Clients that request more data than they read, or open too many connections.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use hydra_ndn::Interest;
use hydra_protocol::chunk::Chunk;
use hydra_protocol::names::Service;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], reader_that_takes_nothing_starves_no_one);
    suite.in_own_namespaces(&[], connections_past_the_limit_are_closed_and_readers_go_round_them);
}

fn connect_directly(federation: &Federation) -> impl Fn() -> TcpStream + use<> {
    let face = federation.hydra(&["query", "nodes", "--json"]).json()[0]["direct"].take();
    let address = face.as_str().unwrap().split_once("://").unwrap().1.to_owned();
    move || TcpStream::connect(&address).unwrap()
}

fn reader_that_takes_nothing_starves_no_one() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let (small, large) = (random_bytes(1, 8000), random_bytes(2, 4 * MIB));
    federation.insert_command("/small", &small).succeeds();
    federation.insert_command("/large", &large).succeeds();
    let chunk = Service::Chunk(Chunk::new(small.into()).reference().id);
    let interest = Interest::new(federation.settings().prefix.service(&chunk).segment(0)).encode();

    // The answers to these would be 320 MB.
    let mut greedy = connect_directly(&federation)();
    greedy.set_write_timeout(Some(Duration::from_secs(2))).unwrap();
    let _until_it_is_pushed_back = greedy.write_all(&interest.repeat(40_000));
    greedy.read_exact(&mut [0; 8000]).unwrap();
    federation.assert_holds("/large", &large);
    federation.insert_command("/another", b"x").succeeds();
}

fn connections_past_the_limit_are_closed_and_readers_go_round_them() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let bytes = random_bytes(1, MIB);
    federation.insert_command("/lab/a", &bytes).succeeds();
    let connect = connect_directly(&federation);
    let mut idle: Vec<_> = (0..520).map(|_| connect()).collect();
    idle[519].set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    assert_eq!(idle[519].read(&mut [0]).unwrap(), 0);
    federation.assert_holds("/lab/a", &bytes);
}

//! Bad input gets a clear error and loses nothing.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::Duration;

use hydra_ndn::security::DigestSigner;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Bytes;
use hydra_ndn::{Face, FaceUri, Interest};
use hydra_protocol::identity::Identity;
use hydra_protocol::names::{Service, Verb};
use hydra_protocol::{Status, signed};
use hydra_transport::CallError;

use crate::rig::*;

pub fn register(suite: &mut Suite) {
    suite.once(&[], bad_paths_and_names_are_refused_by_cause);
    suite.once(&[], destination_is_replaced_only_by_force_and_only_when_whole);
    suite.once(&[Need::Mounts], full_destination_is_reported_and_left_as_it_was);
    suite.once(&[], file_that_changes_while_it_is_read_is_not_published);
    suite.once(&[], insert_that_does_not_fit_is_refused_before_it_is_sent);
    suite.once(&[], missing_forwarder_node_or_settings_and_a_wrong_anchor_are_named);
    suite.once(&[], wrong_configuration_is_named_with_its_line);
    suite.on_each_forwarder(&[], true, malformed_and_unsigned_packets_stop_no_node);
}

fn bad_paths_and_names_are_refused_by_cause() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    let fails = |arguments: &[&str], words: &str| federation.hydra(arguments).fails_with(words);
    fs::write(federation.path("a"), "a").unwrap();
    fails(&["insert", "absent", "/lab/a"], "cannot read absent: No such file");
    if cfg!(target_os = "linux") {
        // This file can be opened but not read, even by root.
        fails(&["insert", "/proc/self/mem", "/lab/a"], "cannot read /proc/self/mem");
    }
    for reserved in ["/insert/a", "/query", "/group/a", "/NOC/a", "/bootstrap/a", "/KEY/a", "/localhost/a"] {
        fails(&["insert", "a", reserved], "is reserved");
    }
    fails(&["insert", "a", &"x".repeat(1024)], "the limit is 1024");
    fails(&["insert", "a", &"/x".repeat(33)], "more than 32 parts");
    fails(&["insert", "a", "/"], "it is empty");
    fails(&["insert", "a", "/lab/../a"], "cannot be parts");
    fails(&["insert", "a", "/lab/a\nb"], "control character");
    fails(&["insert", "a", "/lab/a", "--copies", "0"], "from 1 to 9");
    fails(&["insert", "a", "/lab/a", "--copies", "1"], "from 2 to 9 copies");
    for command in [&["fetch"][..], &["delete"], &["query", "file"]] {
        fails(&[command, &["/lab/unknown"]].concat(), "no file has that name");
    }
    assert_eq!(federation.listed(&["files"]), [""; 0]);
    assert!(
        fs::read_dir(federation.path(".")).unwrap().all(|entry| !entry
            .unwrap()
            .file_name()
            .to_str()
            .unwrap()
            .contains("part"))
    );
}

fn destination_is_replaced_only_by_force_and_only_when_whole() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.insert("/lab/a", b"new");
    fs::write(federation.path("a"), "precious").unwrap();
    federation.hydra(&["fetch", "/lab/a"]).fails_with("exists; add --force");
    federation.hydra(&["fetch", "/lab/unknown", "a", "--force"]).fails_with("no file has that name");
    assert_eq!(fs::read(federation.path("a")).unwrap(), b"precious");
    federation.hydra(&["fetch", "/lab/a", "--force"]).succeeds();
    assert_eq!(fs::read(federation.path("a")).unwrap(), b"new");

    federation.hydra(&["fetch", "/lab/a", "absent/a"]).fails_with("cannot write absent/a: No such file");
    federation.hydra(&["fetch", "/lab/a", "a/"]).fails_with("a is not a folder");
    federation.hydra(&["fetch", "/lab/a", &"n".repeat(255)]).succeeds();
    federation.hydra(&["fetch", "/lab/a", "/dev/null"]).succeeds();
    if cfg!(target_os = "linux") {
        federation.hydra(&["fetch", "/lab/a", "/dev/full"]).fails_with("No space left");
    }
}

fn full_destination_is_reported_and_left_as_it_was() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.insert("/lab/a", &random_bytes(1, 2 * MIB));
    fs::create_dir(federation.path("small")).unwrap();
    let script = "mount -t tmpfs -o size=1m none small && echo precious >small/a && ! \"$0\" fetch /lab/a small --force 2>&1 && ls -A small && cat small/a";
    let mut shell = Command::new("unshare");
    shell.args(["-rm", "sh", "-c", script, env!("CARGO_BIN_EXE_hydra")]).current_dir(federation.path("."));
    let said = shell.env("HYDRA_CONFIG", federation.dir().join("client.yaml")).succeeds();
    let expected = "error: cannot fetch /lab/a: no space left for small/a: it needs 2.0 MiB and 1020.0 KiB is free\na\nprecious\n";
    assert_eq!(String::from_utf8(said).unwrap(), expected);
}

fn file_that_changes_while_it_is_read_is_not_published() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    // The file is larger than what a client reads ahead, so the insert is still reading it when it changes.
    let mut file = fs::File::create(federation.path("growing")).unwrap();
    file.write_all(&random_bytes(1, 80 * MIB)).unwrap();
    let outage = Some((MIB, Duration::from_secs(1)));
    let link = Link::to(&federation.nodes()[0].face, Faults { outage, ..Faults::default() });
    let insert =
        federation.spawn(&["insert", "growing", "/lab/a", "--face", &link.face, "--data-path", "forwarder"]);
    wait_for("the upload to be under way", || link.has_gone_down());
    std::os::unix::fs::FileExt::write_all_at(&file, b"same size, other bytes", 0).unwrap();
    insert.fails_with("growing changed while it was being read");
    assert_eq!(federation.listed(&["files"]), [""; 0]);
}

fn insert_that_does_not_fit_is_refused_before_it_is_sent() {
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.nodes().iter().for_each(|node| fs::write(node.file("live.yaml"), "capacity: 10Mi").unwrap());
    let has_shrunk = |node: &serde_json::Value| node["free"].as_u64().unwrap() <= 10 * MIB as u64;
    wait_for("the new capacity", || {
        federation.hydra(&["query", "nodes", "--json"]).json().as_array().unwrap().iter().all(has_shrunk)
    });
    federation
        .insert_command("/lab/big", &random_bytes(1, 11 * MIB))
        .fails_with("it needs room for up to 11.0 MiB, and the nodes have room for 8.");
    assert!(federation.nodes().iter().all(|node| node.stored_bytes() < MIB));
    federation.insert("/lab/small", &random_bytes(1, MIB));

    let mut piped = federation.spawn(&["insert", "-", "/lab/piped"]);
    let _may_be_cut_short = piped.stdin.take().unwrap().write_all(&random_bytes(2, 20 * MIB));
    piped.fails_with("RESOURCE_LIMIT");
    assert_eq!(federation.listed(&["files"]), ["/lab/small"]);
}

fn missing_forwarder_node_or_settings_and_a_wrong_anchor_are_named() {
    let federation = Federation::start(Setup::DEFAULT, 1);
    let query = |options: &[&str]| federation.hydra(&[&["query", "nodes"], options].concat());
    let closed = FaceUri::from(TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()).to_string();
    query(&["--face", &closed])
        .fails_with(&format!("no forwarder can be reached ({closed}: Connection refused"));
    query(&["--face", "localhost"]).fails_with("is not a face URI");
    query(&["--config", "absent.yaml"]).fails_with("absent.yaml: No such file");
    query(&[]).env("HOME", federation.path("elsewhere")).fails_with("run \"hydra local up\"");

    let mut settings = federation.settings();
    Identity::new_anchor(&settings.prefix, UnixTime::now()).save(&federation.path("other")).unwrap();
    settings.anchor = federation.path("other/cert");
    fs::write(federation.path("other.yaml"), serde_yaml::to_string(&settings).unwrap()).unwrap();
    query(&[]).env("HYDRA_CONFIG", "other.yaml").fails_with("not signed by this trust anchor");

    federation.end_node("node1.local", rustix::process::Signal::TERM);
    query(&[]).fails_with("no Hydra node answers under /hydra");
}

fn wrong_configuration_is_named_with_its_line() {
    let home = tempfile::tempdir().unwrap();
    let start = "name: a.lab\ndir: data\nprefix: /hydra\nanchor: cert\n";
    let cases = [
        ("node", "colour: blue\n", "unknown field `colour`", Some(5)),
        ("node", "favor:\n  weight: 1\n  reserve: lots\n", "favor.reserve: \"lots\" is not a size", Some(7)),
        ("node", "favor:\n  weight: -1\n", "favor.weight: the weight must be", Some(6)),
        ("node", "peers:\n  - tcp://a\n  - b\n", "peers[1]: \"b\" is not a face URI", Some(7)),
        ("node", "dataPath: Pigeon\n", "dataPath: unknown variant `Pigeon`", Some(5)),
        ("node", "listen:\n  http: 8080\n", "listen.http: invalid", Some(6)),
        (
            "node",
            "advertise:\n  forwarder: tcp://0.0.0.0\n",
            "advertise.forwarder: tcp4://0.0.0.0:6363 is not",
            None,
        ),
        ("forwarder", "", "unknown field `name`", None),
    ];
    for (server, rest, words, line) in cases {
        fs::write(home.path().join("a.yaml"), [start, rest].concat()).unwrap();
        for words in [Some(words.to_owned()), line.map(|line| format!("line {line} "))].into_iter().flatten()
        {
            hydra(home.path()).args([server, "--config", "a.yaml"]).fails_with(&words);
        }
    }
    assert!(!home.path().join("data").exists());
}

fn malformed_and_unsigned_packets_stop_no_node(setup: Setup) {
    let federation = Federation::start(setup, 2);
    let (before, client) = (federation.nodes(), federation.client());
    let (trust, user) = (client.trust(), client.identity().unwrap());
    let node = block_on(client.nodes()).unwrap().remove(0);
    let verbs = [
        Verb::Insert,
        Verb::Offer,
        Verb::Commit,
        Verb::Cancel,
        Verb::Delete,
        Verb::Reserve,
        Verb::Stage,
        Verb::Seal,
        Verb::Store,
        Verb::CatchUp,
        Verb::Log,
        Verb::Heartbeat,
        Verb::Progress,
        Verb::Snapshot,
        Verb::Confirm,
    ];
    let name = |service: Service| trust.names().service_at(&node.name, &service);
    let mut rng = fastrand::Rng::with_seed(1);

    for uri in [node.face.clone().unwrap(), node.direct.clone().unwrap()] {
        let (face, _) = block_on(Face::connect(&uri)).unwrap();
        let status = |interest: Interest| match block_on(
            client.network().exchange::<()>(&trust, &face, None, interest),
        ) {
            Err(CallError::Refused(refusal)) => refusal.status,
            other => panic!("{other:?}"),
        };
        let mut samples = Vec::new();
        for verb in verbs {
            let plain = Interest::new(name(verb.into())).fresh();
            let nonsense =
                signed::command(name(verb.into()), &Bytes::from_static(b"\x80\x05"), &user, UnixTime::now());
            samples.push(nonsense.encode());
            assert_eq!(status(plain.clone()), Status::Unauthenticated);
            assert_eq!(status(plain.sign(&DigestSigner, UnixTime::now())), Status::Unauthenticated);
            assert!(matches!(status(nonsense), Status::BadRequest | Status::Unauthorized), "{verb:?}");
        }
        assert_eq!(
            status(Interest::new(name(Service::Files)).with_parameters(b"\x81\x09")),
            Status::BadRequest
        );
        assert_eq!(
            status(Interest::new(name(Service::Nodes).parent().child("file").child("query"))),
            Status::BadName
        );
        samples.extend(
            [Service::Files, Service::Policy, Service::Sync]
                .map(|service| Interest::new(name(service)).encode()),
        );

        let address = block_on(uri.resolve()).unwrap()[0];
        for _ in 0..300 {
            let mut packet = samples[rng.usize(..samples.len())].to_vec();
            for _ in 0..rng.usize(1..4) {
                let place = rng.usize(..packet.len());
                packet[place] = rng.u8(..);
            }
            let _may_be_closed_on_us = TcpStream::connect(address).unwrap().write_all(&packet);
        }
    }
    federation.insert_command("/lab/a", b"still works").succeeds();
    federation.assert_holds("/lab/a", b"still works");
    for (now, then) in federation.nodes().iter().zip(&before) {
        assert_eq!((now.pid, now.forwarder_pid), (then.pid, then.forwarder_pid));
        assert!(!fs::read_to_string(now.file("node.log")).unwrap().contains("panicked"));
    }
}

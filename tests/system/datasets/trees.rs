//! Publishing a directory, and fetching all or part of it.

use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;

use hydra_client::{Cache, OpenOptions};
use hydra_protocol::LongName;

use super::*;

pub fn register(suite: &mut Suite) {
    suite.in_every_setup(&[], tree_comes_back_with_its_links_run_bits_and_odd_names);
    suite.once(&[], one_file_of_a_tree_costs_only_the_pages_on_its_way);
    suite.once(&[], small_files_travel_in_batches);
    suite.once(&[], fetch_over_an_older_tree_takes_only_what_changed);
    suite.once(&[], fetch_replaces_no_folder_that_is_not_a_copy);
    suite.once(&[], fetch_over_a_private_copy_leaves_it_private);
    suite.once(&[], fetch_writes_through_no_link_that_an_earlier_one_made);
    suite.once(&[], interrupted_fetch_of_a_tree_shows_nothing_and_resumes);
    suite.in_own_namespaces(&[], socket_pipe_or_device_is_named_and_nothing_is_published);
    suite.once(&[], trees_are_repaired_and_exported_without_keys);
}

fn with_tree(federation: Federation) -> Federation {
    create_sample_tree(&federation.path("tree"));
    federation.publish("tree", "/lab/run", &[]);
    federation
}

fn tree_comes_back_with_its_links_run_bits_and_odd_names(setup: Setup) {
    let federation = with_tree(Federation::start(setup, 3));
    assert_eq!(federation.listed(&["files"]), ["/lab/run"]);
    federation.hydra(&["fetch", "/lab/run"]).succeeds();
    federation.assert_same_tree("tree", "run");
    assert_eq!(federation.publish("run", "/lab/run", &[])["unchanged"], true);

    federation.hydra(&["fetch", "/lab/run/lanes", "part"]).succeeds();
    federation.assert_same_tree("tree/lanes", "part");
    federation.assert_holds("/lab/run/lanes/two/counts.tsv", b"gene\t7\n");
    let not_text = OsStr::from_bytes(b"/lab/run/odd/\xff\xfe");
    assert_eq!(federation.hydra(&["fetch"]).arg(not_text).arg("-").succeeds(), b"\xff\xfe");
    federation.hydra(&["fetch", "/lab/run/lanes/three", "-"]).fails_with("/lab/run has no lanes/three");
    federation.hydra(&["fetch", "/lab/run/lanes", "--version", "5"]).fails_with("no version 5");
    federation.hydra(&["fetch", "/lab"]).fails_with("hydra sync");
    federation.hydra(&["fetch", "/lab/run/lanes", "-"]).fails_with("it is a directory");
    federation.hydra(&["fetch", "/lab/run/far", "-"]).fails_with("a symbolic link to /etc/hostname");

    assert_eq!(federation.column(&["ls"], "kind"), ["prefix"]);
    assert_eq!(federation.column(&["ls", "/lab"], "kind"), ["directory"]);
    let below = ["one", "one/reads.bam", "two", "two/counts.tsv"];
    assert_eq!(federation.column(&["ls", "-R", "/lab/run/lanes"], "name"), below);
    assert_eq!(federation.column(&["ls", "/lab/run/many"], "name").len(), 1500);
    let shown = String::from_utf8(federation.hydra(&["ls", "/lab/run/odd"]).succeeds()).unwrap();
    assert!(shown.lines().count() == 8 && !shown.contains('\x1b'), "{shown:?}");

    fs::create_dir(federation.path("nothing")).unwrap();
    federation.publish("nothing", "/lab/nothing", &[]);
    federation.hydra(&["fetch", "/lab/nothing", "copy"]).succeeds();
    federation.assert_same_tree("nothing", "copy");
}

fn one_file_of_a_tree_costs_only_the_pages_on_its_way() {
    let federation = Federation::single_node();
    let path = |number| format!("tree/{}/{}/{number}", number % 20, number % 7);
    (0..20_000).for_each(|number| write(federation.path(&path(number)), random_bytes(number, 100)));
    let stored = number(&federation.publish("tree", "/tree", &[]), "sent_bytes");

    let (client, cache, mut options) = (federation.client(), Cache::default(), OpenOptions::default());
    options.cache = Some(cache.clone());
    let name = LongName::parse(path(12_345).as_bytes()).unwrap();
    let read = block_on(async { client.open(&name, &options).await?.read(0..1000).await });
    assert_eq!(read.unwrap(), random_bytes(12_345, 100));
    assert!(cache.received_bytes() < stored as u64 / 10, "{} of {stored}", cache.received_bytes());
}

fn small_files_travel_in_batches() {
    let federation = with_tree(Federation::single_node());
    let opened =
        block_on(federation.client().open_version(&"/lab/run".parse().unwrap(), &Default::default()));
    // One index page, of 44 bytes for each chunk, lists more than 1,500 files.
    let chunks = opened.unwrap().manifest().root.len / 44;
    assert!(chunks < 150, "{chunks}");
}

fn fetch_over_an_older_tree_takes_only_what_changed() {
    let federation = with_tree(Federation::start(Setup::DEFAULT, 3));
    federation.hydra(&["fetch", "/lab/run"]).succeeds();
    let inode = || federation.path("run/many/0700").metadata().unwrap().ino();
    let (untouched, reads) = (inode(), random_bytes(1, 3 * MIB));
    write(federation.path("tree/lanes/one/reads.bam"), [&reads[..MIB], b"an edit", &reads[MIB..]].concat());
    fs::remove_dir_all(federation.path("tree/odd")).unwrap();
    fs::remove_file(federation.path("tree/near")).unwrap();
    write(federation.path("tree/near/now a folder"), "x");
    federation.publish("tree", "/lab/run", &["--new-version"]);

    write(federation.path("run/many/0001"), "changed here");
    federation.hydra(&["fetch", "/lab/run"]).fails_with("add --force");
    let fetched = federation.hydra(&["fetch", "/lab/run", "--force", "--json"]).json();
    federation.assert_same_tree("tree", "run");
    assert!(number(&fetched, "received_bytes") < MIB, "{fetched}");
    assert_eq!(inode(), untouched);
}

fn fetch_replaces_no_folder_that_is_not_a_copy() {
    let federation = with_tree(Federation::single_node());
    write(federation.path("home/thesis.tex"), "years of work");
    write(federation.path("home/lanes/mine"), "one name is the tree's too");
    federation.hydra(&["fetch", "/lab/run", "home", "--force"]).fails_with("which has no thesis.tex");
    symlink("home", federation.path("link")).unwrap();
    federation.hydra(&["fetch", "/lab/run", "link", "--force"]).fails_with("it is a symbolic link");
    federation.hydra(&["fetch", "/lab/run", "home/"]).succeeds();
    federation
        .hydra(&["fetch", "/lab/run/lanes", "home/run", "--force"])
        .fails_with("does not look like a copy");
    federation.assert_same_tree("tree", "home/run");
    assert_eq!(fs::read(federation.path("home/thesis.tex")).unwrap(), b"years of work");
}

fn fetch_over_a_private_copy_leaves_it_private() {
    let federation = Federation::single_node();
    let mode = |path| federation.path(path).metadata().unwrap().mode() & 0o777;
    let private = [("copy", 0o710), ("copy/in", 0o700), ("copy/in/a", 0o600), ("alone", 0o640)];
    ["copy/in/a", "alone"].iter().for_each(|path| write(federation.path(path), "old"));
    for (path, mode) in private {
        fs::set_permissions(federation.path(path), fs::Permissions::from_mode(mode)).unwrap();
    }
    write(federation.path("tree/in/a"), "new");
    federation.publish("tree", "/tree", &[]);
    let fetched = federation.hydra(&["fetch", "/tree", "copy", "--force", "--json"]).json();
    assert!(number(&fetched, "received_bytes") >= 3, "{fetched}");
    federation.hydra(&["fetch", "/tree/in/a", "alone", "--force"]).succeeds();
    federation.assert_same_tree("tree", "copy");
    assert!(private.iter().all(|(path, before)| mode(path) & !before == 0));
}

fn fetch_writes_through_no_link_that_an_earlier_one_made() {
    let federation = Federation::single_node();
    fs::create_dir(federation.path("tree")).unwrap();
    symlink("/dev/null", federation.path("tree/a")).unwrap();
    federation.publish("tree", "/tree", &[]);
    federation.hydra(&["fetch", "/tree", "copy"]).succeeds();
    federation.insert("/other/a", b"bytes");
    federation.hydra(&["fetch", "/other/a", "copy/"]).fails_with("add --force");
    federation.hydra(&["fetch", "/other/a", "copy/", "--force"]).succeeds();
    assert_eq!(fs::read(federation.path("copy/a")).unwrap(), b"bytes");
}

fn interrupted_fetch_of_a_tree_shows_nothing_and_resumes() {
    let federation = Federation::single_node();
    (0..60).for_each(|number| write(federation.path(&format!("tree/{number}")), random_bytes(number, MIB)));
    federation.publish("tree", "/tree", &[]);
    let outage = Some((45 * MIB, std::time::Duration::from_secs(600)));
    let link = Link::to(&federation.nodes()[0].face, Faults { outage, ..Faults::default() });
    fs::create_dir(federation.path("into")).unwrap();
    let arguments = ["fetch", "/tree", "into/", "--data-path", "forwarder", "--face", &link.face];
    let first = Running(federation.spawn(&arguments));
    wait_for("the link to go down", || link.has_gone_down());
    drop(first);
    assert!(!federation.path("into/tree").exists());

    let second = federation.hydra(&["fetch", "/tree", "into/", "--json"]).json();
    assert!(number(&second, "received_bytes") < 55 * MIB, "{second}");
    federation.assert_same_tree("tree", "into/tree");
    assert_eq!(fs::read_dir(federation.path("into")).unwrap().count(), 1);
}

fn socket_pipe_or_device_is_named_and_nothing_is_published() {
    let federation = Federation::single_node();
    ["socket", "pipe", "device"].iter().for_each(|kind| write(federation.path(&format!("{kind}/in/a")), "a"));
    let _socket = UnixListener::bind(federation.path("socket/in/b")).unwrap();
    federation.tool("mkfifo").arg("pipe/in/b").succeeds();
    federation.tool("mount").args(["--bind", "/dev/null", "device/in/a"]).succeeds();
    federation.hydra(&["insert", "socket", "/a"]).fails_with("socket/in/b is a socket");
    federation.hydra(&["insert", "pipe", "/a"]).fails_with("pipe/in/b is a named pipe");
    federation.hydra(&["insert", "device", "/a"]).fails_with("device/in/a is a device");
    fs::create_dir_all(federation.path(&"d/".repeat(202))).unwrap();
    federation.hydra(&["insert", "d", "/a"]).fails_with("nested more than 200 deep");
    assert_eq!(federation.listed(&["files"]), [""; 0]);
}

fn trees_are_repaired_and_exported_without_keys() {
    let federation = Federation::start(Setup::DEFAULT, 4);
    create_sample_tree(&federation.path("tree"));
    federation.publish("tree", "/plain", &[]);
    federation.publish("tree", "/sealed", &["--encrypt", "--secret-file", "secret"]);
    let lost = federation.holders("/sealed").remove(0);
    federation.kill(&lost);
    for name in ["/plain", "/sealed"] {
        wait_for("the repair", || {
            Some(federation.holders(name)).is_some_and(|h| h.len() == 3 && !h.contains(&lost))
        });
    }
    let survivors = federation.nodes().into_iter().filter(|node| node.name != lost).collect::<Vec<_>>();
    federation.down();
    for (place, node) in survivors.iter().enumerate() {
        let (dir, out) = (node.dir.to_str().unwrap(), format!("out{place}"));
        federation.hydra(&["export", dir, &out, "--secret-file", "secret"]).succeeds();
        federation.assert_same_tree("tree", &format!("{out}/plain"));
        federation.assert_same_tree("tree", &format!("{out}/sealed"));
    }
    let keyless = federation.hydra(&["export", survivors[0].dir.to_str().unwrap(), "keyless"]).finish();
    assert!(String::from_utf8_lossy(&keyless.stdout).contains("/sealed: it is encrypted"), "{keyless:?}");
    federation.assert_same_tree("tree", "keyless/plain");
}

//! Nodes of gigabytes. These cases write about 20 GB or take minutes, so they run only with
//! `HYDRA_FULL_SIZE=1`, in a release build.

use std::fs::File;
use std::time::{Duration, Instant};

use super::*;
use crate::durability::{logged, wait_until_safe};

const KERNEL: &str = "/usr/src/linux-source-6.1.tar.xz";
const ASKED_FOR: Need = Need::Variable("HYDRA_FULL_SIZE");
const GIB: usize = 1 << 30;

pub fn register(suite: &mut Suite) {
    let needs = [ASKED_FOR, Need::Program("xz"), Need::File(KERNEL, "linux-source-6.1")];
    suite.once(&needs, eight_nodes_of_a_gibibyte_take_the_kernel_as_a_tar_and_as_a_tree);
    suite.once(&[ASKED_FOR], unequal_nodes_fill_to_most_of_what_three_copies_could_use);
    suite.once(&[ASKED_FOR], slow_stream_keeps_what_it_sent_to_holders_that_ran_out_of_room);
}

fn eight_nodes_of_a_gibibyte_take_the_kernel_as_a_tar_and_as_a_tree() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[1024; 8]);
    federation
        .tool("xz")
        .args(["-dc", KERNEL])
        .stdout(File::create(federation.path("tar")).unwrap())
        .succeeds();
    fs::create_dir(federation.path("tree")).unwrap();
    federation.tool("tar").args(["-xf", "tar", "--no-same-owner", "-C", "tree"]).succeeds();
    let mut rng = fastrand::Rng::new();
    for source in ["tar", "tree"] {
        let (name, began) = (format!("/linux/{source}"), Instant::now());
        let inserted = federation.publish(source, &name, &[]);
        let (took, spread) = (began.elapsed(), federation.spread(&name));
        // With three live holders for every extent, it does not matter which two nodes are killed.
        assert_eq!(spread["weakest_copies"], 3);
        report_memory(&federation);

        let victims = rng.choose_multiple(federation.nodes(), 2);
        victims.iter().for_each(|victim| federation.kill(&victim.name));
        let killed = Instant::now();
        federation.hydra(&["fetch", &name, "back"]).succeeds();
        federation.tool("diff").args(["-r", "--no-dereference", source, "back"]).succeeds();
        federation.wait_until_missed(2);
        federation.wait_for_three_copies(&name);
        let (size, extents) = (&inserted["size"], &spread["extents"]);
        eprintln!(
            "{source}: {size} bytes in {extents} extents, in {took:.1?}; healed in {:.1?}",
            killed.elapsed()
        );
        report_memory(&federation);

        federation.up();
        wait_until_safe(&federation);
        federation.tool("rm").args(["-r", "back"]).succeeds();
        federation.hydra(&["delete", &name]).succeeds();
    }
}

fn report_memory(federation: &Federation) {
    let peak_bytes = |pid: u32| {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim().trim_end_matches(" kB").parse::<usize>().unwrap() * 1024
    };
    let largest = federation.nodes().iter().filter_map(|node| node.pid).map(peak_bytes).max().unwrap();
    eprintln!("the largest node has had {} MiB in memory", largest / MIB);
}

fn unequal_nodes_fill_to_most_of_what_three_copies_could_use() {
    let federation = Federation::of_small_nodes(Setup::DEFAULT, &[1024, 2048, 4096, 8192]);
    // The two largest nodes can each take only one copy of what the two smallest take together.
    let (possible, file_bytes) = (3 * GIB, 100 * MIB);
    let insert = |number: &u64| {
        fs::write(federation.path("next"), random_bytes(*number, file_bytes)).unwrap();
        let output =
            federation.hydra(&["insert", "next", &format!("/fill/{number}"), "--wait", "all"]).finish();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() || error.contains("is lacking; nothing was sent"), "{error}");
        output.status.success()
    };
    let percent = 100 * (0..).take_while(insert).count() * file_bytes / possible;
    eprintln!("{percent}% of what three copies could use is full");
    assert!(percent >= 85);
    wait_until_safe(&federation);
}

fn slow_stream_keeps_what_it_sent_to_holders_that_ran_out_of_room() {
    let (federation, beginning) = sharing::with_beginning_on_small_nodes();
    let bytes = [beginning, random_bytes(2, 56 * MIB)].concat();
    let mut insert = federation.spawn(&["insert", "-", "/lab/longer", "--copies", "2"]);
    let (mut input, (fast, slow)) = (insert.stdin.take().unwrap(), bytes.split_at(20 * MIB));
    input.write_all(fast).unwrap();
    // The rest takes 160 s, and a holder forgets an idle upload after 120 s.
    for block in slow.chunks(MIB) {
        std::thread::sleep(Duration::from_secs(4));
        input.write_all(block).unwrap();
    }
    drop(input);
    insert.succeeds();
    assert!(federation.nodes().iter().any(|node| logged(node, "a holder dropped out of an upload") > 0));
    federation.assert_holds("/lab/longer", &bytes);
}

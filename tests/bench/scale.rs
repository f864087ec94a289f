//! How costs grow with the number of nodes and of files.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use hydra_client::config::ByteSize;
use rustix::process::Signal;

use crate::measure::{cpu_seconds, peak_mib, processor_seconds, verdict};
use crate::rig::{Federation, Node, Run, Running, Setup, block_on, random_bytes, signal, wait_for};
use crate::sim::World;

const HEARTBEAT: Duration = Duration::from_secs(30);
const LOOKUPS: u32 = 500;
const IDLE: Duration = Duration::from_secs(10);

pub fn nodes() {
    println!(
        "| Simulated nodes | Converged after, s | Received by a node in a heartbeat | The same for each peer, bytes |"
    );
    println!("|---|---|---|---|");
    let per_peer = [25, 50, 100].map(|count| {
        let mut world = World::calm(count, HEARTBEAT);
        (0..count).for_each(|at| world.insert(at, &format!("/lab/{at}")));
        world.converge().unwrap();
        let (converged, received) = (world.elapsed().as_secs(), |world: &World| {
            world.machines.iter().map(|machine| machine.received_bytes).sum::<usize>()
        });
        let before = received(&world);
        // The same load whatever the size: one insert in each heartbeat.
        for number in 0..10 {
            world.insert(number, &format!("/more/{number}"));
            world.run_for(HEARTBEAT).unwrap();
        }
        let each = (received(&world) - before) / count / 10;
        println!("| {count} | {converged} | {} | {} |", ByteSize(each as u64), each / (count - 1));
        each as f64 / (count - 1) as f64
    });

    println!("\n| Simulated, 1,000 live files | Bytes that a joiner receives |\n|---|---|");
    for pairs in [0, 100_000] {
        let mut world = World::calm(3, Duration::from_secs(1));
        (0..1000).for_each(|number| world.insert(0, &format!("/lab/{number}")));
        world.insert_and_delete(pairs);
        println!(
            "| After {pairs} pairs of an insert and a delete | {} |",
            ByteSize(world.cost_of_joining() as u64)
        );
    }

    let started = Instant::now();
    let federation = Federation::start(Setup::DEFAULT, 20);
    let (ready, bytes) = (started.elapsed(), random_bytes(1, 1 << 20));
    let lost = federation.insert("/lab/a", &bytes).remove(0);
    let killed = Instant::now();
    federation.kill(&lost);
    wait_for(
        "the repair",
        || matches!(federation.holders("/lab/a"), now if now.len() == 3 && !now.contains(&lost)),
    );
    let repaired = killed.elapsed();
    federation.assert_holds("/lab/a", &bytes);
    let memory = federation.nodes().iter().filter_map(|node| peak_mib(node.pid?)).fold(0.0, f64::max);
    println!(
        "\n20 real nodes: ready in {ready:.1?}, a killed holder replaced in {repaired:.1?}, at most {memory:.0} MiB each"
    );

    println!("\n| Target | Measured | |\n|---|---|---|");
    verdict("Traffic for each peer at 100 nodes, times that at 25", Some(per_peer[2] / per_peer[0]), ..1.05);
}

/// What one build costs with one number of files.
struct Costs {
    peak_mib: f64,
    restart: Took,
    /// The processor time includes that of the nodes that serve the join.
    join: Took,
    lookup_ms: f64,
    listing_ms: f64,
    query_nodes_ms: f64,
    idle_ms: f64,
}

#[derive(Clone, Copy, Debug)]
struct Took {
    seconds: f64,
    processor_seconds: f64,
}

type Figure = (&'static str, fn(&Costs) -> f64);

const PEAK: Figure = ("Peak memory of a node, MiB", |costs| costs.peak_mib);
const RESTART: Figure = ("Restart, until ready, s", |costs| costs.restart.seconds);
const JOIN: Figure = ("Join, until ready, s", |costs| costs.join.seconds);
const PROCESSOR_TIMES: [Figure; 2] = [
    ("Processor time of a restart, s", |costs| costs.restart.processor_seconds),
    ("Processor time of a join, on all nodes, s", |costs| costs.join.processor_seconds),
];
/// These should not depend on the number of files.
const STEADY: [Figure; 4] = [
    ("Lookup of one name, ms", |costs| costs.lookup_ms),
    ("First page of a listing, ms", |costs| costs.listing_ms),
    ("`hydra query nodes`, ms", |costs| costs.query_nodes_ms),
    ("Processor time of an idle node, ms a second", |costs| costs.idle_ms),
];

/// Measures this build with each of `counts` files, and `first_release` with the last of them.
pub fn files(counts: &[usize], first_release: &Path) {
    let most = counts[counts.len() - 1];
    let own: Vec<_> =
        counts.iter().map(|count| costs(Path::new(env!("CARGO_BIN_EXE_hydra")), *count)).collect();
    let released = first_release.is_file().then(|| costs(first_release, most));
    let mut headings: Vec<_> = counts.iter().map(usize::to_string).collect();
    match released {
        Some(_) => headings.push(format!("{most}, first release")),
        None => eprintln!(
            "there is no {}; run \"tests/build-first-release --optimised\"",
            first_release.display()
        ),
    }
    println!("\n| Files | {} |\n|---|{}", headings.join(" | "), "---|".repeat(headings.len()));
    for (label, figure) in [PEAK, RESTART, JOIN].into_iter().chain(PROCESSOR_TIMES).chain(STEADY) {
        let cells: String =
            own.iter().chain(&released).map(|costs| format!(" {:.2} |", figure(costs))).collect();
        println!("| {label} |{cells}");
    }

    let (first, last) = (&own[0], &own[own.len() - 1]);
    let compare = |(label, figure): Figure, what: &str, other: Option<&Costs>, limit: f64| {
        verdict(&format!("{label}, times {what}"), other.map(|other| figure(last) / figure(other)), ..limit);
    };
    let fewest = format!("that with {} files", counts[0]);
    println!("\n| Target | Measured | |\n|---|---|---|");
    verdict(PEAK.0, Some(last.peak_mib), ..192.0);
    compare(PEAK, &fewest, Some(first), 1.5);
    compare(RESTART, "the first release's", released.as_ref(), 0.2);
    compare(JOIN, "the first release's", released.as_ref(), 0.5);
    STEADY.into_iter().for_each(|figure| compare(figure, &fewest, Some(first), 2.0));
}

fn spawn_node(program: &Path, federation: &Federation, node: &Node, log: &str) -> Running {
    let log = fs::File::options().create(true).append(true).open(node.file(log)).unwrap();
    let mut command =
        federation.hydra_from(program, &["node", "--config", node.file("node.yaml").to_str().unwrap()]);
    Running(command.stderr(log).spawn().unwrap())
}

/// Starts a node that is down, and returns once it is ready. The processor time includes that of `others`.
fn start(program: &Path, federation: &Federation, node: &Node, others: &[u32]) -> (Running, Took) {
    let (spent_before, started) = (processor_seconds(others), Instant::now());
    let process = spawn_node(program, federation, node, "node.log");
    wait_long(|| node.is_ready());
    let seconds = started.elapsed().as_secs_f64();
    let spent = processor_seconds(&[others, &[process.0.id()]].concat());
    (process, Took { seconds, processor_seconds: spent - spent_before })
}

fn wait_long(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(1800);
    while !condition() {
        assert!(Instant::now() < deadline, "a node took over half an hour");
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn costs(program: &Path, count: usize) -> Costs {
    let began = Instant::now();
    let say = |what: &str| eprintln!("{count} files, {:4} s: {what}", began.elapsed().as_secs());
    let peak = |when: &str, pids: &[u32]| {
        let peaks: Vec<_> = pids.iter().map(|pid| peak_mib(*pid).expect("the node runs")).collect();
        say(&format!("{when}, peak memory {peaks:.0?} MiB"));
        peaks.into_iter().fold(0.0, f64::max)
    };
    let name = |number: usize| format!("/lab/run{:04}/sample{number:07}.fastq", number % 1000);
    say(&format!("running {}", program.display()));
    let federation = Federation::start_from(program, Setup::DEFAULT, 3);
    federation.plant((0..count).map(name).zip(1..).map(|(name, number)| {
        if number % 100_000 == 0 {
            say(&format!("wrote {number} into the logs"));
        }
        name
    }));
    // "hydra local up" gives up on a node that is slow to start, so each first reads its logs by itself.
    let replay = |node: &Node| {
        let process = spawn_node(program, &federation, node, "replay.log");
        wait_long(|| fs::read_to_string(node.file("replay.log")).unwrap().contains(" started "));
        let peak = peak("replayed the logs", &[process.0.id()]);
        signal(process.0.id(), Signal::TERM);
        wait_long(|| peak_mib(process.0.id()).is_none());
        peak
    };
    let replaying = federation.nodes().iter().map(replay).fold(0.0, f64::max);
    say("starting three nodes");
    federation.hydra_from(program, &["local", "up", "--detach"]).succeeds();
    let nodes = federation.nodes();
    let pids: Vec<_> = nodes.iter().map(|node| node.pid.unwrap()).collect();
    wait_long(|| nodes.iter().all(Node::is_ready));

    wait_long(|| {
        let status = federation.hydra(&["status", "--json"]).finish().stdout;
        std::thread::sleep(Duration::from_millis(500));
        String::from_utf8_lossy(&status).matches("given back").count() == nodes.len()
    });
    let compacting = peak("compacted them and gave their space back", &pids);

    federation.end_node(&nodes[0].name, Signal::TERM);
    let (restarted, restart) = start(program, &federation, &nodes[0], &[]);
    peak(&format!("restarted one: {restart:.2?}"), &[restarted.0.id()]);
    let busy_ms = || cpu_seconds(restarted.0.id(), || std::thread::sleep(IDLE)) * 1000.0 / IDLE.as_secs_f64();
    // A node puts off its first look for missing copies, and so is not idle as soon as it is ready.
    say(&format!("it used {:.2} ms a second as it settled", busy_ms()));
    let idle = busy_ms();
    say(&format!("it used {idle:.2} ms a second when idle"));

    let client = federation.client();
    let milliseconds = |what: &str, question: &dyn Fn()| {
        let mut times: Vec<_> = (0..LOOKUPS)
            .map(|_| {
                let started = Instant::now();
                question();
                started.elapsed().as_secs_f64() * 1000.0
            })
            .collect();
        times.sort_by(f64::total_cmp);
        let (median, mean) = (times[times.len() / 2], times.iter().sum::<f64>() / f64::from(LOOKUPS));
        say(&format!("{what} took {median:.2} ms at the median and {mean:.2} on average"));
        median
    };
    let lookup = milliseconds("a lookup", &|| {
        drop(block_on(client.file(&name(fastrand::usize(..count)).parse().unwrap(), None)).unwrap())
    });
    let listing = milliseconds("a first page", &|| {
        drop(block_on(std::pin::pin!(client.files(None)).next()).unwrap().unwrap())
    });
    let query_nodes = milliseconds("a query of the nodes", &|| drop(block_on(client.nodes()).unwrap()));

    // A node that takes no files, so that what is timed is the join and not the repair that follows.
    federation.end_node(&nodes[2].name, Signal::TERM);
    fs::remove_dir_all(nodes[2].dir.join("packs")).unwrap();
    fs::write(nodes[2].file("live.yaml"), "capacity: 0").unwrap();
    let (joiner, join) = start(program, &federation, &nodes[2], &[restarted.0.id(), pids[1]]);
    assert_eq!(nodes[2].status()["files"], count + 1);
    let joining = peak(&format!("one joined: {join:.2?}"), &[restarted.0.id(), pids[1], joiner.0.id()]);
    Costs {
        peak_mib: replaying.max(compacting).max(joining),
        restart,
        join,
        lookup_ms: lookup,
        listing_ms: listing,
        query_nodes_ms: query_nodes,
        idle_ms: idle,
    }
}

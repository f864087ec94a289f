//! How costs grow with the number of nodes and of files.

use std::fs;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use hydra_client::config::ByteSize;

use crate::measure::{cpu_seconds, peak_mib, verdict};
use crate::rig::{Federation, Node, Run, Running, Setup, block_on, random_bytes, wait_for};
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

const COSTS: [&str; 7] = [
    "Peak memory of a node, MiB",
    "Restart, until ready, s",
    "Join, until ready, s",
    "Lookup of one name, ms",
    "First page of a listing, ms",
    "`hydra query nodes`, ms",
    "Processor time of an idle node, ms a second",
];

pub fn files(counts: &[usize]) {
    let columns: Vec<_> = counts.iter().map(|count| costs(*count)).collect();
    println!(
        "\n| Files |{}\n|---|{}",
        counts.iter().map(|n| format!(" {n} |")).collect::<String>(),
        "---|".repeat(counts.len())
    );
    for (row, cost) in COSTS.iter().enumerate() {
        println!(
            "| {cost} |{}",
            columns.iter().map(|column| format!(" {:.2} |", column[row])).collect::<String>()
        );
    }
    let (first, last) = (&columns[0], &columns[columns.len() - 1]);
    let growth = counts[counts.len() - 1] as f64 / counts[0] as f64;
    println!("\n| Target | Measured | |\n|---|---|---|");
    verdict(COSTS[0], Some(last[0]), ..512.0);
    for (row, cost) in COSTS.iter().enumerate() {
        verdict(
            &format!("{cost}: growth"),
            Some(last[row] / first[row]),
            ..if row < 3 { growth * 1.2 } else { 2.0 },
        );
    }
}

/// Starts a node that is down, and returns once it is ready.
fn start(federation: &Federation, node: &Node) -> (Running, f64) {
    let started = Instant::now();
    let log = fs::File::options().append(true).open(node.file("node.log")).unwrap();
    let mut command = federation.hydra(&["node", "--config", node.file("node.yaml").to_str().unwrap()]);
    let process = Running(command.stderr(log).spawn().unwrap());
    wait_long(|| node.is_ready());
    (process, started.elapsed().as_secs_f64())
}

fn wait_long(condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(1800);
    while !condition() {
        assert!(Instant::now() < deadline, "a node took over half an hour");
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn costs(count: usize) -> [f64; 7] {
    let began = Instant::now();
    let say = |what: &str| eprintln!("{count} files, {:4} s: {what}", began.elapsed().as_secs());
    let peak = |when: &str, pids: &[u32]| {
        let peaks: Vec<_> = pids.iter().map(|pid| peak_mib(*pid).expect("the node runs")).collect();
        say(&format!("{when}, peak memory {peaks:.0?} MiB"));
        peaks.into_iter().fold(0.0, f64::max)
    };
    let name = |number: usize| format!("/lab/run{:04}/sample{number:07}.fastq", number % 1000);
    let federation = Federation::start(Setup::DEFAULT, 3);
    federation.plant((0..count).map(name).zip(1..).map(|(name, number)| {
        if number % 100_000 == 0 {
            say(&format!("wrote {number} into the logs"));
        }
        name
    }));
    say("starting three nodes");
    let _may_time_out = federation.hydra(&["local", "up", "--detach"]).finish();
    let nodes = federation.nodes();
    let pids: Vec<_> = nodes.iter().map(|node| node.pid.unwrap()).collect();
    wait_long(|| nodes.iter().all(Node::is_ready));
    peak("replayed the logs", &pids);
    wait_long(|| {
        let status = federation.hydra(&["status", "--json"]).finish().stdout;
        std::thread::sleep(Duration::from_millis(500));
        String::from_utf8_lossy(&status).matches("given back").count() == nodes.len()
    });
    let compacting = peak("compacted them and gave their space back", &pids);

    federation.end_node(&nodes[0].name, rustix::process::Signal::TERM);
    let (restarted, restart) = start(&federation, &nodes[0]);
    peak(&format!("restarted one in {restart:.2} s"), &[restarted.0.id()]);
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
    federation.end_node(&nodes[2].name, rustix::process::Signal::TERM);
    fs::remove_dir_all(nodes[2].dir.join("packs")).unwrap();
    fs::write(nodes[2].file("live.yaml"), "capacity: 0").unwrap();
    let (joiner, join) = start(&federation, &nodes[2]);
    assert_eq!(nodes[2].status()["files"], count + 1);
    let joining = peak(&format!("one joined in {join:.2} s"), &[restarted.0.id(), pids[1], joiner.0.id()]);
    [compacting.max(joining), restart, join, lookup, listing, query_nodes, idle]
}

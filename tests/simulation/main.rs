//! The node's own state machines on a virtual clock, network and disk. See `docs/design/testing.md`.
//!
//! `HYDRA_SEEDS=0..10000` chooses the seeds, and `HYDRA_TRACE=1` tells the story of each run.

mod sim;

use std::ops::Range;
use std::time::Duration;

use sim::{Sabotage, World, run};

/// Seeds that have found a fault.
const KEPT_SEEDS: [u64; 6] = [45, 173, 480, 4940, 5487, 7415];
const QUICK_SEEDS: Range<u64> = 0..24;

fn chosen_seeds() -> Vec<u64> {
    let Ok(text) = std::env::var("HYDRA_SEEDS") else { return QUICK_SEEDS.chain(KEPT_SEEDS).collect() };
    let number = |text: &str| text.parse::<u64>().expect("HYDRA_SEEDS is a number, or FROM..TO");
    text.split_once("..")
        .map_or_else(|| vec![number(&text)], |(from, to)| (number(from)..number(to)).collect())
}

#[test]
fn invariants_hold_under_any_faults_and_the_nodes_then_converge() {
    let (seeds, mut seen, mut failures) = (chosen_seeds(), sim::Counts::new(), Vec::new());
    for seed in &seeds {
        match run(*seed, None) {
            Ok(counts) => {
                counts.into_iter().for_each(|(what, count)| *seen.entry(what).or_default() += count)
            }
            Err(violation) => failures.push(format!("seed {seed}: {violation}")),
        }
    }
    println!("{} seeds: {seen:#?}", seeds.len());
    assert!(
        failures.is_empty(),
        "{} of {} seeds failed:\n{}",
        failures.len(),
        seeds.len(),
        failures.join("\n")
    );
    if seeds.len() >= QUICK_SEEDS.count() {
        let expected =
            ["insert acknowledged", "delete acknowledged", "copy", "trim", "checkpoint", "snapshot", "wipe"];
        expected.iter().for_each(|what| assert!(seen.contains_key(what), "no run had any: {what}"));
    }
}

#[test]
fn one_seed_always_gives_the_same_run() {
    assert_eq!(run(3, None), run(3, None));
    assert_ne!(run(3, None), run(4, None));
}

fn assert_caught(sabotage: Sabotage, invariant: &str) {
    let caught = (0..200).any(|seed| run(seed, Some(sabotage)).is_err_and(|why| why.starts_with(invariant)));
    assert!(caught, "{sabotage:?} was never caught");
}

#[test]
fn holder_that_answers_before_its_sync_is_caught() {
    assert_caught(Sabotage::AnswerBeforeSync, "invariant 1");
}

#[test]
fn trim_that_asks_nobody_is_caught() {
    assert_caught(Sabotage::TrimUnconfirmed, "invariant 4");
}

#[test]
fn tombstone_that_is_forgotten_without_every_member_is_caught() {
    assert_caught(Sabotage::ForgetEarly, "invariant 5");
}

#[test]
fn empty_view_that_is_taken_for_the_whole_is_caught() {
    assert_caught(Sabotage::TrustEmptyView, "invariant 9");
}

#[test]
fn idle_hour_logs_nothing() {
    let mut world = World::calm(4, Duration::from_secs(30));
    (0..10).for_each(|number| world.insert(number % 4, &format!("/keep/{number}")));
    world.converge().unwrap();
    let logged = world.messages_applied();
    world.run_for(Duration::from_secs(3600)).unwrap();
    assert_eq!((world.counts["insert acknowledged"], world.messages_applied()), (10, logged));
}

#[test]
fn joiner_gets_a_dead_authors_message_from_its_only_reader_and_never_thinks_it_alive() {
    let mut world = World::calm(2, Duration::from_secs(1));
    world.insert(0, "/keep/a");
    world.converge().unwrap();
    let author = world.machines[0].holder.clone();
    world.crash(0);
    let joiner = world.join();
    for _ in 0..200 {
        world.run_for(Duration::from_millis(50)).unwrap();
        let known = world.machines[joiner].core.as_ref().unwrap().membership().get(&author.node);
        assert!(known.is_none_or(|member| !member.alive));
    }
    let applied = |at: usize| world.machines[at].core.as_ref().unwrap().logs().applied(&author);
    assert!(applied(joiner) > 0 && applied(joiner) == applied(1));
}

#[test]
fn load_whose_only_server_is_removed_ends_with_all_that_the_loaders_have() {
    let mut world = World::calm(3, Duration::from_secs(1));
    (0..40).for_each(|number| world.insert(0, &format!("/keep/{number}")));
    world.converge().unwrap();
    world.page_entries = 1;
    let files = |world: &mut World, at| world.core(at).view().total().versions;
    // The second begins later, so that the two have different parts.
    for (at, wanted) in [(1, 5), (2, 3)] {
        world.wipe(at);
        world.start(at);
        while !(world.core(at).is_loading() && files(&mut world, at) >= wanted) {
            world.run_for(Duration::from_millis(1)).unwrap();
        }
        world.machines[at].disk.sync();
        world.crash(at);
    }
    world.remove_for_good(0);
    [1, 2].into_iter().for_each(|at| world.start(at));
    assert!(world.core(1).is_loading() && world.core(2).is_loading());
    let most = files(&mut world, 1).max(files(&mut world, 2));
    assert!((1..40).contains(&most) && files(&mut world, 1) != files(&mut world, 2));

    // Every copy went with the three disks.
    world.truth.acknowledged.clear();
    world.converge().unwrap();
    assert_eq!([files(&mut world, 1), files(&mut world, 2)], [most; 2]);
}

#[test]
fn join_after_many_inserts_and_deletes_costs_what_the_live_files_cost() {
    let cost = |pairs: usize| {
        let mut world = World::calm(3, Duration::from_secs(1));
        (0..10).for_each(|number| world.insert(0, &format!("/keep/{number}")));
        world.insert_and_delete(pairs);
        world.cost_of_joining()
    };
    let (few, many) = (cost(60), cost(600));
    assert!(many < few * 2, "{few} bytes after 60 pairs, and {many} after 600");
}

#[test]
fn sync_interests_fit_a_packet_and_reach_everyone_however_many_nodes_there_are() {
    let mut world = World::calm(30, Duration::from_secs(30));
    (0..60).for_each(|number| world.insert(number % 30, &format!("/keep/{number}")));
    world.converge().unwrap();
    assert_eq!(world.counts["insert acknowledged"], 60);
    assert_eq!(world.longest_vector, 24);
}

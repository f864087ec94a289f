//! The simulator: the node's own decisions on a virtual clock, network and disk. See `docs/design/testing.md`.
//!
//! `HYDRA_SEEDS=0..10000` chooses the seeds, and `HYDRA_TRACE=1` prints what happens in each run.

mod sim;

use std::ops::Range;
use std::thread;
use std::time::Duration;

use hydra_protocol::group::{GroupMessage, Holder, Record};
use hydra_protocol::peer::Position;
use sim::{Counts, Mishap, World, may_have_trash, run, run_with};

use crate::decide::sabotage::Sabotage;

const QUICK_SEEDS: Range<u64> = 0..30;
/// In the first two, a node returns with a loose extent that only some of the others have forgotten. In the last, a node
/// with a full disk is offered a snapshot in place of a log that it could not store.
const RARE_SEEDS: [u64; 3] = [275, 287, 2859];
/// Every sabotage must be caught by one of these. The rarest are caught by about one seed in a hundred.
const SABOTAGE_SEEDS: Range<u64> = 0..400;
/// No earlier seed catches a tombstone that is forgotten early, so its test saves time by beginning here.
const FIRST_SEED_FOR_FORGETTING: u64 = 100;

fn chosen_seeds() -> Vec<u64> {
    let Ok(text) = std::env::var("HYDRA_SEEDS") else { return QUICK_SEEDS.chain(RARE_SEEDS).collect() };
    let number = |text: &str| text.parse::<u64>().expect("HYDRA_SEEDS is a number, or FROM..TO");
    text.split_once("..")
        .map_or_else(|| vec![number(&text)], |(from, to)| (number(from)..number(to)).collect())
}

/// Runs every seed, with one thread for each core.
fn run_all(seeds: &[u64]) -> Vec<(u64, Result<Counts, String>)> {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let run_share = |share: &[u64]| share.iter().map(|seed| (*seed, run(*seed))).collect::<Vec<_>>();
    thread::scope(|scope| {
        let shares = seeds.chunks(seeds.len().div_ceil(cores));
        let threads: Vec<_> = shares.map(|share| scope.spawn(move || run_share(share))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn invariants_hold_under_any_faults_and_the_nodes_then_converge() {
    let (seeds, mut seen, mut failures) = (chosen_seeds(), Counts::new(), Vec::new());
    for (seed, outcome) in run_all(&seeds) {
        match outcome {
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
        let commands = ["insert acknowledged", "delete acknowledged", "lookup", "listing", "not ready"];
        let upkeep = ["copy", "trim", "reclaim", "checkpoint", "snapshot"];
        let expected = [
            &commands[..],
            &upkeep,
            &["trash", "trash emptied", "undelete"],
            &["spread version acknowledged", "spread version abandoned", "spread version copied"],
            &["refused for want of extents", "loose extents released", "hurry"],
            &["wipe", "damage", "failing disk"],
        ]
        .concat();
        expected.iter().for_each(|what| assert!(seen.contains_key(what), "no run had any: {what}"));
    }
}

#[test]
fn one_seed_always_gives_the_same_run() {
    assert_eq!(run(3), run(3));
    assert_ne!(run(3), run(4));
}

/// Asserts that a run with `sabotage` fails with a message that contains `expected`, and passes without it.
fn assert_caught(sabotage: Sabotage, expected: &str) {
    let run = |seed| run_with(seed, sabotage == Sabotage::AnswerBeforeExtentsHeld);
    let is_caught = |seed: &u64| sabotage.during(|| run(*seed)).is_err_and(|why| why.contains(expected));
    let seed = SABOTAGE_SEEDS
        .filter(|seed| sabotage != Sabotage::ForgetEarly || *seed >= FIRST_SEED_FOR_FORGETTING)
        .filter(|seed| sabotage != Sabotage::EmptyTrashByOneClock || may_have_trash(*seed))
        .find(is_caught)
        .unwrap_or_else(|| panic!("{sabotage:?} was not caught"));
    println!("seed {seed} catches {sabotage:?}");
    run(seed).unwrap();
}

#[test]
fn insert_that_is_answered_before_enough_holders_have_synced_is_caught() {
    assert_caught(Sabotage::AnswerBeforeEnoughSynced, "invariant 1");
}

#[test]
fn trim_without_confirmations_is_caught() {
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
fn lock_whose_keeper_depends_on_size_and_free_space_is_caught() {
    assert_caught(Sabotage::LockAtFirstHolder, "the lock on a name");
}

#[test]
fn reclaim_by_a_node_that_does_not_know_its_copies_is_caught() {
    assert_caught(Sabotage::ReclaimUnguarded, "invariant 2");
}

#[test]
fn delete_that_is_answered_without_its_quorum_is_caught() {
    assert_caught(Sabotage::DeleteWithoutQuorum, "the quorum of a delete");
}

#[test]
fn trash_that_is_emptied_by_one_wrong_clock_is_caught() {
    assert_caught(Sabotage::EmptyTrashByOneClock, "left the trash before its time");
}

#[test]
fn spread_version_that_is_answered_before_its_extents_are_held_for_good_is_caught() {
    assert_caught(Sabotage::AnswerBeforeExtentsHeld, "for good");
}

#[test]
fn extents_of_deleted_and_unfinished_versions_leave_the_disks_and_the_view() {
    let mut world = World::calm(4, Duration::from_secs(1));
    world.insert_spread(0, "/keep/deleted", None);
    world.insert_spread(1, "/keep/abandoned", Some(Mishap::Abandons));
    world.insert_spread(2, "/keep/incomplete", Some(Mishap::SkipsAnExtent));
    world.run_for(Duration::from_secs(20)).unwrap();
    let outcomes = ["spread version acknowledged", "spread version abandoned", "refused for want of extents"];
    assert_eq!(outcomes.map(|what| world.counts[what]), [1; 3]);
    assert_eq!(world.core(3).view().total().versions, 1);

    world.delete(3, "/keep/deleted");
    world.converge().unwrap();
    (0..4).for_each(|at| world.update(at, |core, _| core.set_compact_after(1)));
    world.run_for(Duration::from_secs(60)).unwrap();
    for at in 0..4 {
        assert_eq!(world.core(at).view().entries(None).next(), None);
        assert_eq!(world.machines[at].disk.synced.chunks.first(), None);
    }
}

#[test]
fn wiped_node_whose_peers_are_silent_answers_no_lookup_or_listing() {
    let ask_wiped_node = |command: fn(&mut World, usize, &str)| {
        let mut world = World::calm(3, Duration::from_secs(1));
        world.insert(0, "/keep/a");
        world.converge().unwrap();
        world.machines.iter_mut().for_each(|machine| machine.disk.sync().unwrap());
        world.note_what_all_know();
        world.wipe(2);
        world.network.cuts.extend([(0, 2), (1, 2)]);
        world.start(2);
        world.run_for(Duration::from_secs(20)).unwrap();
        command(&mut world, 2, "/keep/a");
        world.run_for(Duration::from_secs(1)).map(|()| world.counts["not ready"])
    };
    for command in [World::read, World::list] {
        assert_eq!(ask_wiped_node(command), Ok(1));
        let misled = Sabotage::TrustEmptyView.during(|| ask_wiped_node(command));
        assert!(misled.unwrap_err().starts_with("invariant 9: a l"));
    }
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
        let known = world.core(joiner).membership().get(&author.node);
        assert!(known.is_none_or(|member| !member.alive));
    }
    let applied = |at: usize| world.core(at).logs().applied(&author);
    assert!(applied(joiner) > 0 && applied(joiner) == applied(1));
}

#[test]
fn load_whose_only_server_is_removed_ends_with_all_that_the_loaders_have() {
    let mut world = World::calm(3, Duration::from_secs(1));
    (0..40).for_each(|number| world.insert(0, &format!("/keep/{number}")));
    world.converge().unwrap();
    world.page_entries = 1;
    let files = |world: &World, at| world.core(at).view().total().versions;
    // The second begins later, so that the two have different parts.
    for (at, wanted) in [(1, 5), (2, 3)] {
        world.wipe(at);
        world.start(at);
        while !(world.core(at).is_loading() && files(&world, at) >= wanted) {
            world.run_for(Duration::from_millis(1)).unwrap();
        }
        world.machines[at].disk.sync().unwrap();
        world.crash(at);
    }
    world.remove_for_good(0);
    [1, 2].into_iter().for_each(|at| world.start(at));
    assert!(world.core(1).is_loading() && world.core(2).is_loading());
    let most = files(&world, 1).max(files(&world, 2));
    assert!((1..40).contains(&most) && files(&world, 1) != files(&world, 2));

    // Every copy went with the three disks.
    world.truth.acknowledged.clear();
    world.converge().unwrap();
    assert_eq!([files(&world, 1), files(&world, 2)], [most; 2]);
}

#[test]
fn delete_beyond_a_damaged_message_still_counts_after_a_restart_during_a_snapshot() {
    let mut world = World::calm(3, Duration::from_secs(1));
    for command in [World::insert, World::delete] {
        command(&mut world, 0, "/keep/a");
        world.converge().unwrap();
    }
    // The others compact, so the gap can only be filled by a snapshot.
    [1, 2].into_iter().for_each(|at| world.update(at, |core, _| core.set_compact_after(1)));
    world.converge().unwrap();
    world.crash(0);
    let first_message = Position { author: world.machines[0].holder.clone(), sequence: 1 };
    world.machines[0].disk.damage(&first_message);
    world.start(0);
    while !world.core(0).is_loading() {
        assert!(world.elapsed() < Duration::from_secs(60), "no snapshot was needed");
        world.run_for(Duration::from_micros(100)).unwrap();
    }
    world.machines[0].disk.sync().unwrap();
    world.crash(0);
    world.start(0);
    assert!(world.core(0).is_loading());
    assert_eq!(world.core(0).view().total().versions, 0);
    world.converge().unwrap();
}

#[test]
fn tombstone_outlasts_a_round_during_which_an_insert_from_a_lost_disk_turns_up() {
    let mut world = World::calm(3, Duration::from_secs(30));
    world.insert(0, "/keep/a");
    world.converge().unwrap();
    let mut logged = world.machines[0].disk.written.messages.values().flat_map(|message| &message.records);
    let insert = logged.find(|record| matches!(record, Record::Insert(_))).unwrap().clone();
    world.delete(0, "/keep/a");
    world.converge().unwrap();

    // The first pass ends within a second, and the second begins a heartbeat later.
    world.later(0, Duration::ZERO, |world| world.update(0, |core, _| core.set_compact_after(2)));
    world.run_for(Duration::from_secs(1)).unwrap();
    let author = Holder { incarnation: 1, ..world.machines[2].holder.clone() };
    let message = GroupMessage { author, sequence: 1, policy_version: 1, records: vec![insert] };
    world.apply_messages(1, vec![message]).unwrap();
    world.converge().unwrap();
    assert_eq!(world.counts["checkpoint"], 1);

    world.machines[0].disk.sync().unwrap();
    world.crash(0);
    world.start(0);
    assert_eq!(world.core(0).view().total().versions, 0);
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

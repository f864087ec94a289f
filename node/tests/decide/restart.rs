use std::cell::RefCell;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use hydra_node::decide::Action;
use hydra_node::decide::history::{Activity, PageKey};
use hydra_node::decide::restore::Saved;
use hydra_protocol::catalogue::Page;
use hydra_protocol::group::{GroupMessage, Holder, Record};
use hydra_protocol::peer::Position;

use crate::cast::*;

const NODES: [&str; 3] = ["a.lab", "b.lab", "c.lab"];

#[derive(Default)]
struct Disk {
    pages: BTreeMap<PageKey, Page>,
    messages: Vec<GroupMessage>,
    /// The messages that have been read, in that order.
    read: RefCell<Vec<Position>>,
}

impl Saved for Disk {
    type Error = Infallible;

    fn page_keys(&self) -> Result<Vec<PageKey>, Infallible> {
        Ok(self.pages.keys().copied().collect())
    }

    fn page(&self, key: PageKey) -> Result<Option<Page>, Infallible> {
        Ok(self.pages.get(&key).cloned())
    }

    fn log_ends(&self) -> Result<Vec<Position>, Infallible> {
        let ends: BTreeMap<_, _> = self.messages.iter().map(|m| (m.author.clone(), m.sequence)).collect();
        Ok(ends.into_iter().map(|(author, sequence)| Position { author, sequence }).collect())
    }

    fn messages(
        &self,
        author: &Holder,
        after: u64,
    ) -> impl Iterator<Item = Result<GroupMessage, Infallible>> {
        self.messages.iter().filter(move |m| m.author == *author && m.sequence > after).map(|m| {
            self.read.borrow_mut().push(Position { author: m.author.clone(), sequence: m.sequence });
            Ok(m.clone())
        })
    }
}

fn restarted(disk: &Disk) -> Stage {
    let mut stage = Stage::new("a.lab", &NODES, Duration::ZERO);
    stage.core.restore(stage.now, disk).unwrap();
    stage
}

fn inserts(count: u64) -> Vec<Record> {
    let publisher = user("one");
    (0..count).map(|number| insert(&manifest(&format!("/{number}"), 1, 1, &publisher), &[])).collect()
}

fn store_of(insert: &Record) -> Record {
    let Record::Insert(insertion) = insert else { panic!("not an insert") };
    Record::Store(insertion.manifest.key())
}

/// Writes up to `pages` of a checkpoint, one entry each, if one is asked for now. Returns its series.
fn checkpoint(stage: &mut Stage, disk: &mut Disk, pages: usize) -> Option<u64> {
    std::iter::from_fn(|| stage.core.poll_action(stage.now)).find(|action| *action == Action::Checkpoint)?;
    let written: Vec<_> = (0..pages).map(|_| stage.core.next_checkpoint_page(1).unwrap()).collect();
    let (key, is_whole) = written.last().map(|(key, page)| (*key, page.last))?;
    disk.pages.extend(written);
    stage.core.handle_checkpoint_finished(stage.now, is_whole);
    Some(key.series)
}

#[test]
fn failed_checkpoint_leaves_the_last_one_in_force_and_is_tried_again_after_a_pause() {
    let (mut stage, mut disk) = (restarted(&Disk::default()), Disk::default());
    stage.hear("b.lab", inserts(3));
    stage.core.handle_checkpoint_damaged();
    assert_eq!(checkpoint(&mut stage, &mut disk, 3), Some(1));

    stage.core.handle_checkpoint_damaged();
    assert_eq!(checkpoint(&mut stage, &mut disk, 2), Some(2));
    assert_eq!((stage.core.restart_point().series, stage.core.activity()), (1, Activity::Checkpointing));
    let after_a_crash = restarted(&disk).core;
    assert_eq!((after_a_crash.restart_point().series, after_a_crash.view()), (1, stage.core.view()));

    assert_eq!(checkpoint(&mut stage, &mut disk, 3), None);
    stage.now += HEARTBEAT * 4;
    assert_eq!(checkpoint(&mut stage, &mut disk, 3), Some(3));
    assert_eq!([stage.core.restart_point().series, restarted(&disk).core.restart_point().series], [3, 3]);
}

#[test]
fn node_with_a_gap_in_its_own_log_logs_nothing_and_takes_no_files_until_it_is_filled() {
    let log: Vec<_> = inserts(3).into_iter().zip(1..).map(|(i, at)| message("a.lab", at, vec![i])).collect();
    let Stage { mut core, now, .. } =
        restarted(&Disk { messages: vec![log[0].clone(), log[2].clone()], ..Disk::default() });
    assert_eq!(core.view().total().versions, 2);
    assert_eq!(core.next_sequence().unwrap_err().reason, "the log of a.lab is damaged");
    assert_eq!(core.heartbeat().favor.free, 0);
    let asked = std::iter::from_fn(|| core.poll_action(now))
        .find_map(|action| if let Action::FetchLog(from, _) = action { Some(from) } else { None });
    assert_eq!(asked, Some(Position { author: holder("a.lab"), sequence: 2 }));

    core.handle_message(now, &log[1]);
    assert!(core.next_sequence().is_err());
    core.handle_message(now, &log[2]);
    assert_eq!((core.next_sequence(), core.heartbeat().favor), (Ok(4), favor()));
}

#[test]
fn replay_reads_no_log_far_ahead_of_the_inserts_that_it_speaks_of() {
    let (inserts, mut disk) = (inserts(100), Disk::default());
    for (some, sequence) in inserts.chunks(10).zip(1..) {
        disk.messages.push(message("a.lab", sequence, some.iter().map(store_of).collect()));
    }
    disk.messages.extend(inserts.into_iter().zip(1..).map(|(i, at)| message("b.lab", at, vec![i])));
    assert_eq!(restarted(&disk).core.view().total().versions, 100);

    let mut ahead = 0;
    for Position { author, sequence } in disk.read.take() {
        ahead += if author == holder("a.lab") { 10 } else { -1 };
        assert!(ahead <= 10, "{ahead} at message {sequence} of {author}");
    }
}

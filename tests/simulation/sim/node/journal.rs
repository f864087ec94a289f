//! Syncing the disk, and writing a node's own log. Records that arrive together share one message.

use std::fmt;
use std::time::Duration;

use hydra_protocol::Refusal;
use hydra_protocol::group::{GroupMessage, Record, Trashing};
use hydra_protocol::peer::Position;

use super::super::disk::Write;
use super::super::world::{Then, World};

pub const MAX_SYNC_TIME: Duration = Duration::from_millis(40);

/// Where records were logged, or why they were not.
pub type Logged = Result<Position, Refusal>;

#[derive(Default)]
pub struct Journal {
    records: Vec<Record>,
    waiting: Vec<Then<Logged>>,
    is_writing: bool,
}

impl World {
    pub(super) fn sync_now(&mut self, at: usize) -> Result<(), Refusal> {
        self.machines[at].disk.sync().inspect(|()| self.truth.handle_sync(at))
    }

    pub(super) fn sync(&mut self, at: usize, then: impl FnOnce(&mut World, Result<(), Refusal>) + 'static) {
        let delay = self.up_to(MAX_SYNC_TIME);
        self.later(at, delay, move |world| {
            let synced = world.sync_now(at);
            then(world, synced);
        });
    }

    /// Logs records. `then` runs once they are synced and applied, or have failed.
    pub fn publish(
        &mut self,
        at: usize,
        records: Vec<Record>,
        then: impl FnOnce(&mut World, Logged) + 'static,
    ) {
        let journal = &mut self.machines[at].tasks.journal;
        journal.records.extend(records);
        journal.waiting.push(Box::new(then));
        self.write_journal(at);
    }

    /// Logs one record after another, and stops at the first that fails.
    pub(super) fn publish_in_order(&mut self, at: usize, mut records: std::vec::IntoIter<Record>) {
        let Some(record) = records.next() else { return };
        self.publish(at, vec![record], move |world, logged| {
            if logged.is_ok() {
                world.publish_in_order(at, records);
            }
        });
    }

    fn write_journal(&mut self, at: usize) {
        let journal = &mut self.machines[at].tasks.journal;
        if journal.is_writing || journal.waiting.is_empty() {
            return;
        }
        let Journal { records, waiting, .. } =
            std::mem::replace(journal, Journal { is_writing: true, ..Journal::default() });
        let written = self.write_message(at, records);
        self.sync(at, move |world, synced| {
            let logged = synced.and(written).map(|message| {
                world.update(at, |core, now| core.handle_message(now, &message));
                world.note("message", at, Brief(&message));
                Position { author: message.author, sequence: message.sequence }
            });
            world.machines[at].tasks.journal.is_writing = false;
            waiting.into_iter().for_each(|then| then(world, logged.clone()));
            world.write_journal(at);
        });
    }

    fn write_message(&mut self, at: usize, records: Vec<Record>) -> Result<GroupMessage, Refusal> {
        let sequence = self.core(at).next_sequence()?;
        let machine = &mut self.machines[at];
        let (author, policy_version) = (machine.holder.clone(), machine.policy.version);
        let message = GroupMessage { author, sequence, policy_version, records };
        machine.disk.write(Write::Message(message.clone())).map(|()| message)
    }
}

/// Shows a message in a trace, without the bytes of its statements.
struct Brief<'a>(&'a GroupMessage);

impl fmt::Debug for Brief<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", self.0.sequence)?;
        self.0.records.iter().try_for_each(|record| match record {
            Record::Insert(insertion) => write!(f, " Insert({:?})", insertion.manifest.key()),
            Record::Delete(deletion) => write!(f, " Delete({:?})", deletion.body().versions),
            other => match Trashing::in_record(other) {
                Some(Trashing { deletion, until }) => {
                    write!(f, " Trash({:?}, {until})", deletion.body().versions)
                }
                None => write!(f, " {other:?}"),
            },
        })
    }
}

//! Writing the records that other tasks hand to the journal.

use super::worker::{StatusCell, Worker, WorkerStatus};
use crate::services::journal::JournalWriter;

pub(super) struct WriteJournal {
    writer: JournalWriter,
    status: StatusCell,
}

impl WriteJournal {
    pub fn new(writer: JournalWriter) -> Self {
        Self { writer, status: StatusCell::new("nothing logged since the node started") }
    }
}

impl Worker for WriteJournal {
    const NAME: &'static str = "journal";

    fn status(&self) -> impl Fn() -> WorkerStatus + Send + Sync + 'static {
        self.status.reader()
    }

    async fn work(&mut self) {
        match self.writer.write().await {
            None => {}
            Some(Ok(position)) => {
                self.status.set(WorkerStatus::idle(format!("logged message {}", position.sequence)))
            }
            Some(Err(refusal)) => {
                self.status.set(WorkerStatus::idle(format!("cannot log: {}", refusal.reason)))
            }
        }
    }

    async fn wait_for_work(&mut self) {
        self.writer.collect().await;
    }
}

//! The state of the whole federation, worked out once for everyone who asks within a second.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_protocol::{FileName, NodeName};
use serde::Serialize;
use tokio::sync::Mutex;

use crate::decide::view::{CopyState, EntryState, Selection, Start, View};
use crate::services::decisions::Decisions;
use crate::status::{NodeStatus, Reporter};

const MAX_AGE: Duration = Duration::from_secs(1);
const MAX_COPYING_SHOWN: usize = 20;

pub(super) struct Survey {
    pub status: NodeStatus,
    /// Some of the copies that live nodes have claimed and not yet stored.
    pub copying: Vec<Copying>,
}

#[derive(Serialize)]
pub(super) struct Copying {
    name: FileName,
    size: u64,
    node: NodeName,
}

/// Keeps the latest survey. Making one may read every file that is short of copies, so open dashboards share it.
pub(super) struct Surveys {
    decisions: Arc<Decisions>,
    reporter: Arc<Reporter>,
    latest: Mutex<Option<(Instant, Arc<Survey>)>>,
}

impl Surveys {
    pub fn new(decisions: Arc<Decisions>, reporter: Arc<Reporter>) -> Self {
        Self { decisions, reporter, latest: Mutex::default() }
    }

    pub async fn latest(&self) -> Arc<Survey> {
        let mut latest = self.latest.lock().await;
        // One that was made from a partial view must not be shown once the node answers again.
        latest.take_if(|(at, survey)| at.elapsed() > MAX_AGE || survey.status.view_problem.is_some());
        let survey = || {
            let status = self.reporter.status();
            let copying = if status.files_short > 0 && status.view_problem.is_none() {
                copying(&self.decisions)
            } else {
                Vec::new()
            };
            (Instant::now(), Arc::new(Survey { status, copying }))
        };
        latest.get_or_insert_with(survey).1.clone()
    }
}

fn copying(decisions: &Decisions) -> Vec<Copying> {
    let summary = decisions.summary();
    let unsettled = decisions.catalogue().scan(Selection::Unsettled, Start::default());
    let claims = unsettled.map_while(Result::ok).flat_map(|entry| {
        let Some(version) = entry.version() else { return Vec::new() };
        let claim = |node: &NodeName| Copying {
            name: entry.key.file(),
            size: version.facts.stored_size(),
            node: node.clone(),
        };
        summary.members.live(&version, CopyState::Claimed).map(|member| claim(&member.holder.node)).collect()
    });
    claims.take(MAX_COPYING_SHOWN).collect()
}

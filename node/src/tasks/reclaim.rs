//! When to give space back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hydra_client::config::ByteSize;
use hydra_protocol::catalogue::Entry;
use hydra_protocol::manifest::VersionKey;
use tokio::time::sleep;

use super::board::Duty;
use crate::decide::history::{Activity, RestartPoint};
use crate::node::Node;
use crate::store::Needs;

const POLL: Duration = Duration::from_millis(250);
const ENTRIES_PER_LOCK: usize = 512;
/// A pass is followed by a rest this many times as long, unless room is short.
const REST_FACTOR: u32 = 20;

pub(super) async fn run(node: Arc<Node>) {
    let (started, mut freed, mut deferrals) = (Instant::now(), 0, 0u32);
    let state = |node: &Node| (node.core().garbage_epoch(), node.services.space.abandonments());
    let (mut done_for, mut is_owed, mut was_short) = (state(&node), true, false);
    // Uploads that a restart cut off have no pins, so what they left is given the same time to be resumed.
    let mut owed_at = started + node.upkeep().keep_abandoned.0;
    let (mut last_end, mut last_took) = (started, Duration::ZERO);
    loop {
        sleep(POLL).await;
        let (heartbeat, is_short) = (node.trust().policy().heartbeat, node.services.space.is_short(&node));
        let rest = if is_short { last_took } else { last_took * REST_FACTOR };
        // Until its own log is whole, the node does not know what it has promised to keep. A record that
        // it does not understand may need what looks like garbage.
        let knows_its_copies = {
            let core = node.core();
            node.is_warm()
                && !core.is_loading()
                && core.logs().lag(node.me()) == 0
                && core.not_understood().is_none()
        };
        if last_end.elapsed() < rest.max(heartbeat)
            || !knows_its_copies
            || node.store.has_unannounced_copies()
        {
            continue;
        }
        if is_short {
            node.services.space.drop_abandoned();
        }
        let (now, is_newly_short) = (state(&node), is_short && !std::mem::replace(&mut was_short, is_short));
        was_short = is_short;
        if now == done_for && !is_newly_short && !(is_owed && Instant::now() >= owed_at) {
            continue;
        }

        node.board.busy(Duty::Reclaim, "looking for garbage");
        let (began, shared) = (Instant::now(), node.clone());
        let outcome = node.on_disk(move |store| store.reclaim(&*shared, is_short)).await;
        (done_for, last_end, last_took) = (now, Instant::now(), began.elapsed());
        is_owed = !outcome.as_ref().is_ok_and(|outcome| !outcome.is_deferred && !outcome.awaits_mending);
        deferrals = if is_owed { deferrals + 1 } else { 0 };
        owed_at = last_end + heartbeat * (1 << deferrals.min(7));
        freed += outcome.as_ref().map_or(0, |outcome| outcome.freed);
        let given_back = format!("{} given back since the node started", ByteSize(freed));
        let doing = match outcome {
            Ok(outcome) if outcome.is_blind => {
                format!("{given_back}; older packs stay until a damaged copy is mended or deleted")
            }
            Ok(outcome) if outcome.awaits_mending => format!("{given_back}; packs with damage in them stay"),
            Ok(_) => given_back,
            Err(refusal) => refusal.reason,
        };
        node.board.idle(Duty::Reclaim, doing);
    }
}

impl Needs for Node {
    fn entries(&self) -> impl Iterator<Item = (Entry, bool)> {
        let mut after: Option<VersionKey> = None;
        let next_few = move || {
            let core = self.core();
            let with_duty = |entry: Entry| {
                let is_kept = core.view().is_kept_by(&entry.key, self.me());
                (entry, is_kept)
            };
            let few: Vec<_> =
                core.view().entries(after.as_ref()).take(ENTRIES_PER_LOCK).map(with_duty).collect();
            after = Some(few.last()?.0.key.clone());
            Some(few)
        };
        std::iter::from_fn(next_few).flatten()
    }

    fn kept(&self) -> Option<RestartPoint> {
        let core = self.core();
        matches!(core.activity(), Activity::Idle(_) | Activity::Awaiting(_))
            .then(|| core.restart_point().clone())
    }
}

//! Where the periodic duties say what they are doing, for `hydra status`.

use hydra_protocol::health::JobInfo;
use parking_lot::Mutex;

#[derive(Clone, Copy)]
pub(super) enum Duty {
    Scrub,
    Mend,
    Reclaim,
}

pub(crate) struct Board(Mutex<[JobInfo; 3]>);

impl Default for Board {
    fn default() -> Self {
        let jobs = [("scrub", "starting"), ("mend", "no damage found"), ("reclaim", "nothing to give back")];
        Self(Mutex::new(jobs.map(|(name, doing)| JobInfo {
            name: name.into(),
            busy: false,
            doing: doing.into(),
        })))
    }
}

impl Board {
    pub fn jobs(&self) -> [JobInfo; 3] {
        self.0.lock().clone()
    }

    pub(super) fn busy(&self, duty: Duty, doing: impl Into<String>) {
        self.set(duty, true, doing.into());
    }

    pub(super) fn idle(&self, duty: Duty, doing: impl Into<String>) {
        self.set(duty, false, doing.into());
    }

    fn set(&self, duty: Duty, busy: bool, doing: String) {
        let job = &mut self.0.lock()[duty as usize];
        (job.busy, job.doing) = (busy, doing);
    }
}

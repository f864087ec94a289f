//! Dropping retransmissions that follow an Interest too closely.

use std::time::Duration;

const FIRST_SUPPRESSION: Duration = Duration::from_millis(10);
const MAX_SUPPRESSION: Duration = Duration::from_millis(250);

/// How long retransmissions are dropped after an Interest is sent. The interval doubles each time one is
/// forwarded.
#[derive(Clone, Copy, Debug)]
pub(super) struct Suppression(Duration);

impl Default for Suppression {
    fn default() -> Self {
        Self(FIRST_SUPPRESSION)
    }
}

impl Suppression {
    pub fn allows(&mut self, since_last: Duration) -> bool {
        let passes = since_last >= self.0;
        if passes {
            self.0 = (self.0 * 2).min(MAX_SUPPRESSION);
        }
        passes
    }
}

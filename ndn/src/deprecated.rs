//! Earlier public names, kept so that programs written against them still compile.

use crate::fetch::Pipeline;

impl Pipeline {
    #[doc(hidden)]
    #[deprecated(note = "renamed to `has_enough_queued`")]
    pub fn is_fed(&self) -> bool {
        self.has_enough_queued()
    }

    #[doc(hidden)]
    #[deprecated(note = "renamed to `want_weighted`")]
    pub fn want_as_many_as(&mut self, token: u64, segments: usize) {
        self.want_weighted(token, segments);
    }
}

//! Giving up the extents of deleted versions, and those of uploads that were never finished.

use std::time::Duration;

use super::super::world::World;

impl World {
    /// Logs the releases that are due if the node's timers are `ahead` of the true time.
    pub fn release_loose_extents(&mut self, at: usize, ahead: Duration) {
        let keep = self.keep_abandoned;
        let releases = self.update(at, |core, now| core.poll_loose_extents(now + ahead, keep));
        if releases.is_empty() {
            return;
        }
        self.note("loose extents released", at, releases.len());
        let places = (0..releases.len()).collect();
        let log = move |world: &mut World, place: usize, then| {
            world.publish(at, vec![releases[place].clone()], then);
        };
        self.ask_all(places, log, move |world, logged| {
            world.update(at, |core, _| core.handle_releases_ended());
            if logged.iter().all(Result::is_ok) {
                world.release_loose_extents(at, Duration::ZERO);
            }
        });
    }
}

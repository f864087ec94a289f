//! Giving disk space back. The disk frees everything that the decisions do not ask it to keep.

use hydra_node::decide::reclaim::needed_entries;

use super::super::world::World;

impl World {
    /// One pass over a disk that has just been synced.
    pub(super) fn reclaim(&mut self, at: usize) {
        let machine = &mut self.machines[at];
        // No simulated folder is restored from a backup, so none has unannounced copies.
        let Some(core) = machine.core.as_ref().filter(|core| core.may_reclaim(false)) else { return };
        let kept = needed_entries(core.view(), &machine.holder).filter(|(_, keeps_chunks)| *keeps_chunks);
        let needed = kept.map(|(entry, _)| entry.key).chain(machine.tasks.pinned.iter().cloned()).collect();
        let freed = machine.disk.sweep(&needed, core.settled_restart_point());
        if freed > 0 {
            self.note("reclaim", at, freed);
        }
    }
}

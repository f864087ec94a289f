//! A FUSE file system that passes everything on to a folder, with the flaws of cluster and foreign file systems.
//!
//! Two mounts of one folder are like two machines: the kernel keeps separate locks and caches for them.

mod inodes;
mod operations;
mod pause;

use std::fs;
use std::path::Path;
use std::sync::Arc;

use fuser::{BackgroundSession, Config, Errno, Session};
pub use pause::Pause;

#[derive(Clone, Copy, Debug, Default)]
pub struct Flaws {
    pub locks: Locks,
    pub rename_flags: RenameFlagSupport,
    pub names: Names,
    pub has_no_hard_links: bool,
    pub has_no_extended_attributes: bool,
    /// Whether `chmod` and `chown` are refused.
    pub refuses_modes: bool,
    /// Whether every file shows the mode 0755, as on FAT.
    pub has_one_mode: bool,
    pub refuses_times: bool,
    pub refuses_folder_syncs: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub enum Locks {
    /// They work within one mount, as with Lustre's `localflock`.
    #[default]
    Local,
    Fail(Errno),
    /// They succeed and exclude nobody.
    Lie,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum RenameFlagSupport {
    #[default]
    Works,
    Refused,
    Ignored,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Names {
    #[default]
    Exact,
    /// Letter case and the two forms of "é" are ignored, but a name is stored as it was given.
    Folded,
    /// As `Folded`, and a name is stored in its folded form.
    Lowered,
}

/// The form in which a file system that folds names compares them.
pub fn fold(name: &str) -> String {
    name.to_lowercase().replace('\u{e9}', "e\u{301}")
}

/// It is unmounted when it is dropped.
pub struct Mounted {
    pub pause: Arc<Pause>,
    _session: BackgroundSession,
}

impl Flaws {
    pub fn random(rng: &mut fastrand::Rng) -> Self {
        let failing = [Errno::ENOSYS, Errno::ENOLCK, Errno::EOPNOTSUPP].map(Locks::Fail);
        let flags = [RenameFlagSupport::Works, RenameFlagSupport::Refused, RenameFlagSupport::Ignored];
        Self {
            locks: rng.choice([&failing[..], &[Locks::Local, Locks::Lie]].concat()).unwrap(),
            rename_flags: rng.choice(flags).unwrap(),
            names: rng.choice([Names::Exact, Names::Folded, Names::Lowered]).unwrap(),
            has_no_hard_links: rng.bool(),
            has_no_extended_attributes: rng.bool(),
            refuses_modes: rng.bool(),
            has_one_mode: rng.u8(..4) == 0,
            refuses_times: rng.bool(),
            refuses_folder_syncs: rng.bool(),
        }
    }

    /// Shows the folder `backing` at `at`. Both are created if they are missing.
    pub fn mount(self, backing: &Path, at: &Path) -> Mounted {
        [backing, at].iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
        let pause = Arc::new(Pause::default());
        let session =
            Session::new(operations::Passthrough::new(backing, self, pause.clone()), at, &Config::default());
        Mounted { pause, _session: session.unwrap().spawn().unwrap() }
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        self.pause.release();
    }
}

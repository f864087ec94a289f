//! An ext4 in an image file, whose power can be cut. Only root, in its own mount namespace, may make one.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::*;

pub const NEEDS: [Need; 2] = [Need::Program("mkfs.ext4"), Need::Program("python3")];

const IMAGE_BYTES: u64 = 512 << 20;
/// Neither the journal nor any data is flushed, and every later read and write fails.
const SHUT_DOWN: &str = "
import fcntl, os, struct, sys
EXT4_IOC_SHUTDOWN, EXT4_GOING_FLAGS_NOLOGFLUSH = 0x8004587D, 2
for folder in sys.argv[1:]:
    fcntl.ioctl(os.open(folder, os.O_RDONLY), EXT4_IOC_SHUTDOWN, struct.pack('I', EXT4_GOING_FLAGS_NOLOGFLUSH))
";

/// The kernel frees its loop device with the mount, at the latest when the namespace ends.
pub struct LoopDisk {
    image: PathBuf,
    folder: PathBuf,
}

impl LoopDisk {
    /// Moves what is in `folder` to a new disk, and mounts that there.
    pub fn under(folder: &Path) -> Self {
        let disk = Self { image: folder.with_extension("img"), folder: folder.into() };
        fs::File::create_new(&disk.image).and_then(|image| image.set_len(IMAGE_BYTES)).unwrap();
        let mut format = Command::new("mkfs.ext4");
        format.args(["-q", "-b", "4096", "-E", "nodiscard,lazy_itable_init,lazy_journal_init", "-d"]);
        format.args([folder, &disk.image]).succeeds();
        fs::remove_dir_all(folder).and_then(|()| fs::create_dir(folder)).unwrap();
        disk.mount();
        disk
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Makes these disks lose whatever has not been written to them yet.
    pub fn cut_power<'a>(disks: impl Iterator<Item = &'a Self>) {
        let mut python = Command::new("python3");
        python.args(["-I", "-S", "-c", SHUT_DOWN]);
        for disk in disks {
            // On a folder with nothing mounted, the call would shut down the machine's own file system.
            assert!(disk.is_mounted(), "{} is not mounted", disk.image.display());
            python.arg(&disk.folder);
        }
        python.succeeds();
    }

    /// Mounts the disk again, which replays its journal.
    pub fn restore_power(&self) {
        wait_for("the disk to be let go", || self.unmount());
        self.mount();
    }

    fn is_mounted(&self) -> bool {
        let device = |path: &Path| std::os::unix::fs::MetadataExt::dev(&path.metadata().unwrap());
        device(&self.folder) != device(&self.image)
    }

    fn mount(&self) {
        let mut mount = Command::new("mount");
        mount.args(["-t", "ext4", "-o", "loop,noinit_itable"]).args([&self.image, &self.folder]).succeeds();
    }

    fn unmount(&self) -> bool {
        Command::new("umount").arg(&self.folder).finish().status.success()
    }
}

//! Random uploads, removals, passes and restarts, checked against a list of what is needed.

use std::collections::BTreeSet;

use super::*;

/// Few enough that versions often share chunks.
const CHUNKS: u32 = 120;

struct Upload {
    writer: Writer,
    numbers: Vec<u32>,
}

struct Run {
    rng: fastrand::Rng,
    store: Arc<Store>,
    kept: Kept,
    contents: HashMap<VersionKey, Vec<u32>>,
    uploads: Vec<Upload>,
}

fn open_with_small_packs(dir: &Path) -> Arc<Store> {
    let store = open(dir);
    store.pack_bytes.store(12_000, Ordering::Relaxed);
    store
}

impl Run {
    fn step(&mut self) {
        let some_upload = self.rng.choice(0..self.uploads.len());
        match (self.rng.u8(..12), some_upload) {
            (0 | 1, _) => self.uploads.push(Upload { writer: self.store.writer(), numbers: Vec::new() }),
            (2..=4, Some(at)) => {
                for _ in 0..self.rng.u8(1..12) {
                    let number = self.rng.u32(..CHUNKS);
                    self.uploads[at].writer.put_chunk(&numbered(number)).unwrap();
                    self.uploads[at].numbers.push(number);
                }
            }
            (5 | 6, Some(at)) => {
                let Upload { writer, numbers } = self.uploads.swap_remove(at);
                // The chunks must still be there, or this would hide that they were freed.
                assert!(numbers.iter().all(|n| self.store.has_chunk(numbered(*n).reference().id).unwrap()));
                let version = put_chunks(&writer, numbers.iter().copied().map(numbered));
                self.store.sync().unwrap();
                self.contents.insert(version.clone(), numbers);
                self.kept.add(&self.store, version);
            }
            (7, Some(at)) => drop(self.uploads.swap_remove(at)),
            (8, _) => {
                if let Some(version) = self.rng.choice(&self.kept.0).cloned() {
                    self.kept.remove(&self.store, &version);
                    self.contents.remove(&version);
                }
            }
            (9, _) => self.store.count_changes(&self.kept).unwrap(),
            (10, _) => drop(self.store.reclaim_changes(&self.kept, self.rng.bool()).unwrap()),
            (11, _) if self.rng.u8(..4) == 0 => drop(self.store.reclaim(&self.kept, false).unwrap()),
            _ => {}
        }
    }

    /// The store may or may not be closed first, and may lose its counts or its whole index.
    fn restart(mut self, dir: &Path) -> Self {
        self.uploads.clear();
        if self.rng.bool() {
            self.store.close().unwrap();
        }
        drop(self.store);
        match self.rng.u8(..4) {
            0 => lose_index(dir),
            1 => _ = fs::remove_dir_all(dir.join("index").join(reclaim::REFERENCES_FOLDER)),
            _ => {}
        }
        let store = open_with_small_packs(dir);
        store.report_mended(store.damage_count()).unwrap();
        Self { store, ..self }
    }

    fn needed(&self) -> BTreeSet<u32> {
        let uploading = self.uploads.iter().map(|upload| &upload.numbers);
        self.contents.values().chain(uploading).flatten().copied().collect()
    }

    fn check_nothing_needed_is_lost(&self) {
        let is_lost = |number: &u32| self.store.chunk(numbered(*number).reference().id).unwrap().is_none();
        assert_eq!(self.needed().into_iter().find(is_lost), None);
        assert!(self.kept.0.iter().all(|version| self.store.has_version(version.id).unwrap()));
    }

    fn check_all_garbage_goes(&mut self) {
        self.uploads.clear();
        self.store.reclaim_changes(&self.kept, true).unwrap();
        assert_eq!(held_numbers(&self.store, CHUNKS), Vec::from_iter(self.needed()));
        let mut live = HashMap::<u32, u64>::new();
        for (_, location) in self.store.index.all().map(Result::unwrap) {
            *live.entry(location.start.pack).or_default() += u64::from(location.len);
        }
        let sizes = pack::sizes(&self.store.packs).unwrap();
        for (pack, size) in &sizes {
            assert_eq!(self.store.index.live_bytes(*pack), live[pack]);
            assert!(size - live[pack] <= 8 + size / 100, "pack {pack} has {} live of {size}", live[pack]);
        }
        assert_eq!(self.store.used_bytes(), sizes.values().sum::<u64>());
    }
}

#[test]
fn needed_chunks_always_stay_and_all_others_go() {
    std::thread::scope(|scope| {
        for seed in 0..6 {
            let run = move || {
                let dir = tempfile::tempdir().unwrap();
                let mut run = Run {
                    rng: fastrand::Rng::with_seed(seed),
                    store: open_with_small_packs(dir.path()),
                    kept: Kept::default(),
                    contents: HashMap::new(),
                    uploads: Vec::new(),
                };
                for _ in 0..300 {
                    match run.rng.u8(..50) {
                        0 => run = run.restart(dir.path()),
                        1 => run.check_all_garbage_goes(),
                        _ => run.step(),
                    }
                    run.check_nothing_needed_is_lost();
                }
                run.check_all_garbage_goes();
            };
            std::thread::Builder::new().name(format!("seed {seed}")).spawn_scoped(scope, run).unwrap();
        }
    });
}

//! A set of hashes of any size, in bounded memory.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

/// This many marks take 8 MiB.
const MAX_IN_MEMORY: usize = if cfg!(test) { 8 } else { 1 << 20 };

/// A hash's first eight bytes. Two hashes with one mark can only make the store keep more than it must.
pub(super) fn mark_of(hash: &[u8]) -> u64 {
    hash.first_chunk().map_or(0, |first| u64::from_be_bytes(*first))
}

/// Collects marks. Whenever memory is full, they are sorted and written to a temporary file.
pub(super) struct MarksBuilder {
    folder: PathBuf,
    in_memory: Vec<u64>,
    files: Vec<BufReader<File>>,
}

/// Answers quickly if it is asked in ascending order. Each step back makes it read its files from the start.
pub(super) struct Marks {
    in_memory: Vec<u64>,
    files: Vec<BufReader<File>>,
    /// The least unread mark of each file, with the file's position in `files`.
    heads: BinaryHeap<Reverse<(u64, usize)>>,
    last_asked: Option<u64>,
}

impl MarksBuilder {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), in_memory: Vec::new(), files: Vec::new() }
    }

    pub fn add(&mut self, hash: &[u8]) {
        self.in_memory.push(mark_of(hash));
        // On a full disk the marks stay in memory, because such a disk needs its space back most of all.
        if self.in_memory.len().is_multiple_of(MAX_IN_MEMORY)
            && let Ok(file) = self.write_sorted()
        {
            self.files.push(BufReader::new(file));
            self.in_memory.clear();
        }
    }

    pub fn finish(mut self) -> Marks {
        self.in_memory.sort_unstable();
        Marks { in_memory: self.in_memory, files: self.files, heads: BinaryHeap::new(), last_asked: None }
    }

    fn write_sorted(&mut self) -> io::Result<File> {
        self.in_memory.sort_unstable();
        let mut file = BufWriter::new(tempfile::tempfile_in(&self.folder)?);
        self.in_memory.iter().try_for_each(|mark| file.write_all(&mark.to_be_bytes()))?;
        Ok(file.into_inner()?)
    }
}

impl Marks {
    pub fn contains(&mut self, hash: &[u8]) -> io::Result<bool> {
        let mark = mark_of(hash);
        if self.last_asked.replace(mark).is_none_or(|last| mark < last) {
            self.heads.clear();
            for file in 0..self.files.len() {
                self.files[file].rewind()?;
                self.read_head(file)?;
            }
        }
        while let Some(&Reverse((head, file))) = self.heads.peek()
            && head < mark
        {
            self.heads.pop();
            self.read_head(file)?;
        }
        let is_in_file = self.heads.peek().is_some_and(|Reverse((head, _))| *head == mark);
        Ok(is_in_file || self.in_memory.binary_search(&mark).is_ok())
    }

    fn read_head(&mut self, file: usize) -> io::Result<()> {
        if !self.files[file].fill_buf()?.is_empty() {
            let mut mark = [0; 8];
            self.files[file].read_exact(&mut mark)?;
            self.heads.push(Reverse((u64::from_be_bytes(mark), file)));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_are_found_in_any_order_whether_or_not_they_could_be_written() {
        let (dir, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        for (folder, files) in [(dir.path().into(), 12), (dir.path().join("missing"), 0)] {
            let added: Vec<u64> = (0..100).map(|_| rng.u64(..300)).collect();
            let mut builder = MarksBuilder::new(&folder);
            added.iter().for_each(|mark| builder.add(&mark.to_be_bytes()));
            let mut marks = builder.finish();
            assert_eq!(marks.files.len(), files);
            for mark in (0..300).chain((0..300).map(|_| rng.u64(..300))) {
                assert_eq!(marks.contains(&mark.to_be_bytes()).unwrap(), added.contains(&mark), "{mark}");
            }
        }
    }
}

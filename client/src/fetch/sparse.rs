//! Writing blocks of zeros as holes.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::FallocateFlags;

/// The smallest hole that most file systems can make.
pub(super) const BLOCK_BYTES: u64 = 4096;

/// Consecutive blocks that either hold only zeros or each hold something else.
struct Run {
    /// Where the run lies in the bytes that were divided.
    within: Range<usize>,
    is_zero: bool,
}

/// Divides `bytes`, which belong at `offset` of a file, at the boundaries of the file's blocks.
fn runs(bytes: &[u8], offset: u64) -> impl Iterator<Item = Run> {
    static ZEROS: [u8; BLOCK_BYTES as usize] = [0; BLOCK_BYTES as usize];
    let block_end = move |start: usize| {
        bytes.len().min(start + (BLOCK_BYTES - (offset + start as u64) % BLOCK_BYTES) as usize)
    };
    let is_zero_at = move |start: usize| ZEROS.starts_with(&bytes[start..block_end(start)]);
    let mut end = 0;
    std::iter::from_fn(move || {
        let (start, is_zero) = (end, is_zero_at(end));
        while end < bytes.len() && is_zero_at(end) == is_zero {
            end = block_end(end);
        }
        (start < end).then_some(Run { within: start..end, is_zero })
    })
}

/// How many of `bytes` take up space when they are written at `offset`.
pub(super) fn stored_len(bytes: &[u8], offset: u64) -> u64 {
    runs(bytes, offset).filter(|run| !run.is_zero).map(|run| run.within.len() as u64).sum()
}

/// Writes `bytes` to a part of the file that has never been written, and skips the blocks of zeros. Returns the
/// offset after the last byte that it wrote, or 0. The caller must give the file its length.
pub(super) fn write_new(file: &File, bytes: &[u8], offset: u64) -> io::Result<u64> {
    runs(bytes, offset).filter(|run| !run.is_zero).try_fold(0, |_, Run { within, .. }| {
        file.write_all_at(&bytes[within.clone()], offset + within.start as u64)?;
        Ok(offset + within.end as u64)
    })
}

/// Frees the blocks of zeros among `bytes`, which the file already has at `offset`, if the file system can.
pub(super) fn punch_holes(file: &File, bytes: &[u8], offset: u64) {
    for Run { within, .. } in runs(bytes, offset).filter(|run| run.is_zero) {
        let (mut start, end) = (offset + within.start as u64, offset + within.end as u64);
        // A block that two chunks share is freed only by a call that covers all of it.
        let mut before = vec![0; (start % BLOCK_BYTES) as usize];
        let block_start = start - before.len() as u64;
        if file.read_exact_at(&mut before, block_start).is_ok() && before.iter().all(|byte| *byte == 0) {
            start = block_start;
        }
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let _ = rustix::fs::fallocate(file, flags, start, end - start);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_mix_of_zeros_and_data_reads_back_the_same() {
        for seed in 0..50 {
            let (mut rng, mut bytes) = (fastrand::Rng::with_seed(seed), Vec::new());
            for _ in 0..12 {
                let (len, byte) = (rng.usize(1..3 * BLOCK_BYTES as usize), rng.u8(0..2));
                bytes.resize(bytes.len() + len, byte);
            }
            let (file, chunk_len) = (tempfile::tempfile().unwrap(), rng.usize(1000..20_000));
            let chunks = || bytes.chunks(chunk_len).zip((0..).step_by(chunk_len));
            for (chunk, offset) in chunks() {
                write_new(&file, chunk, offset).unwrap();
            }
            file.set_len(bytes.len() as u64).unwrap();
            chunks().for_each(|(chunk, offset)| punch_holes(&file, chunk, offset));
            assert!(io::read_to_string(&file).unwrap().as_bytes() == bytes, "seed {seed}");
        }
    }
}

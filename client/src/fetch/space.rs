//! Refusing a fetch that cannot fit, before it fills the disk.

use std::path::Path;

use futures_util::future::try_join_all;
use hydra_protocol::atomic_file::folder_of;
use hydra_protocol::tree::Kind;

use super::sparse::{self, BLOCK_BYTES};
use crate::config::ByteSize;
use crate::{Error, Opened};

const SAMPLES: u64 = 128;
const SAMPLE_BYTES: u64 = 8 * BLOCK_BYTES;

/// Checks that `opened` can fit at `destination`, where an earlier attempt already takes up `allocated` bytes.
pub(super) async fn check(opened: &Opened, allocated: u64, destination: &Path) -> Result<(), Error> {
    // Some network file systems report no figures, or only zeros.
    let space = rustix::fs::statvfs(folder_of(destination)).ok().filter(|space| space.f_blocks > 0);
    let Some(free) = space.map(|space| space.f_bavail.saturating_mul(space.f_frsize)) else { return Ok(()) };
    if opened.item().size.saturating_sub(allocated) <= free {
        return Ok(());
    }
    match least_stored_size(opened).await?.saturating_sub(allocated) {
        needed if needed > free => {
            Err(Error::NoSpace { path: destination.into(), needed: ByteSize(needed), free: ByteSize(free) })
        }
        _ => Ok(()),
    }
}

/// A low estimate of the space that `opened` takes once its zeros are holes. It is the full size if no sample
/// has a block of zeros.
async fn least_stored_size(opened: &Opened) -> Result<u64, Error> {
    let (size, mut rng) = (opened.item().size, fastrand::Rng::with_seed(0));
    // Each sample lies at a random place in its own stretch, so that no regular pattern can hide from them all.
    let stretch = size.div_ceil(SAMPLES);
    let places = (0..SAMPLES).map(|number| (number * stretch).saturating_add(rng.u64(..stretch)));
    let mut places = places.filter(|place| *place < size).peekable();
    let (mut walk, mut start, mut samples) = (opened.walk(), 0, Vec::new());
    while let Some(entry) = walk.next().await?.and_then(|change| change.after) {
        if entry.item().kind == Kind::File {
            while let Some(place) = places.next_if(|place| place - start < entry.item().size) {
                samples.push(stored_share(entry.clone(), place - start));
            }
            start += entry.item().size;
        }
    }
    let shares = try_join_all(samples).await?;
    let (count, stored) = (shares.len() as f64, shares.iter().sum::<f64>());
    // Three standard deviations are taken off.
    let least = stored - 3.0 * stored.min(count - stored).sqrt();
    Ok((size as f64 * (least / count)) as u64)
}

/// The share of the bytes around `offset` that take up space.
async fn stored_share(file: Opened, offset: u64) -> Result<f64, Error> {
    let start = offset - offset % SAMPLE_BYTES;
    let bytes = file.read(start..start.saturating_add(SAMPLE_BYTES)).await?;
    Ok(sparse::stored_len(&bytes, start) as f64 / bytes.len() as f64)
}

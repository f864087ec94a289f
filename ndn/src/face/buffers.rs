//! A pool of receive buffers that busy streams reuse.
//!
//! The allocator returns freed buffers to the operating system, and the page faults for new ones cost a fetch
//! a tenth of its time. All streams share one pool, so an idle stream holds no large buffer.

use std::collections::VecDeque;

use bytes::BytesMut;
use parking_lot::Mutex;

const BUFFER_BYTES: usize = 320 << 10;
/// At [`BUFFER_BYTES`] each this is 30 MiB, which is about as much as one fetch on a short path has waiting.
const MAX_BUFFERS: usize = 96;

/// Buffers that streams have filled, oldest first. A buffer is free again when its last frame is dropped.
pub(super) struct Buffers(Mutex<VecDeque<BytesMut>>);

impl Buffers {
    pub const fn new() -> Self {
        Self(Mutex::new(VecDeque::new()))
    }

    /// Replaces `buffer` with a large one that has the same contents and room for `missing` more bytes.
    pub fn renew(&self, buffer: &mut BytesMut, missing: usize) {
        let needed = buffer.len() + missing;
        let free = if needed <= BUFFER_BYTES { self.take_free() } else { None };
        let mut next = free.unwrap_or_else(|| BytesMut::with_capacity(needed.next_multiple_of(BUFFER_BYTES)));
        next.extend_from_slice(buffer);
        let mut filled = std::mem::replace(buffer, next);
        filled.clear();
        let mut pool = self.0.lock();
        pool.push_back(filled);
        if pool.len() > MAX_BUFFERS {
            pool.pop_front();
        }
    }

    /// Takes the newest free buffer, which is the most likely to be in the processor's cache.
    fn take_free(&self) -> Option<BytesMut> {
        let mut pool = self.0.lock();
        let index = pool.iter_mut().rposition(|filled| filled.try_reclaim(BUFFER_BYTES))?;
        pool.remove(index)
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    /// Fills `buffer` with `byte`, cuts off all but the last three as a frame, and renews it.
    fn receive(buffers: &Buffers, buffer: &mut BytesMut, byte: u8) -> Bytes {
        buffer.resize(buffer.capacity(), byte);
        let frame = buffer.split_to(buffer.len() - 3).freeze();
        buffers.renew(buffer, 100);
        assert_eq!(buffer[..], [byte; 3]);
        frame
    }

    #[test]
    fn buffer_is_used_again_only_once_its_frames_are_dropped() {
        let (buffers, mut buffer) = (Buffers::new(), BytesMut::with_capacity(BUFFER_BYTES));
        let [kept, dropped] = [1, 2].map(|byte| receive(&buffers, &mut buffer, byte));
        let freed = dropped.as_ptr();
        drop(dropped);
        assert_eq!(buffers.0.lock().len(), 2);
        receive(&buffers, &mut buffer, 3);
        assert_eq!((buffer.as_ptr(), buffers.0.lock().len()), (freed, 2));
        (4..9).for_each(|byte| drop(receive(&buffers, &mut buffer, byte)));
        assert!(kept.iter().all(|byte| *byte == 1));
    }

    #[test]
    fn pool_is_bounded_while_frames_are_kept() {
        let (buffers, mut buffer) = (Buffers::new(), BytesMut::with_capacity(BUFFER_BYTES));
        let _kept: Vec<_> = (0..MAX_BUFFERS + 5).map(|_| receive(&buffers, &mut buffer, 0)).collect();
        assert_eq!(buffers.0.lock().len(), MAX_BUFFERS);
    }

    #[test]
    fn frame_larger_than_a_buffer_gets_room() {
        let mut buffer = BytesMut::from(&[7; 10][..]);
        Buffers::new().renew(&mut buffer, BUFFER_BYTES);
        assert!(buffer[..] == [7; 10] && buffer.capacity() >= 10 + BUFFER_BYTES);
    }
}

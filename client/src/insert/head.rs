//! Reading the beginning of a stream, to find out whether that is all of it.

use std::io::{self, Cursor, Read};
use std::sync::mpsc;
use std::time::Duration;

use tokio::sync::oneshot;

/// A pipe that takes longer than this counts as large. The insert then goes ahead, so that a refusal is not held
/// up by its silence.
pub(super) const PIPE_WAIT: Duration = Duration::from_millis(50);

type Reader = Box<dyn Read + Send>;

pub(super) enum Head {
    /// The stream has ended, and these are all of its bytes.
    Whole(Vec<u8>),
    /// The stream may be longer. This reader yields it from its beginning.
    Unfinished(Reader),
}

/// Reads up to `limit` bytes and one more, for at most `max_wait`. It uses a plain thread, so that a read that is
/// stuck on a pipe does not delay the runtime's shutdown.
pub(super) async fn read_head(mut reader: Reader, limit: usize, max_wait: Duration) -> Head {
    let ((sender, receiver), (done, finished)) = (mpsc::sync_channel(1), oneshot::channel());
    std::thread::spawn(move || {
        let mut bytes = Vec::with_capacity(limit + 1);
        let head =
            reader.by_ref().take(limit as u64 + 1).read_to_end(&mut bytes).map(|len| match len <= limit {
                true => Head::Whole(bytes),
                false => Head::Unfinished(Box::new(Cursor::new(bytes).chain(reader))),
            });
        // The insert may have been dropped, so nobody may be waiting.
        let _ = sender.send(head);
        let _ = done.send(());
    });
    let _ = tokio::time::timeout(max_wait, finished).await;
    match receiver.try_recv() {
        Ok(Ok(head)) => head,
        Ok(Err(cause)) => Head::Unfinished(Box::new(Deferred::Failed(Some(cause)))),
        Err(_) => Head::Unfinished(Box::new(Deferred::Waiting(receiver))),
    }
}

/// A stream whose beginning is still being read on another thread.
enum Deferred {
    Waiting(mpsc::Receiver<io::Result<Head>>),
    Reading(Reader),
    /// The cause is given to the first read.
    Failed(Option<io::Error>),
}

impl Read for Deferred {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            *self = match self {
                Self::Reading(reader) => return reader.read(buffer),
                Self::Failed(cause) => {
                    return Err(cause.take().unwrap_or_else(|| io::Error::other("an earlier read failed")));
                }
                Self::Waiting(receiver) => match receiver.recv().map_err(io::Error::other).flatten() {
                    Ok(Head::Whole(bytes)) => Self::Reading(Box::new(Cursor::new(bytes))),
                    Ok(Head::Unfinished(reader)) => Self::Reading(reader),
                    Err(cause) => Self::Failed(Some(cause)),
                },
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn rest_of(head: Head) -> io::Result<Vec<u8>> {
        let Head::Unfinished(mut reader) = head else { panic!("the stream was taken for whole") };
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).map(|_| bytes)
    }

    #[tokio::test]
    async fn stream_over_the_limit_loses_no_byte() {
        assert_eq!(rest_of(read_head(Box::new(&b"abcdef"[..]), 4, PIPE_WAIT).await).unwrap(), b"abcdef");
    }

    #[tokio::test]
    async fn silent_pipe_is_not_waited_for_and_loses_no_byte() {
        let (reader, mut writer) = io::pipe().unwrap();
        writer.write_all(b"ab").unwrap();
        let head = read_head(Box::new(reader), 4, PIPE_WAIT).await;
        writer.write_all(b"c").unwrap();
        drop(writer);
        assert_eq!(rest_of(head).unwrap(), b"abc");
    }

    #[tokio::test]
    async fn failed_read_is_not_taken_for_the_end() {
        let folder = std::fs::File::open(".").unwrap();
        let head = read_head(Box::new(b"ab".chain(folder)), 4, PIPE_WAIT).await;
        assert_eq!(rest_of(head).unwrap_err().kind(), io::ErrorKind::IsADirectory);
    }
}

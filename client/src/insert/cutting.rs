//! Choosing the size of chunks. The same bytes must be cut alike under any name, or they would share no chunks.

use std::io::{self, Cursor, Read};

use hydra_protocol::chunker::Chunker;
use hydra_protocol::query::FileReport;

use super::options::InsertOptions;
use crate::media_type;

/// The average chunk size for a tar. Each member's header has a date, so two releases of a tar share only the
/// chunks that fit inside a member.
const TAR_CHUNK_LEN: u32 = 32 << 10;
/// A tar has these bytes at this offset.
const TAR_MAGIC: &[u8] = b"ustar";
const TAR_MAGIC_OFFSET: usize = 257;

/// How an input is to be cut into chunks.
#[derive(Clone, Copy, Debug)]
pub(super) enum Cutting {
    With(Chunker),
    /// Its first bytes show whether it is a tar.
    ByContent,
}

impl Cutting {
    pub fn new(previous: Option<&FileReport>, media_type: Option<&str>, options: &InsertOptions) -> Self {
        let average_len = match previous {
            _ if options.chunker != Chunker::default() => None,
            Some(report) => Some(report.manifest.body().average_chunk_len),
            None if options.secret.is_none() => return Self::ByContent,
            // The size of chunks is public, so for encrypted content it follows only what is public anyway.
            None => (media_type == Some(media_type::TAR)).then_some(TAR_CHUNK_LEN),
        };
        Self::With(average_len.and_then(Chunker::with_average).unwrap_or(options.chunker))
    }

    pub fn for_directory(self) -> Chunker {
        if let Self::With(chunker) = self { chunker } else { Chunker::default() }
    }

    /// Returns the chunker for what `reader` yields, and a reader that still yields all of that.
    pub fn for_stream<R: Read>(self, mut reader: R) -> io::Result<(Chunker, impl Read + use<R>)> {
        let mut head = Vec::new();
        let chunker = match self {
            Self::With(chunker) => chunker,
            Self::ByContent => {
                reader.by_ref().take((TAR_MAGIC_OFFSET + TAR_MAGIC.len()) as u64).read_to_end(&mut head)?;
                let is_tar = head.get(TAR_MAGIC_OFFSET..) == Some(TAR_MAGIC);
                Chunker::with_average(TAR_CHUNK_LEN).filter(|_| is_tar).unwrap_or_default()
            }
        };
        Ok((chunker, Cursor::new(head).chain(reader)))
    }
}

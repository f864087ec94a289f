//! Chunks: the pieces of a file, named by their SHA-256.

use bytes::{Buf, Bytes};
use hydra_ndn::security::sha256;
use hydra_ndn::tlv::{DecodeError, Value, Writer};

/// The largest chunk, index pages included.
pub const MAX_CHUNK_LEN: usize = 512 << 10;

/// The SHA-256 of a chunk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChunkId(pub [u8; 32]);

crate::byte_id!(ChunkId);

/// What is needed to fetch a chunk and to verify it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ChunkRef {
    /// The SHA-256 of the chunk's bytes.
    pub id: ChunkId,
    /// The chunk's length in bytes, at most [`MAX_CHUNK_LEN`].
    pub len: u32,
}

impl ChunkRef {
    /// The size of the encoding: the hash, then the length in four bytes.
    pub const ENCODED_LEN: usize = 36;

    pub(crate) fn read(mut bytes: &[u8]) -> Result<Self, DecodeError> {
        if bytes.len() != Self::ENCODED_LEN {
            return Err(DecodeError::Invalid("a chunk reference has the wrong length"));
        }
        let mut id = ChunkId([0; 32]);
        bytes.copy_to_slice(&mut id.0);
        match bytes.get_u32() {
            len if len as usize <= MAX_CHUNK_LEN => Ok(Self { id, len }),
            _ => Err(DecodeError::Invalid("a chunk is over the size limit")),
        }
    }
}

impl Value for ChunkRef {
    fn encode_value(&self, out: &mut Writer) {
        out.raw(&self.id.0);
        out.raw(&self.len.to_be_bytes());
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        Self::read(&value)
    }
}

/// A chunk whose bytes have been hashed, so its id is known to be right. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Chunk {
    id: ChunkId,
    bytes: Bytes,
}

impl Chunk {
    /// Hashes `bytes`. Panics if there are more than [`MAX_CHUNK_LEN`] of them.
    pub fn new(bytes: Bytes) -> Self {
        assert!(bytes.len() <= MAX_CHUNK_LEN, "a chunk of {} bytes is over the limit", bytes.len());
        Self { id: ChunkId(sha256(&bytes)), bytes }
    }

    /// Returns the chunk if `bytes` have the length and the hash in `expected`.
    pub fn verify(expected: ChunkRef, bytes: Bytes) -> Option<Self> {
        (bytes.len() == expected.len as usize)
            .then(|| Self::new(bytes))
            .filter(|chunk| chunk.id == expected.id)
    }

    /// The hash and the length, by which an index page or an offer lists this chunk.
    pub fn reference(&self) -> ChunkRef {
        ChunkRef { id: self.id, len: self.bytes.len() as u32 }
    }

    /// A copy that does not keep a larger receive buffer alive.
    pub fn detach(&self) -> Self {
        Self { id: self.id, bytes: Bytes::copy_from_slice(&self.bytes) }
    }

    /// The content, which may share a larger receive buffer: see [`Self::detach`].
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

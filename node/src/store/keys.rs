//! Records' keys, which are the same in the packs and in the index. The first byte is the kind.

use hydra_ndn::Name;
use hydra_ndn::security::sha256;
use hydra_protocol::catalogue::DeletionId;
use hydra_protocol::chunk::ChunkId;
use hydra_protocol::group::Holder;
use hydra_protocol::manifest::VersionId;
use hydra_protocol::peer::Position;

use crate::saved::PageKey;

pub type Key = Vec<u8>;

pub const CHUNK: u8 = b'c';
pub const DELETION: u8 = b'd';
pub const CERTIFICATE: u8 = b'k';
pub const MESSAGE: u8 = b'l';
pub const MANIFEST: u8 = b'm';
pub const PAGE: u8 = b'p';

pub fn chunk(id: ChunkId) -> Key {
    [&[CHUNK], &id.0[..]].concat()
}

pub fn manifest(id: VersionId) -> Key {
    [&[MANIFEST], &id.0[..]].concat()
}

pub fn deletion(id: DeletionId) -> Key {
    [&[DELETION], &id.0[..]].concat()
}

/// What the keys of one identity's certificates begin with.
pub fn certificates_of(identity: &Name) -> Key {
    [&[CERTIFICATE], &sha256(identity.as_bytes())[..16]].concat()
}

pub fn certificate(identity: &Name, name: &Name) -> Key {
    [&certificates_of(identity), &sha256(name.as_bytes())[..16]].concat()
}

/// Keys sort by author, then by sequence number.
pub fn message(author: &Holder, sequence: u64) -> Key {
    let node = author.node.as_str().as_bytes();
    [&[MESSAGE], node, b"\0", &author.incarnation.to_be_bytes(), &sequence.to_be_bytes()].concat()
}

pub fn parse_message(key: &[u8]) -> Option<Position> {
    let (rest, sequence) = key.strip_prefix(&[MESSAGE])?.split_last_chunk()?;
    let (node, incarnation) = rest.split_last_chunk()?;
    let node = str::from_utf8(node.strip_suffix(b"\0")?).ok()?.parse().ok()?;
    let author = Holder { node, incarnation: u64::from_be_bytes(*incarnation) };
    Some(Position { author, sequence: u64::from_be_bytes(*sequence) })
}

pub fn page(PageKey { series, is_checkpoint, number }: PageKey) -> Key {
    [&[PAGE][..], &series.to_be_bytes(), &[is_checkpoint.into()], &number.to_be_bytes()].concat()
}

pub fn parse_page(key: &[u8]) -> Option<PageKey> {
    let (series, rest) = key.strip_prefix(&[PAGE])?.split_first_chunk()?;
    let (kind, number) = rest.split_first()?;
    let number = u32::from_be_bytes(number.try_into().ok()?);
    Some(PageKey { series: u64::from_be_bytes(*series), is_checkpoint: *kind == 1, number })
}

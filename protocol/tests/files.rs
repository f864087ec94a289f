//! Seeded properties of the chunker and the index tree.

use std::collections::{HashMap, HashSet};

use bytes::{Bytes, BytesMut};
use hydra_protocol::chunk::{Chunk, ChunkId, ChunkRef};
use hydra_protocol::chunker::Chunker;
use hydra_protocol::index::{IndexEntry, Page, TreeBuilder, Visit, Walk};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const AVERAGE: usize = 4096;

fn content(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    // One seed in four gives bytes with no cut point in them.
    if !seed.is_multiple_of(4) {
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
    }
    bytes
}

fn cut(chunker: Chunker, bytes: &[u8], read_len: usize) -> Vec<Bytes> {
    let (mut buffer, mut chunks) = (BytesMut::new(), Vec::new());
    for read in bytes.chunks(read_len) {
        buffer.extend_from_slice(read);
        chunks.extend(chunker.cut(&mut buffer, false));
    }
    chunks.extend(chunker.cut(&mut buffer, true));
    chunks
}

fn small() -> Chunker {
    Chunker::with_average(AVERAGE as u32).unwrap()
}

fn references(seed: u64, count: usize) -> Vec<ChunkRef> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..count)
        .map(|_| ChunkRef { id: ChunkId(std::array::from_fn(|_| rng.u8(..))), len: rng.u32(256..100_000) })
        .collect()
}

fn build(chunks: &[ChunkRef]) -> (IndexEntry, HashMap<ChunkId, Bytes>) {
    let (mut tree, mut pages) = (TreeBuilder::default(), Vec::new());
    chunks.iter().for_each(|chunk| tree.push(*chunk, &mut pages));
    let root = tree.finish(&mut pages);
    (root, pages.iter().map(|page| (page.reference().id, page.bytes().clone())).collect())
}

fn rest_of(walk: &mut Walk, pages: &HashMap<ChunkId, Bytes>) -> Vec<ChunkRef> {
    let mut chunks = Vec::new();
    while let Some(visit) = walk.next() {
        match visit {
            Visit::Page(entry) => walk.enter(entry, &pages[&entry.chunk.id]).unwrap(),
            Visit::Content(chunk) => chunks.push(chunk),
        }
    }
    chunks
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn chunks_are_the_input_within_bounds_however_it_arrives(seed: u64, len in 0..200_000usize, read_len in 1..50_000usize) {
        let bytes = content(seed, len);
        let chunks = cut(small(), &bytes, read_len);
        prop_assert_eq!(&chunks, &cut(small(), &bytes, usize::MAX));
        prop_assert_eq!(chunks.concat(), bytes);
        prop_assert!(chunks.iter().all(|chunk| (1..=4 * AVERAGE).contains(&chunk.len())));
        prop_assert!(chunks.iter().rev().skip(1).all(|chunk| chunk.len() >= AVERAGE / 4));
    }

    #[test]
    fn edit_changes_only_the_chunks_near_it(seed: u64, at in 0..400_000usize, inserted in vec(any::<u8>(), 1..20)) {
        let before = content(seed | 1, 400_000);
        let known: HashSet<_> = cut(small(), &before, usize::MAX).into_iter().collect();
        let after = cut(small(), &[&before[..at], &inserted, &before[at..]].concat(), usize::MAX);
        prop_assert!((1..=8).contains(&after.iter().filter(|chunk| !known.contains(*chunk)).count()));
    }

    #[test]
    fn tree_lists_exactly_its_chunks(seed: u64, count in prop_oneof![0..40usize, 0..12_000usize], all_the_same: bool) {
        let mut chunks = references(seed, count);
        if all_the_same && count > 0 {
            // If this hash ends a page, every page has the minimum size. Otherwise every page has the maximum
            // size.
            chunks[0].id.0[0] &= 1;
            chunks = vec![chunks[0]; count];
        }
        let (root, pages) = build(&chunks);
        prop_assert_eq!(root.span, chunks.iter().map(|chunk| u64::from(chunk.len)).sum::<u64>());
        prop_assert_eq!(rest_of(&mut Walk::new(root), &pages), chunks);
    }

    #[test]
    fn walk_from_an_offset_starts_at_the_chunk_that_holds_it(seed: u64, first in 0..2000usize, at_its_end: bool) {
        let chunks = references(seed, 2000);
        let (root, pages) = build(&chunks);
        let start: u64 = chunks[..first].iter().map(|chunk| u64::from(chunk.len)).sum();
        let mut walk = Walk::starting_at(root, start + u64::from(at_its_end) * u64::from(chunks[first].len - 1));
        prop_assert_eq!(rest_of(&mut walk, &pages), &chunks[first..]);
        prop_assert_eq!(walk.skipped(), start);
    }

    #[test]
    fn any_bytes_are_read_as_a_page_or_refused(level in 0..3u8, body in vec(any::<u8>(), 0..133), span: u64) {
        let bytes = [&[1, level][..], &body].concat();
        if let Ok(page) = Page::decode(&bytes, span) {
            prop_assert_eq!(page.encode().bytes().to_vec(), bytes);
        }
    }
}

#[test]
fn new_chunk_changes_only_the_pages_above_it() {
    let mut chunks = references(1, 20_000);
    let (_, before) = build(&chunks);
    chunks.insert(5, references(2, 1)[0]);
    let (_, after) = build(&chunks);
    assert!(before.len() > 50);
    assert!(after.keys().filter(|page| !before.contains_key(page)).count() <= 4);
}

#[test]
fn page_that_lies_about_its_size_or_level_is_refused() {
    let entry = IndexEntry { chunk: references(1, 1)[0], span: references(1, 1)[0].len.into() };
    let page = |level, entry| Page { level, entries: vec![entry] }.encode();
    assert!(Page::decode(page(0, entry).bytes(), entry.span).is_ok());
    assert!(Page::decode(page(0, entry).bytes(), entry.span + 1).is_err());
    assert!(Page::decode(page(0, IndexEntry { span: 1, ..entry }).bytes(), 1).is_err());

    let one_byte = IndexEntry { chunk: ChunkRef { len: 1, ..entry.chunk }, span: 1 };
    assert!(Page::decode(Page { level: 0, entries: vec![one_byte; 1024] }.encode().bytes(), 1024).is_err());

    let mut walk = Walk::new(entry);
    walk.enter(entry, page(1, entry).bytes()).unwrap();
    assert!(walk.enter(entry, page(1, entry).bytes()).is_err());
}

/// New files share chunks with stored ones only if the cut points never change between releases.
#[test]
fn default_cuts_never_move() {
    let bytes: Vec<u8> =
        (0..16_384u32).flat_map(|n| Chunk::new(n.to_be_bytes().to_vec().into()).reference().id.0).collect();
    let lens: Vec<_> = cut(Chunker::default(), &bytes, usize::MAX).iter().map(Bytes::len).collect();
    assert_eq!(lens, [82_763, 134_154, 70_229, 61_745, 89_190, 86_207]);
}

//! A directory's stream, which a publisher may fill with anything. An input is a layout, then the stream.

use std::ops::Range;

use bytes::Bytes;
use futures_util::FutureExt;
use hydra_ndn::tlv::Value;
use hydra_protocol::chunker::Chunker;
use hydra_protocol::manifest::Manifest;
use hydra_protocol::tree::{
    self, Builder, Capability, Cursor, Folder, Item, Kind, Layout, Stream, TreeError,
};

use crate::samples::CAST;

struct InMemory(Bytes);

impl Stream for InMemory {
    type Error = TreeError;

    /// Panics if the range is outside the stream, which no tree may bring about.
    async fn read(&self, range: Range<u64>) -> Result<Bytes, TreeError> {
        Ok(self.0.slice(range.start as usize..range.end as usize))
    }
}

pub fn run(input: Bytes) {
    let _ = String::from_utf8_lossy(&input).parse::<Capability>();
    let _ = walk(input);
}

/// Returns how many entries there are.
fn walk(mut input: Bytes) -> Option<usize> {
    let layout = input.split_to(Some(1 + usize::from(*input.first()?)).filter(|len| *len <= input.len())?);
    let (layout, size) = (Some(Layout::decode_value(layout.slice(1..)).ok()?), input.len() as u64);
    let manifest =
        Some(Manifest { layout, size, ..CAST.manifest.body().clone() }).filter(Manifest::is_within_limits)?;
    let stream = InMemory(input);
    let read = async {
        let (mut waiting, mut count) = (vec![tree::top(&stream, &manifest, None).await?], 0);
        while let Some(member) = waiting.pop() {
            let (mut entries, mut pieces) =
                (Cursor::entries(&member, Bytes::new()), Cursor::pieces(&member, 0));
            while let Some(entry) = entries.next(&stream).await? {
                let name = &entry.item.name[..];
                assert!(
                    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/'),
                    "{name:?} leads elsewhere"
                );
                if let Ok(resolved) =
                    member.resolve(&stream, std::slice::from_ref(&entry.item.name), true).await?
                {
                    let found = resolved.found.member;
                    assert!(found.item.kind != Kind::Symlink, "a link was not followed");
                    let (outer, inner) = (member.body(), found.body());
                    assert!(outer.start <= inner.start && inner.end <= outer.end, "a link led outside");
                }
                count += 1;
                waiting.push(entry);
            }
            assert!(count <= size as usize, "a page was reached twice");
            while member.item.kind == Kind::File
                && let Some(piece) = pieces.next(&stream).await?
            {
                piece.open_piece(stream.read(piece.body()).await?)?;
            }
        }
        Ok::<_, TreeError>(count)
    };
    read.now_or_never().expect("nothing waits").ok()
}

pub fn samples() -> Vec<Bytes> {
    let mut stream = Vec::new();
    let mut builder = Builder::new(Chunker::with_average(4096).unwrap(), None, |bytes: Bytes| {
        stream.extend(bytes);
        Ok(())
    });
    let (mut top, mut inner) = (Folder::default(), Folder::default());
    builder.add(&mut top, "a".into(), Item::symlink("b/c".into())).unwrap();
    for (name, len) in [("c", 0), ("d", 10), ("e", 17_000)] {
        let file = builder.file(&vec![7; len][..], None).unwrap();
        builder.add(&mut inner, name.into(), file).unwrap();
    }
    let inner = builder.directory(inner).unwrap();
    builder.add(&mut top, "b".into(), inner).unwrap();
    let top = builder.directory(top).unwrap();
    let layout = builder.finish(top).unwrap().layout.to_value();
    let sample = Bytes::from([&[layout.len() as u8], &layout[..], &stream].concat());
    assert_eq!(walk(sample.clone()), Some(5));
    vec![sample]
}

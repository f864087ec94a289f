//! Looking up paths and listing entries in a tree. Only the pages that are needed are loaded.

use std::ops::Range;

use bytes::Bytes;

use super::{Dated, FORMAT, Item, Kind, Member, Secret, TreeError, malformed};
use crate::manifest::Manifest;

/// With at least 16 items a page, this is deeper than any directory or file needs.
const MAX_LEVELS: usize = 16;

/// A version's bytes, each verified against its manifest.
pub trait Stream: Sync {
    /// Why a read failed.
    type Error: From<TreeError>;

    /// Reads exactly the bytes in `range`, which is never longer than a page.
    fn read(&self, range: Range<u64>) -> impl Future<Output = Result<Bytes, Self::Error>> + Send;
}

/// The top file or directory of a version. For an ordinary file, the result covers the whole stream and is
/// not divided into pieces.
pub async fn top<S: Stream>(
    stream: &S,
    manifest: &Manifest,
    secret: Option<&Secret>,
) -> Result<Member, S::Error> {
    let Some(layout) = manifest.layout else {
        let (size, digest) = (manifest.size, manifest.sha256);
        let item = Item { size, body_len: size, digest, ..Item::empty(Kind::File) };
        return Ok(Member { item, body_start: 0, table_start: size });
    };
    if layout.format != FORMAT {
        return Err(TreeError::LaterFormat(layout.format).into());
    }
    let key = layout.is_sealed.then(|| secret.ok_or(TreeError::Sealed)).transpose()?;
    let item = Item {
        size: layout.size,
        body_len: layout.body_len,
        table_len: manifest.size.saturating_sub(layout.body_len),
        page_len: layout.top_len,
        key: key.map(|secret| secret.top_key(manifest.sha256)),
        ..Item::empty(Kind::Directory)
    };
    let above = Member { item, body_start: 0, table_start: layout.body_len };
    above.check(manifest.size)?;
    let expected = if layout.is_directory { Kind::Directory } else { Kind::File };
    match &above.locate_items(stream.read(above.page()).await?)?[..] {
        [Dated { member: top, .. }] if top.item.kind == expected && top.item.name.is_empty() => {
            Ok(top.clone())
        }
        _ => Err(malformed("the top page is not what the manifest says").into()),
    }
}

/// Goes through a directory's entries or a file's pieces in order, holding one page for each level.
#[derive(Debug)]
pub struct Cursor {
    levels: Vec<std::vec::IntoIter<Dated>>,
    /// A directory's own page, until it has been loaded.
    unopened: Option<Member>,
    from: Start,
    last_name: Option<Bytes>,
    offset: u64,
}

#[derive(Debug)]
enum Start {
    Name(Bytes),
    Offset(u64),
}

impl Cursor {
    /// Lists the entries of a directory, starting at the first whose name is `from` or later. A file or a
    /// link has no entries.
    pub fn entries(directory: &Member, from: Bytes) -> Self {
        let has_entries = directory.item.kind == Kind::Directory && directory.item.page_len > 0;
        let unopened = has_entries.then(|| directory.clone());
        Self { levels: Vec::new(), unopened, from: Start::Name(from), last_name: None, offset: 0 }
    }

    /// The pieces of a file in a tree, from the one that holds the byte at `offset`.
    pub fn pieces(file: &Member, offset: u64) -> Self {
        let levels = vec![vec![Dated { member: file.clone(), recorded: None }].into_iter()];
        Self { levels, unopened: None, from: Start::Offset(offset), last_name: None, offset: 0 }
    }

    /// The offset in the file of the end of the last piece that was yielded.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next entry or piece, or `None` at the end. Do not use the cursor again after an error.
    pub async fn next<S: Stream>(&mut self, stream: &S) -> Result<Option<Member>, S::Error> {
        Ok(self.next_dated(stream).await?.map(|dated| dated.member))
    }

    /// Like [`Self::next`], with the time that is recorded for the entry.
    pub async fn next_dated<S: Stream>(&mut self, stream: &S) -> Result<Option<Dated>, S::Error> {
        loop {
            let Some(above) = self.unopened.take() else {
                match self.step()? {
                    None if self.unopened.is_some() => continue,
                    found => return Ok(found),
                }
            };
            if self.levels.len() == MAX_LEVELS {
                return Err(malformed("pages are nested too deeply").into());
            }
            self.levels.push(above.open_page(stream.read(above.page()).await?)?.into_iter());
        }
    }

    /// Advances within the pages that are loaded. Returns `None` at the end, or after setting `unopened` to a
    /// page that must be loaded first.
    fn step(&mut self) -> Result<Option<Dated>, TreeError> {
        while let Some(level) = self.levels.last_mut() {
            let Some(Dated { member, recorded }) = level.next() else {
                self.levels.pop();
                continue;
            };
            let Item { kind, name, size, page_len, .. } = &member.item;
            let (is_before, is_above) = match &self.from {
                Start::Offset(from) => (*size == 0 || self.offset + size <= *from, *page_len > 0),
                Start::Name(from) if *kind == Kind::Run => {
                    (level.as_slice().first().is_some_and(|next| next.member.item.name <= from), true)
                }
                Start::Name(from) => (name < from, false),
            };
            if is_above && !is_before {
                self.unopened = Some(member);
                break;
            }
            self.offset += size;
            if is_before {
                continue;
            }
            if let Start::Name(_) = self.from
                && self.last_name.replace(name.clone()).is_some_and(|last| last >= name)
            {
                return Err(malformed("a directory repeats a name, or is out of order"));
            }
            return Ok(Some(Dated { member, recorded }));
        }
        Ok(None)
    }
}

impl Member {
    /// Looks up `path` below this directory. Returns `None` if nothing is there. Links are not followed.
    pub async fn find<S: Stream>(&self, stream: &S, path: &[Bytes]) -> Result<Option<Self>, S::Error> {
        let mut found = self.clone();
        for name in path {
            let Some(entry) = found.entry(stream, name).await? else { return Ok(None) };
            found = entry.member;
        }
        Ok(Some(found))
    }

    /// The entry of this directory that has exactly this name.
    pub async fn entry<S: Stream>(&self, stream: &S, name: &Bytes) -> Result<Option<Dated>, S::Error> {
        let first = Cursor::entries(self, name.clone()).next_dated(stream).await?;
        Ok(first.filter(|entry| entry.member.item.name == name))
    }
}

//! Finding out whether a place is a file or a folder, and listing a folder in batches.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use hydra_protocol::policy::QueryKind;
use hydra_protocol::tree::Kind;
use hydra_protocol::{LongName, Namespace, Refusal, Status};

use super::entries;
use super::row::Row;
use crate::frontends::http::Site;
use crate::frontends::http::place::Place;
use crate::services::read::OpenFile;

pub(in crate::frontends::http) enum Found {
    File(Arc<OpenFile>),
    Folder(Folder),
}

/// A prefix of published names, a folder of a published directory, or both at once.
#[derive(Clone)]
pub(in crate::frontends::http) struct Folder {
    site: Arc<Site>,
    pub place: Place,
    prefix: Option<Namespace>,
    directory: Option<Arc<OpenFile>>,
}

/// A name that is both a file and a prefix is the file, unless the place ends with a slash.
pub(in crate::frontends::http) async fn find(site: &Arc<Site>, place: &Place) -> Result<Found, Refusal> {
    let folder = |prefix, directory| {
        Ok(Found::Folder(Folder { site: site.clone(), place: place.clone(), prefix, directory }))
    };
    if place.parts.is_empty() {
        site.queries.allow(QueryKind::Files)?;
        return match place.version {
            None => folder(Some(Namespace::root()), None),
            Some(_) => Err(prefix_has_no_versions()),
        };
    }
    let opened = site.reader.open(&place.name()?, place.version).await;
    let may_be_prefix = match &opened {
        Ok(file) => place.ends_with_slash || file.item().kind == Kind::Directory,
        Err(refusal) if refusal.status == Status::Unauthorized => place.ends_with_slash,
        Err(refusal) => refusal.status == Status::NotFound,
    };
    let may_list = site.queries.allow(QueryKind::Prefix);
    let prefix = match place.prefix().filter(|_| may_be_prefix && may_list.is_ok()) {
        Some(prefix) => site.names.has_any_below(&prefix).await?.then_some(prefix),
        None => None,
    };
    // Each published name has its own versions, so a version is always that of a file or a directory.
    let is_prefix = prefix.is_some();
    match (opened, prefix.filter(|_| place.version.is_none())) {
        (Ok(directory), prefix) if directory.item().kind == Kind::Directory => {
            folder(prefix, Some(directory))
        }
        (_, Some(prefix)) => folder(Some(prefix), None),
        (Ok(file), None) => Ok(Found::File(file)),
        (Err(_), None) if is_prefix && site.reader.open(&place.name()?, None).await.is_err() => {
            Err(prefix_has_no_versions())
        }
        // If the policy hides prefixes, the answer must neither deny nor confirm that this is one.
        (Err(refusal), None) if may_be_prefix && place.ends_with_slash => may_list.and(Err(refusal)),
        (Err(refusal), None) => Err(refusal),
    }
}

fn prefix_has_no_versions() -> Refusal {
    Status::NotFound.because("it is a prefix of names, and a prefix has no versions; leave the version out")
}

/// Where a listing goes on. The published names come before the directory's entries.
pub(in crate::frontends::http) enum Position {
    Name(String),
    Entry(Bytes),
}

impl Default for Position {
    fn default() -> Self {
        Self::Name(String::new())
    }
}

impl Position {
    /// The reverse of `to_string`. With no text, the listing starts at the beginning.
    pub fn parse(text: Option<&str>) -> Result<Self, Refusal> {
        let Some(text) = text.filter(|text| !text.is_empty()) else { return Ok(Self::default()) };
        let position = match text.strip_prefix('n') {
            Some(name) => {
                hex::decode(name).ok().and_then(|name| String::from_utf8(name).ok()).map(Self::Name)
            }
            None => hex::decode(text).ok().map(|name| Self::Entry(name.into())),
        };
        position.ok_or_else(|| Status::BadRequest.because("from must be the \"next\" of the page before"))
    }
}

/// The name is written in hexadecimal, since an entry's name need not be text.
impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => write!(f, "n{}", hex::encode(name)),
            Self::Entry(name) => f.write_str(&hex::encode(name)),
        }
    }
}

pub(in crate::frontends::http) struct Batch {
    pub rows: Vec<Row>,
    pub next: Option<Position>,
}

impl Folder {
    pub fn directory(&self) -> Option<&OpenFile> {
        self.directory.as_deref()
    }

    /// Whether the folder above belongs to the same published directory.
    pub fn is_inside_directory(&self) -> bool {
        let depth = |directory: &OpenFile| LongName::from(&directory.version.key.name).parts().len();
        self.directory().is_some_and(|directory| depth(directory) < self.place.parts.len())
    }

    /// If the folder is both a directory and a prefix, this leaves the published names out.
    pub fn only_the_directory(self) -> Self {
        Self { prefix: self.prefix.filter(|_| self.directory.is_none()), ..self }
    }

    /// Up to `limit` rows. There is one more if the last name is both a file and a prefix.
    pub async fn batch(&self, from: Position, limit: usize) -> Result<Batch, Refusal> {
        let (rows, first_entry) = match (from, &self.prefix) {
            (Position::Name(from), Some(prefix)) => {
                let (rows, next) = self.site.names.children(prefix, from, limit).await?;
                // The view may have become partial since the request came.
                self.site.readiness.check()?;
                if next.is_some() {
                    return Ok(Batch { rows, next: next.map(Position::Name) });
                }
                (rows, Bytes::new())
            }
            (Position::Name(_), None) => (Vec::new(), Bytes::new()),
            (Position::Entry(from), _) => (Vec::new(), from),
        };
        self.add_entries(rows, first_entry, limit).await
    }

    async fn add_entries(&self, mut rows: Vec<Row>, from: Bytes, limit: usize) -> Result<Batch, Refusal> {
        let Some(directory) = self.directory() else { return Ok(Batch { rows, next: None }) };
        let room = limit.saturating_sub(rows.len());
        let mut items = directory.entries(from, room + 1).await?;
        let next = items.drain(room.min(items.len())..).next().map(|item| Position::Entry(item.name));
        if let Some(prefix) = &self.prefix {
            items = self.site.names.without_hidden(prefix, items).await?;
        }
        rows.extend(entries::rows(&self.site.reader, directory, &self.place.parts, items).await?);
        Ok(Batch { rows, next })
    }
}

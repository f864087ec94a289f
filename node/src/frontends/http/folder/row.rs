//! One row of a folder's listing.

use bytes::Bytes;
use hydra_protocol::query::FileInfo;
use hydra_protocol::tree::Item;

pub(in crate::frontends::http) struct Row {
    /// The last part of the name.
    pub name: Bytes,
    pub leads: Leads,
    /// The size in bytes of what the row leads to. A prefix has none.
    pub size: Option<u64>,
    pub source: Source,
}

/// What a client gets if it asks for a row's name.
pub(in crate::frontends::http) enum Leads {
    ToFile,
    ToFolder,
    /// The row is a link to a folder that the path has passed through. A tool that followed it would never end.
    Back,
    /// The request would be refused, for this reason.
    Nowhere(String),
}

pub(in crate::frontends::http) enum Source {
    Prefix,
    Published(Box<FileInfo>),
    /// An entry of a published directory.
    Entry(Item),
}

impl Row {
    pub fn link_target(&self) -> Option<&Bytes> {
        match &self.source {
            Source::Entry(item) => item.target.as_ref(),
            _ => None,
        }
    }
}

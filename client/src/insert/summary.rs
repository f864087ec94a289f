//! What is known about an input once all of it has been read.

use hydra_protocol::chunker::Chunker;
use hydra_protocol::manifest::{FileDigest, Manifest};
use hydra_protocol::tree::{Layout, Member, Times};

#[derive(Clone, Debug)]
pub(super) struct Summary {
    /// The length of the stream in bytes.
    pub size: u64,
    pub sha256: FileDigest,
    /// How it was cut.
    pub chunker: Chunker,
    /// For a directory or an encrypted file, the layout and the top item.
    pub tree: Option<(Layout, Member)>,
    /// The version's times, if the input was compared with the previous version entry by entry.
    pub times: Option<Times>,
}

impl Summary {
    /// The size of the file, or of a directory's files together.
    pub fn content_size(&self) -> u64 {
        self.tree.as_ref().map_or(self.size, |(layout, _)| layout.size)
    }

    /// Whether the input has the content that `manifest` describes.
    pub fn is_in(&self, manifest: &Manifest) -> bool {
        let layout = self.tree.as_ref().map(|(layout, _)| *layout);
        let shape = |layout: Option<Layout>, size| {
            layout.map_or((size, None), |l| (l.size, Some((l.is_directory, l.is_sealed))))
        };
        self.sha256 == manifest.sha256 && shape(layout, self.size) == shape(manifest.layout, manifest.size)
    }
}

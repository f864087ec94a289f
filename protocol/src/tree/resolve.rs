//! Looking up a path through symbolic links, as a file system would, but never outside the tree.

use bytes::Bytes;
use hydra_ndn::time::UnixTime;

use super::{Dated, Kind, Member, Stream};
use crate::names::long;

/// The most links that one lookup follows. Linux has the same limit.
pub const MAX_LINK_HOPS: usize = 40;
/// The most parts that the targets of those links have together. Each part can cost a read of a page.
const MAX_TARGET_PARTS: usize = 1024;

/// What a path leads to.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Resolved {
    /// The item. If a link led to it, it has that link's name. Its time is then the latest of its own and those of
    /// the links, because a link that changes also changes what the path means.
    pub found: Dated,
    /// Whether the item is the directory in which the lookup began. No page below records its time.
    pub is_top: bool,
    /// The latest time that is recorded for a link on the way.
    pub links_recorded: Option<UnixTime>,
}

/// Why a path leads to nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unresolved {
    /// A part of the path itself does not exist.
    Missing,
    /// A link on the path cannot be followed.
    Link(BrokenLink),
}

/// A link that cannot be followed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{} is a symbolic link to {}, which {problem}",
    long::display(path),
    long::display(std::slice::from_ref(target))
)]
#[non_exhaustive]
pub struct BrokenLink {
    /// The beginning of the path that was looked up, as far as the link.
    pub path: Vec<Bytes>,
    /// Where the link points.
    pub target: Bytes,
    /// What is wrong with it, or with another link that it leads to.
    pub problem: LinkProblem,
}

/// Why a link cannot be followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkProblem {
    /// The target is an absolute path, or climbs above the top.
    #[error("leads outside what was published or shared")]
    Outside,
    /// Nothing is at the target.
    #[error("leads to nothing")]
    Dangling,
    /// The links form a loop, or a chain of more than [`MAX_LINK_HOPS`].
    #[error("leads into a loop of links, or through too many")]
    Loop,
}

/// A lookup in progress.
struct Lookup {
    /// The items from the top down to the current one. None is a link, unless it is the last.
    trail: Vec<Dated>,
    links_recorded: Option<UnixTime>,
    hops: usize,
    target_parts: usize,
}

impl Member {
    /// Looks up `path` below this directory, and follows the links on the way. A link at the end of the path is
    /// followed only if `follow_last` is set. No link can lead above this directory.
    pub async fn resolve<S: Stream>(
        &self,
        stream: &S,
        path: &[Bytes],
        follow_last: bool,
    ) -> Result<Result<Resolved, Unresolved>, S::Error> {
        let trail = vec![Dated { member: self.clone(), recorded: None }];
        let mut lookup = Lookup { trail, links_recorded: None, hops: 0, target_parts: 0 };
        for (len, name) in (1..).zip(path) {
            if !lookup.enter(stream, name).await? {
                return Ok(Err(Unresolved::Missing));
            }
            if let Some(target) = lookup.link_target().filter(|_| follow_last || len < path.len())
                && let Err(problem) = lookup.follow(stream).await?
            {
                return Ok(Err(Unresolved::Link(BrokenLink { path: path[..len].into(), target, problem })));
            }
        }
        let (mut found, links_recorded) = (lookup.current().clone(), lookup.links_recorded);
        found.recorded = found.recorded.max(links_recorded);
        found.member.item.name = path.last().unwrap_or(&self.item.name).clone();
        Ok(Ok(Resolved { found, is_top: lookup.trail.len() == 1, links_recorded }))
    }
}

impl Lookup {
    fn current(&self) -> &Dated {
        self.trail.last().expect("the top is never removed")
    }

    fn link_target(&self) -> Option<Bytes> {
        let item = &self.current().member.item;
        item.target.clone().filter(|_| item.kind == Kind::Symlink)
    }

    /// Moves to an entry of the current directory. Returns false if there is none of that name.
    async fn enter<S: Stream>(&mut self, stream: &S, name: &Bytes) -> Result<bool, S::Error> {
        let entry = self.current().member.entry(stream, name).await?;
        Ok(entry.map(|entry| self.trail.push(entry)).is_some())
    }

    /// Moves from the current item, which is a link, to what it leads to.
    async fn follow<S: Stream>(&mut self, stream: &S) -> Result<Result<(), LinkProblem>, S::Error> {
        // The parts that are still to be looked up, with the next one last.
        let mut ahead = Vec::new();
        loop {
            if let Some(target) = self.link_target() {
                let parts = long::split(&target);
                (self.hops, self.target_parts) = (self.hops + 1, self.target_parts + parts.len());
                if target.starts_with(b"/") {
                    return Ok(Err(LinkProblem::Outside));
                }
                if self.hops > MAX_LINK_HOPS || self.target_parts > MAX_TARGET_PARTS {
                    return Ok(Err(LinkProblem::Loop));
                }
                self.links_recorded = self.links_recorded.max(self.current().recorded);
                self.trail.pop();
                ahead.extend(parts.into_iter().rev());
            }
            let Some(part) = ahead.pop() else { return Ok(Ok(())) };
            match &part[..] {
                _ if self.current().member.item.kind != Kind::Directory => {
                    return Ok(Err(LinkProblem::Dangling));
                }
                b"." => {}
                b".." if self.trail.len() == 1 => return Ok(Err(LinkProblem::Outside)),
                b".." => drop(self.trail.pop()),
                _ if self.enter(stream, &part).await? => {}
                _ => return Ok(Err(LinkProblem::Dangling)),
            }
        }
    }
}

//! Times and links in trees that are built in memory.

use std::ops::Range;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use hydra_ndn::time::UnixTime;

use super::*;
use crate::chunker::Chunker;
use crate::names::long;

struct InMemory {
    stream: Bytes,
    packed: Packed,
}

impl Stream for InMemory {
    type Error = TreeError;

    async fn read(&self, range: Range<u64>) -> Result<Bytes, TreeError> {
        Ok(self.stream.slice(range.start as usize..range.end as usize))
    }
}

fn at_once<T>(future: impl Future<Output = Result<T, TreeError>>) -> T {
    match std::pin::pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => outcome.unwrap(),
        Poll::Pending => panic!("a tree in memory never waits"),
    }
}

/// A tree with the file `data/a`, and these links both in `data` and at the top. Each link records its time.
fn tree(links: &[(&str, &str, Option<u64>)], secret: Option<Secret>) -> InMemory {
    let mut stream = Vec::new();
    let mut builder = Builder::new(Chunker::default(), secret, |chunk: Bytes| {
        stream.extend(chunk);
        Ok(())
    });
    let mut item = builder.file(&b"content"[..], None).unwrap();
    for name in ["a", "data"] {
        let mut folder = Folder::default();
        builder.add(&mut folder, name.into(), item).unwrap();
        for (name, target, time) in links {
            let link = Item::symlink(target.to_string().into());
            builder.add_dated(&mut folder, name.to_string().into(), link, time.map(UnixTime)).unwrap();
        }
        item = builder.directory(folder).unwrap();
    }
    let packed = builder.finish(item).unwrap();
    InMemory { stream: stream.into(), packed }
}

impl InMemory {
    fn resolve(&self, path: &str) -> Result<Dated, Option<LinkProblem>> {
        match at_once(self.packed.top.resolve(self, &long::split(path.as_bytes()), true)) {
            Ok(resolved) => Ok(resolved.found),
            Err(Unresolved::Link(broken)) => Err(Some(broken.problem)),
            Err(Unresolved::Missing) => Err(None),
        }
    }
}

#[test]
fn links_resolve_as_in_a_file_system_but_never_above_the_top() {
    let links = [
        ("file", "data/a", None),
        ("folder", "./data/", None),
        ("loop", "loop", None),
        ("root", "/data/a", None),
        ("through", "data/a/../a", None),
        ("twice", "folder/../file", None),
        ("up", "../data/a", None),
    ];
    let tree = tree(&links, Some(Secret::generate()));
    for path in ["file", "folder/a", "twice", "data/up", "folder/up"] {
        let item = tree.resolve(path).unwrap().member.item;
        assert_eq!((item.kind, item.size), (Kind::File, 7), "{path}");
        assert!(path.as_bytes().ends_with(&item.name) && !item.name.is_empty());
    }
    for (path, problem) in [
        ("up", Some(LinkProblem::Outside)),
        ("root", Some(LinkProblem::Outside)),
        ("loop/a", Some(LinkProblem::Loop)),
        ("data/file", Some(LinkProblem::Dangling)),
        ("through", Some(LinkProblem::Dangling)),
        ("folder/b", None),
        ("file/a", None),
    ] {
        assert_eq!(tree.resolve(path), Err(problem), "{path}");
    }
    let part = tree.resolve("data").unwrap().member;
    let escaped = at_once(part.resolve(&tree, &["up".into()], true));
    assert!(matches!(escaped, Err(Unresolved::Link(BrokenLink { problem: LinkProblem::Outside, .. }))));
    let unfollowed = at_once(part.resolve(&tree, &["up".into()], false)).unwrap();
    assert_eq!(unfollowed.found.member.item.kind, Kind::Symlink);
}

#[test]
fn one_lookup_follows_forty_links_and_no_more() {
    let tree = tree(&[("here", ".", None)], None);
    let through = |links| tree.resolve(&format!("{}data/a", "here/".repeat(links))).map(drop);
    assert_eq!([through(MAX_LINK_HOPS), through(MAX_LINK_HOPS + 1)], [Ok(()), Err(Some(LinkProblem::Loop))]);
}

#[test]
fn times_change_no_digest_and_a_changed_link_dates_what_it_leads_to() {
    let [undated, dated] = [None, Some(5000)].map(|time| tree(&[("latest", "data", time)], None));
    assert_eq!(undated.packed.digest, dated.packed.digest);
    let recorded = ["data/a", "latest/a"].map(|path| dated.resolve(path).unwrap().recorded);
    let times = Times::all(UnixTime(1200));
    assert_eq!(recorded.map(|recorded| times.of_entry(recorded).0), [1200, 5000]);
    assert_eq!([900, 1999, 2001].map(|now| times.next_change(UnixTime(now)).0), [2000, 2000, 2001]);
}

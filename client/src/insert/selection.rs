//! Which parts of a local directory an insert takes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use crate::Error;

/// By default nothing is left out, and no link is followed. Cheap to clone.
#[derive(Clone, Default)]
pub(super) struct Selection {
    pub follows_links: bool,
    excluded: Arc<Patterns>,
    /// What the patterns see before each path: the directory's own name, if it keeps that name under a prefix.
    base: PathBuf,
}

#[derive(Default)]
struct Patterns {
    any_kind: GlobSet,
    folders_only: GlobSet,
}

impl Selection {
    pub fn new(exclude: &[String], follows_links: bool) -> Result<Self, Error> {
        let (mut any_kind, mut folders_only) = (GlobSetBuilder::new(), GlobSetBuilder::new());
        for pattern in exclude {
            let bad =
                |why: &dyn std::fmt::Display| Error::BadOption(format!("cannot exclude {pattern:?}: {why}"));
            // In rsync, `dir/***` means a folder with all that is in it.
            let text = pattern.strip_suffix("***").filter(|rest| rest.ends_with('/')).unwrap_or(pattern);
            let set = if text.ends_with('/') { &mut folders_only } else { &mut any_kind };
            let text = text.trim_end_matches('/');
            let glob = match text.strip_prefix('/').or(text.strip_prefix("./")) {
                _ if text.is_empty() => return Err(bad(&"the pattern is empty")),
                Some(from_the_top) => from_the_top.into(),
                None => format!("**/{}", any_depth(text)),
            };
            let glob = GlobBuilder::new(&glob).literal_separator(true).backslash_escape(true).build();
            set.add(glob.map_err(|cause| bad(cause.kind()))?);
        }
        let build = |set: GlobSetBuilder| set.build().map_err(|cause| Error::BadOption(cause.to_string()));
        let excluded = Arc::new(Patterns { any_kind: build(any_kind)?, folders_only: build(folders_only)? });
        Ok(Self { follows_links, excluded, base: PathBuf::new() })
    }

    /// The same selection, for a directory that the patterns know by the name `base`.
    pub fn below(&self, base: &str) -> Self {
        Self { base: base.into(), ..self.clone() }
    }

    /// Whether the entry at this path below the top is left out.
    pub fn excludes(&self, inside: &Path, is_folder: bool) -> bool {
        let Patterns { any_kind, folders_only } = &*self.excluded;
        if any_kind.is_empty() && folders_only.is_empty() {
            return false;
        }
        let path = self.base.join(inside);
        any_kind.is_match(&path) || (is_folder && folders_only.is_match(&path))
    }
}

/// Removes a `**/` at the beginning, which a pattern that is not tied to the top implies.
fn any_depth(pattern: &str) -> &str {
    pattern.strip_prefix("**/").unwrap_or(pattern)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selection(pattern: &str) -> Result<Selection, Error> {
        Selection::new(&[pattern.into()], false)
    }

    #[test]
    fn patterns_mean_what_they_do_in_rsync() {
        for (pattern, path, is_folder, is_excluded) in [
            ("*.tmp", "a/b/.c.tmp", false, true),
            ("*.tmp", "a.tmp2", false, false),
            ("work", "a/work", true, true),
            ("work", "network", true, false),
            ("work/", "a/work", true, true),
            ("work/", "a/work", false, false),
            ("work/***", "work", true, true),
            ("/work", "work", false, true),
            ("/work", "a/work", false, false),
            ("./work", "a/work", false, false),
            ("b/*.log", "a/b/c.log", false, true),
            ("b/*.log", "b/c/d.log", false, false),
            ("b/**/*.log", "b/c/d.log", false, true),
            ("**/core.[0-9]", "core.7", false, true),
            (r"a\*", "ab", false, false),
        ] {
            let excludes = selection(pattern).unwrap().excludes(Path::new(path), is_folder);
            assert_eq!(excludes, is_excluded, "{pattern} on {path}");
        }
        assert!(selection("/run/tmp").unwrap().below("run").excludes(Path::new("tmp"), true));
        assert!(["", "/", "[a"].iter().all(|pattern| selection(pattern).is_err()));
    }
}

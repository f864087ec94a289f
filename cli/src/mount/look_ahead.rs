//! Answers lookups under a prefix from a page of its listing, while a program goes through the names in order.
//!
//! Programs such as `du` first list a folder and then look at each entry. By then the kernel has dropped what the
//! listing told it, and each entry would cost two queries.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::time::Duration;

use hydra_client::Client;
use hydra_protocol::Namespace;
use parking_lot::Mutex;

use super::folder::{DirEntry, entries_of};

/// A page is fetched after this many lookups in a row have followed the order of the names. Lookups in a random order
/// rarely do.
const MIN_RUN: usize = 6;
/// How many prefixes are watched at once.
const MAX_PREFIXES: usize = 16;

#[derive(Default)]
pub(super) struct LookAhead(Mutex<HashMap<Namespace, Run>>);

#[derive(Default)]
struct Run {
    last_name: OsString,
    len: usize,
    page: HashMap<OsString, DirEntry>,
}

impl LookAhead {
    /// Returns the entry `name` if a page that is younger than `max_age` has it. Otherwise it may fetch the page that
    /// follows `name`, for the next lookups.
    pub async fn find(
        &self,
        client: &Client,
        prefix: &Namespace,
        name: &OsStr,
        max_age: Duration,
    ) -> Option<DirEntry> {
        {
            let mut runs = self.0.lock();
            if runs.len() == MAX_PREFIXES && !runs.contains_key(prefix) {
                runs.clear();
            }
            let run = runs.entry(prefix.clone()).or_default();
            run.len = if *name > *run.last_name { run.len + 1 } else { 1 };
            run.last_name = name.into();
            let is_fresh = |entry: &DirEntry| entry.listed_at.is_some_and(|at| at.elapsed() < max_age);
            if let Some(entry) = run.page.remove(name).filter(is_fresh) {
                return Some(entry);
            }
            if run.len < MIN_RUN {
                return None;
            }
            run.len = 0;
        }
        let after = format!("{prefix}/{}", name.to_str()?).parse().ok()?;
        let page = client.branch_pages(prefix).after(after).next().await.ok()??;
        let entries = page.into_iter().flat_map(|(part, branch)| entries_of(prefix, part, branch));
        let page =
            entries.filter(|entry| !entry.node.is_provisional()).map(|entry| (entry.name.clone(), entry));
        self.0.lock().get_mut(prefix)?.page = page.collect();
        None
    }
}

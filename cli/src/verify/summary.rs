//! Adding up what `hydra verify` finds by site, in memory that does not grow with the number of names.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Result, bail, ensure};
use hydra_client::config::ByteSize;
use hydra_client::{Error, HolderProof, Verdict, Verification};
use hydra_protocol::{FileName, NodeName};
use serde::{Serialize, Serializer};

use crate::output::{byte_range, count, list, table};

/// The most items of `problems`, and of `errors`. The counts include the rest.
const MAX_LISTED: usize = 10_000;

#[derive(Default, Serialize)]
pub struct Summary {
    outcome: Verdict,
    /// It is `None` if every chunk was checked.
    sample: Option<u32>,
    versions: u64,
    failed_versions: u64,
    unchecked_names: u64,
    #[serde(serialize_with = "values")]
    sites: BTreeMap<String, Site>,
    /// The versions of which a copy failed, or of which no holder supplied some part.
    problems: Vec<Verification>,
    errors: Vec<Unchecked>,
}

#[derive(Serialize)]
struct Site {
    site: String,
    #[serde(flatten)]
    copies: Copies,
    #[serde(serialize_with = "values")]
    nodes: BTreeMap<NodeName, Node>,
}

#[derive(Serialize)]
struct Node {
    node: NodeName,
    #[serde(flatten)]
    copies: Copies,
    /// Why it first counted as down.
    why_down: Option<String>,
}

/// All that one node holds of one version counts as one copy.
#[derive(Default, Serialize)]
struct Copies {
    outcome: Verdict,
    proved: u64,
    failed: u64,
    down: u64,
    bytes: u64,
}

#[derive(Serialize)]
struct Unchecked {
    name: FileName,
    error: String,
}

/// No copy failed, but these holders could not be asked. The program exits with status 3 for it.
#[derive(Debug)]
pub struct HoldersDown(Vec<NodeName>);

impl fmt::Display for HoldersDown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the copies on {} could not be checked; see \"hydra status\"", list(&self.0))
    }
}

impl std::error::Error for HoldersDown {}

impl Summary {
    pub fn new(sample: Option<u32>) -> Self {
        Self { sample, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.versions + self.unchecked_names == 0
    }

    /// Counts a version, and returns a line for each thing that is wrong with it.
    pub fn add(&mut self, version: Verification) -> Vec<String> {
        self.versions += 1;
        self.failed_versions += u64::from(version.outcome == Verdict::Failed);
        self.outcome = self.outcome.max(version.outcome);
        version.holders.iter().for_each(|holder| self.add_holder(holder));
        let lines = describe_problems(&version);
        if !lines.is_empty() && self.problems.len() < MAX_LISTED {
            self.problems.push(version);
        }
        lines
    }

    pub fn add_error(&mut self, name: FileName, cause: &Error) {
        (self.outcome, self.unchecked_names) = (Verdict::Failed, self.unchecked_names + 1);
        if self.errors.len() < MAX_LISTED {
            self.errors.push(Unchecked { name, error: cause.to_string() });
        }
    }

    /// Fails unless every holder proved its copy.
    pub fn into_result(self) -> Result<()> {
        let Self { versions, failed_versions, unchecked_names, .. } = self;
        ensure!(failed_versions == 0, "a copy failed in {failed_versions} of {}", count(versions, "version"));
        ensure!(unchecked_names == 0, "{} could not be verified", count(unchecked_names, "name"));
        if self.outcome == Verdict::Down {
            bail!(HoldersDown(self.nodes_down().map(|(node, _)| node.clone()).collect()));
        }
        Ok(())
    }

    fn add_holder(&mut self, holder: &HolderProof) {
        let (name, site) = (&holder.node, holder.node.site());
        let new_site = || Site { site: site.into(), copies: Copies::default(), nodes: BTreeMap::new() };
        let site = self.sites.entry(site.into()).or_insert_with(new_site);
        let new_node = || Node { node: name.clone(), copies: Copies::default(), why_down: None };
        let node = site.nodes.entry(name.clone()).or_insert_with(new_node);
        site.copies.add(holder);
        node.copies.add(holder);
        if holder.outcome == Verdict::Down && node.why_down.is_none() {
            node.why_down.clone_from(&holder.problem);
        }
    }

    fn nodes_down(&self) -> impl Iterator<Item = (&NodeName, &String)> {
        let nodes = self.sites.values().flat_map(|site| site.nodes.values());
        nodes.filter_map(|node| Some((&node.node, node.why_down.as_ref()?)))
    }
}

impl Copies {
    fn add(&mut self, holder: &HolderProof) {
        (self.outcome, self.bytes) = (self.outcome.max(holder.outcome), self.bytes + holder.bytes);
        match holder.outcome {
            Verdict::Proved => self.proved += 1,
            Verdict::Down => self.down += 1,
            _ => self.failed += 1,
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (node, why) in self.nodes_down() {
            writeln!(f, "{node} is down: {why}")?;
        }
        let row = |Site { site, copies, nodes }: &Site| {
            let [proved, failed, down] = [copies.proved, copies.failed, copies.down].map(|n| n.to_string());
            let nodes = list(&nodes.keys().collect::<Vec<_>>());
            [site.clone(), proved, failed, down, ByteSize(copies.bytes).to_string(), nodes]
        };
        let heading = ["SITE", "PROVED", "FAILED", "DOWN", "READ", "HOLDERS"];
        writeln!(f, "{}", table(heading, self.sites.values().map(row)))?;
        write!(f, "checked {} ", count(self.versions, "version"))?;
        match self.sample {
            Some(chunks) => write!(f, "by a sample of {}", count(chunks.into(), "chunk")),
            None => write!(f, "in full"),
        }
    }
}

fn describe_problems(found: &Verification) -> Vec<String> {
    let describe = |holder: &HolderProof| {
        let ranges: Vec<_> = holder.failed_ranges.iter().map(byte_range).collect();
        let next = match holder.mending {
            true => "it is making its copy again",
            false => "it has not confirmed the damage, so verify again with --full",
        };
        let problem = holder.problem.as_deref().unwrap_or_default();
        format!("{} failed at bytes {}: {problem}; {next}", holder.node, list(&ranges))
    };
    let failed = found.holders.iter().filter(|holder| holder.outcome == Verdict::Failed).map(describe);
    let is_unavailable = found.unavailable_bytes > 0 || found.holders.is_empty();
    let lost =
        is_unavailable.then(|| format!("no holder supplied {} of it", ByteSize(found.unavailable_bytes)));
    failed.chain(lost).map(|line| format!("{} version {}: {line}", found.name, found.version)).collect()
}

fn values<K, V: Serialize, S: Serializer>(map: &BTreeMap<K, V>, out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(map.values())
}

//! `hydra status`: whether the data is safe, and what the background workers are doing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use hydra_client::config::ByteSize;
use hydra_client::{Client, Releases};
use hydra_protocol::health::{Health, HealthReport, JobInfo};
use hydra_protocol::rollout::FeatureState;
use hydra_protocol::{Extended, NodeName};
use serde::Serialize;
use tokio::time::{Instant, sleep};

use crate::connect::ConnectArgs;
use crate::output::{Output, inert, list, table};

const MAX_BUSY_ROWS: usize = 10;
/// The workers that look after the data. Each has a row of its own even when it is idle.
const DATA_WORKERS: [&str; 7] = ["repair", "rebalance", "trim", "sync", "scrub", "mend", "reclaim"];
const NAMES_PER_LINE: usize = 8;
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct StatusArgs {
    /// Show this node's view and workers [default: the nearest node's]
    #[arg(long)]
    node: Option<NodeName>,
    /// Say what every worker is doing, also the idle ones that are otherwise only named
    #[arg(long)]
    workers: bool,
    /// Fail unless the data is safe, for monitoring
    #[arg(long)]
    check: bool,
    /// Fail unless this feature is on and every node supports it, and name the nodes that hold it up
    #[arg(long, value_name = "FEATURE")]
    require_feature: Vec<String>,
}

pub async fn run(args: StatusArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let client = connect.client().await?;
    let own = settled_report(&client, args.node.as_ref()).await.context("cannot get the status")?;
    let summary = match &own.base.added.view_problem {
        Some(problem) => Summary::unknown(problem.clone(), own),
        None => Summary::gather(&client, own).await?,
    };
    output.result(&summary, summary.text(args.workers))?;
    ensure!(!args.check || summary.state == "safe", "{}", summary.reason);
    for feature in &args.require_feature {
        client.require_feature(feature).await?;
    }
    Ok(())
}

/// A node's report. One that is catching up is given a moment to finish, since that is usually all it takes.
async fn settled_report(client: &Client, node: Option<&NodeName>) -> Result<HealthReport> {
    let deadline = Instant::now() + CATCH_UP_TIMEOUT;
    loop {
        let report = client.health_report(node).await?;
        if !report.base.added.catching_up || Instant::now() >= deadline {
            return Ok(report);
        }
        sleep(CATCH_UP_TIMEOUT / 20).await;
    }
}

#[derive(Serialize)]
struct Summary {
    state: &'static str,
    reason: String,
    down: Vec<NodeName>,
    /// The report of every node that answers. The first is the one whose counts are shown.
    nodes: Vec<HealthReport>,
    features: Vec<FeatureState>,
    /// The lines between the verdict and the workers.
    #[serde(skip)]
    details: String,
}

impl Summary {
    /// A node that may lack part of the view knows neither how safe the data is nor which nodes hold it.
    fn unknown(problem: String, own: HealthReport) -> Self {
        let nodes = vec![own];
        let others = problems(&nodes).into_iter().filter(|other| *other != inert(&problem));
        let details =
            releases_line(&nodes) + &others.map(|other| format!("\n! {other}\n")).collect::<String>();
        Self {
            state: "unknown",
            reason: inert(&problem),
            down: Vec::new(),
            nodes,
            features: Vec::new(),
            details,
        }
    }

    async fn gather(client: &Client, own: HealthReport) -> Result<Self> {
        let Releases { nodes: listed, features, .. } =
            client.releases().await.context("cannot list the nodes")?;
        let (listed, health) =
            (listed.into_iter().map(|node| node.info).collect::<Vec<_>>(), own.base.base.clone());
        let others: Vec<_> = listed.iter().filter(|node| node.alive && node.name != health.node).collect();
        let answers = join_all(others.iter().map(|node| client.health_report(Some(&node.name)))).await;

        let silent = others.iter().zip(&answers).filter(|(_, answer)| answer.is_err()).map(|(node, _)| *node);
        let down: Vec<_> =
            listed.iter().filter(|node| !node.alive).chain(silent).map(|node| node.name.clone()).collect();
        let nodes: Vec<_> = std::iter::once(own).chain(answers.into_iter().flatten()).collect();
        let problems = problems(&nodes);
        let damaged = nodes.iter().map(|report| report.base.base.files_damaged).fold(0, u64::saturating_add);
        let (state, reason) = verdict(&health, damaged, problems.len());

        let mut details = format!("files     {} ({})\n", health.files, ByteSize(health.bytes));
        let view = &nodes[0].base.added;
        if let Some((extents @ 1.., short)) = view.extents.zip(view.extents_short) {
            details += &format!("extents   {extents} ({short} short of copies)\n");
        }
        if let Some((versions @ 1.., bytes)) = view.trash_files.zip(view.trash_bytes) {
            details += &format!("trash     {versions} ({})\n", ByteSize(bytes));
        }
        details += &format!("nodes     {} of {} answer", nodes.len(), listed.len().max(nodes.len()));
        details.extend((!down.is_empty()).then(|| format!("; not {}", list(&down))));
        let free = listed.iter().filter(|node| node.alive).map(|node| node.free).fold(0, u64::saturating_add);
        details +=
            &format!("\nfree      {} in total on the live nodes\n{}", ByteSize(free), releases_line(&nodes));
        details += &feature_lines(&features);
        details.extend(problems.iter().map(|problem| format!("\n! {problem}\n")));
        Ok(Self { state, reason, down, nodes, features, details })
    }

    fn text(&self, shows_every_worker: bool) -> String {
        let healths: Vec<_> = self.nodes.iter().map(|report| &report.base.base).collect();
        format!(
            "{}: {}\n\n{}\n{}",
            self.state.to_uppercase(),
            self.reason,
            self.details,
            workers(&healths, shows_every_worker)
        )
    }
}

/// What needs an admin. A node that is only catching up does not.
fn problems(reports: &[HealthReport]) -> BTreeSet<String> {
    let of_node = |report: &HealthReport| {
        let Extended { base: health, added: view } = &report.base;
        let is_passing = |problem: &&String| view.catching_up && view.view_problem.as_ref() == Some(problem);
        health
            .problems
            .iter()
            .filter(|problem| !is_passing(problem))
            .map(|problem| inert(problem))
            .collect::<Vec<_>>()
    };
    reports.iter().flat_map(of_node).collect()
}

/// One line for all the features that are on everywhere, and one for each of the others.
fn feature_lines(features: &[FeatureState]) -> String {
    let (settled, others): (Vec<_>, Vec<_>) =
        features.iter().partition(|feature| feature.on && feature.lacking.is_empty());
    let names: Vec<_> = settled.iter().map(|feature| inert(&feature.name)).collect();
    let all_on = (!names.is_empty()).then(|| format!("features  on: {}\n", list(&names)));
    all_on
        .into_iter()
        .chain(others.iter().map(|feature| format!("feature   {}\n", inert(&feature.to_string()))))
        .collect()
}

/// One line for each release, which names its nodes unless all of them run it.
fn releases_line(reports: &[HealthReport]) -> String {
    let mut by_release: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for report in reports {
        by_release
            .entry(report.added.release.as_deref().unwrap_or_default())
            .or_default()
            .push(&report.base.base.node);
    }
    let line = |(release, nodes): (&&str, &Vec<_>)| match by_release.len() {
        1 => format!("release   {}\n", inert(release)),
        _ => format!("release   {} on {}\n", inert(release), list(nodes)),
    };
    by_release.iter().map(line).collect()
}

fn verdict(health: &Health, damaged: u64, problems: usize) -> (&'static str, String) {
    let of_all = |count: u64, what: &str| format!("{count} of {} files have {what}", health.files);
    match health {
        Health { files_unavailable: count @ 1.., .. } => ("unavailable", of_all(*count, "no live copy")),
        Health { files_at_risk: count @ 1.., .. } => {
            ("at risk", of_all(*count, "fewer live copies than the minimum"))
        }
        Health { files_short: count @ 1.., .. } => {
            ("degraded", of_all(*count, "fewer live copies than they should"))
        }
        _ if damaged > 0 => ("degraded", format!("{damaged} copies are damaged and not yet mended")),
        _ if problems > 0 => ("degraded", "every file has its copies, but a node needs an admin".into()),
        _ => ("safe", "every file has all of its copies on live nodes".into()),
    }
}

/// Lists every worker of the first node, and the busy ones of the others. So that it fits one screen, most idle workers
/// are only named unless `shows_every_worker` is set.
fn workers(all: &[&Health], shows_every_worker: bool) -> String {
    let has_a_row =
        |job: &&JobInfo| shows_every_worker || job.busy || DATA_WORKERS.contains(&job.name.as_str());
    let row = |health: &Health, job: &JobInfo| [health.node.to_string(), inert(&job.name), inert(&job.doing)];
    let (own, idle): (Vec<_>, Vec<_>) = all[0].jobs.iter().partition(has_a_row);
    let mut busy_elsewhere = all[1..]
        .iter()
        .flat_map(|health| health.jobs.iter().filter(|job| job.busy).map(|job| row(health, job)));

    let rows = own.into_iter().map(|job| row(all[0], job)).chain(busy_elsewhere.by_ref().take(MAX_BUSY_ROWS));
    let mut text = format!("Background work on {}, and on any other node that is busy:\n", all[0].node);
    text += &table(["NODE", "JOB", "DOING"], rows.collect::<Vec<_>>());
    if let hidden @ 1.. = busy_elsewhere.count() {
        text += &format!("\nand {hidden} more; see --node or --json");
    }
    if !idle.is_empty() {
        let names: Vec<_> = idle.iter().map(|job| inert(&job.name)).collect();
        let lines: Vec<_> = names.chunks(NAMES_PER_LINE).map(|line| line.join(", ")).collect();
        text += &format!(
            "\n\nThese workers are waiting for their next turn; see --workers:\n  {}",
            lines.join(",\n  ")
        );
    }
    text
}

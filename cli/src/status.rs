//! `hydra status`: whether the data is safe, and what the background jobs are doing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use hydra_client::config::ByteSize;
use hydra_client::{Client, Releases};
use hydra_protocol::health::{Health, HealthReport};
use hydra_protocol::rollout::FeatureState;
use hydra_protocol::{Extended, NodeName};
use serde::Serialize;
use tokio::time::{Instant, sleep};

use crate::connect::ConnectArgs;
use crate::output::{Output, inert, list, table};

const MAX_BUSY_ROWS: usize = 10;
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct StatusArgs {
    /// Show this node's view and jobs [default: the nearest node's]
    #[arg(long)]
    node: Option<NodeName>,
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
    output.result(&summary, summary.text())?;
    ensure!(!args.check || summary.state == "safe", "{}", summary.reason);
    for feature in &args.require_feature {
        client.require_feature(feature).await?;
    }
    Ok(())
}

/// A node's report. One that is catching up is given a moment to finish, since that is usually all it takes.
async fn settled_report(client: &Client, node: Option<&NodeName>) -> Result<HealthReport> {
    let deadline = Instant::now() + CATCH_UP_PATIENCE;
    loop {
        let report = client.health_report(node).await?;
        if !report.base.added.catching_up || Instant::now() >= deadline {
            return Ok(report);
        }
        sleep(CATCH_UP_PATIENCE / 20).await;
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
    /// The lines between the verdict and the jobs.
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
        details += &format!("nodes     {} of {} answer", nodes.len(), listed.len().max(nodes.len()));
        details.extend((!down.is_empty()).then(|| format!("; not {}", list(&down))));
        let free = listed.iter().filter(|node| node.alive).map(|node| node.free).fold(0, u64::saturating_add);
        details += &format!("\nfree      {}\n{}", ByteSize(free), releases_line(&nodes));
        details.extend(features.iter().map(|feature| format!("feature   {}\n", inert(&feature.to_string()))));
        details.extend(problems.iter().map(|problem| format!("\n! {problem}\n")));
        Ok(Self { state, reason, down, nodes, features, details })
    }

    fn text(&self) -> String {
        let healths: Vec<_> = self.nodes.iter().map(|report| &report.base.base).collect();
        format!("{}: {}\n\n{}\n{}", self.state.to_uppercase(), self.reason, self.details, jobs(&healths))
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

/// Every job of the first node, and the busy ones of the others.
fn jobs(all: &[&Health]) -> String {
    let rows = all.iter().enumerate().flat_map(|(place, health)| {
        let shown = health.jobs.iter().filter(move |job| place == 0 || job.busy);
        shown.map(|job| [health.node.to_string(), inert(&job.name), inert(&job.doing)])
    });
    let mut rows: Vec<_> = rows.collect();
    let hidden = rows.split_off(rows.len().min(all[0].jobs.len() + MAX_BUSY_ROWS)).len();
    let more = if hidden > 0 { format!("\nand {hidden} more; see --node or --json") } else { String::new() };
    table(["NODE", "JOB", "DOING"], rows) + &more
}

//! `hydra status`: whether the data is safe, and what the background jobs are doing.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use hydra_client::config::ByteSize;
use hydra_protocol::NodeName;
use hydra_protocol::health::Health;
use serde_json::json;

use crate::connect::ConnectArgs;
use crate::output::{Output, inert, list, table};

const MAX_BUSY_ROWS: usize = 10;

#[derive(clap::Args)]
pub struct StatusArgs {
    /// Show this node's view and jobs [default: the nearest node's]
    #[arg(long)]
    node: Option<NodeName>,
    /// Fail unless the data is safe, for monitoring
    #[arg(long)]
    check: bool,
}

pub async fn run(args: StatusArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let client = connect.client().await?;
    let own = client.health(args.node.as_ref()).await.context("cannot get the status")?;
    let nodes = client.nodes().await.context("cannot list the nodes")?;
    let others: Vec<_> = nodes.iter().filter(|node| node.alive && node.name != own.node).collect();
    let answers = join_all(others.iter().map(|node| client.health(Some(&node.name)))).await;

    let mut down: Vec<_> = nodes.iter().filter(|node| !node.alive).map(|node| &node.name).collect();
    down.extend(
        others.iter().zip(&answers).filter(|(_, answer)| answer.is_err()).map(|(node, _)| &node.name),
    );
    let all: Vec<Health> = std::iter::once(own.clone()).chain(answers.into_iter().flatten()).collect();
    let problems: BTreeSet<_> =
        all.iter().flat_map(|health| &health.problems).map(|text| inert(text)).collect();
    let damaged: u64 = all.iter().map(|health| health.files_damaged).fold(0, u64::saturating_add);
    let (state, why) = verdict(&own, damaged, problems.len());

    let mut text = format!("{}: {why}\n\n", state.to_uppercase());
    text += &format!("files  {} ({})\n", own.files, ByteSize(own.bytes));
    text += &format!("nodes  {} of {} answer", all.len(), nodes.len().max(all.len()));
    text.extend((!down.is_empty()).then(|| format!("; not {}", list(&down))));
    let free = nodes.iter().filter(|node| node.alive).map(|node| node.free).fold(0, u64::saturating_add);
    text += &format!("\nfree   {}\n", ByteSize(free));
    text.extend(problems.iter().map(|problem| format!("\n! {problem}\n")));
    text += &format!("\n{}", jobs(&all));
    output.result(&json!({"state": state, "reason": why, "down": down, "nodes": all}), text)?;
    ensure!(!args.check || state == "safe", "{why}");
    Ok(())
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
fn jobs(all: &[Health]) -> String {
    let rows = all.iter().enumerate().flat_map(|(place, health)| {
        let shown = health.jobs.iter().filter(move |job| place == 0 || job.busy);
        shown.map(|job| [health.node.to_string(), inert(&job.name), inert(&job.doing)])
    });
    let mut rows: Vec<_> = rows.collect();
    let hidden = rows.split_off(rows.len().min(all[0].jobs.len() + MAX_BUSY_ROWS)).len();
    let more = if hidden > 0 { format!("\nand {hidden} more; see --node or --json") } else { String::new() };
    table(["NODE", "JOB", "DOING"], rows) + &more
}

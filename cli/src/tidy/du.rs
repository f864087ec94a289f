//! `hydra du`.

use std::collections::BTreeMap;
use std::pin::pin;

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use hydra_client::Client;
use hydra_client::config::ByteSize;
use hydra_protocol::usage::{NameUsage, Usage};
use hydra_protocol::{FileName, Namespace};
use serde::Serialize;

use crate::connect::ConnectArgs;
use crate::output::{Output, table};

#[derive(clap::Args)]
#[command(after_help = "\
SIZE counts every version once, however many copies it has, as a quota does. The trash does not count towards a quota.")]
pub struct DuArgs {
    /// A name or a prefix
    #[arg(default_value = "/")]
    prefix: Namespace,
    /// How many levels below it get a line of their own
    #[arg(short, long, default_value_t = 1, value_name = "N", alias = "max-depth")]
    depth: usize,
    /// Give only the total, like --depth 0
    #[arg(short, long, conflicts_with = "depth")]
    summarize: bool,
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    total: Row,
    entries: Vec<Row>,
    /// Every quota that limits the prefix, or a part of it.
    quotas: Vec<QuotaUse>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    #[serde(flatten)]
    usage: Usage,
    /// The limit on exactly this prefix.
    quota: Option<u64>,
}

#[derive(Serialize)]
struct QuotaUse {
    namespace: Namespace,
    bytes: u64,
    used: u64,
}

pub async fn run(
    DuArgs { prefix, depth, summarize }: DuArgs,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let client = connect.client().await?;
    let report = Report::gather(&client, &prefix, if summarize { 0 } else { depth }).await;
    let report = report.with_context(|| format!("cannot add up {prefix}"))?;
    output.result(&report, report.text())
}

impl Report {
    async fn gather(client: &Client, prefix: &Namespace, depth: usize) -> Result<Self> {
        let mut quotas = quotas_of(client, prefix);
        // A quota above the prefix also counts the names beside it.
        let namespaces = quotas.iter().map(|quota| &quota.namespace).chain([prefix]);
        let widest = namespaces.min_by_key(|namespace| namespace.as_str().len()).unwrap_or(prefix).clone();
        let (mut total, mut entries) = (Usage::default(), BTreeMap::<String, Usage>::new());
        let mut stored = pin!(client.usage(widest));
        while let Some(NameUsage { name, usage, .. }) = stored.try_next().await? {
            for quota in quotas.iter_mut().filter(|quota| quota.namespace.contains(&name)) {
                quota.used = quota.used.saturating_add(usage.bytes);
            }
            if prefix.contains(&name) {
                total += usage;
                levels_of(&name, prefix)
                    .take(depth)
                    .for_each(|level| *entries.entry(level.into()).or_default() += usage);
            }
        }
        let limit = |name: &str| {
            quotas.iter().find(|quota| quota.namespace.as_str() == name).map(|quota| quota.bytes)
        };
        // A misspelt prefix must not look like one that takes no space.
        if let Ok(name) = prefix.as_str().parse()
            && total == Usage::default()
            && limit(prefix.as_str()).is_none()
            && let Err(missing) = client.check_published(&name).await
        {
            return Err(client.explain_missing(&name, missing, "try again").await.into());
        }
        let row = |(name, usage): (String, Usage)| Row { quota: limit(&name), name, usage };
        Ok(Self {
            total: row((prefix.to_string(), total)),
            entries: entries.into_iter().map(row).collect(),
            quotas,
        })
    }

    fn text(&self) -> String {
        let rows = self.entries.iter().chain([&self.total]).map(|Row { name, usage, quota }| {
            let [size, current, trash] = [usage.bytes, usage.current_bytes, usage.trash_bytes]
                .map(|bytes| ByteSize(bytes).to_string());
            let quota = quota.map_or("-".into(), |quota| ByteSize(quota).to_string());
            [size, quota, current, trash, usage.names.to_string(), usage.versions.to_string(), name.clone()]
        });
        let mut text = table(["SIZE", "QUOTA", "CURRENT", "TRASH", "NAMES", "VERSIONS", "NAME"], rows);
        for QuotaUse { namespace, bytes, used } in &self.quotas {
            let [limit, left, used] = [*bytes, bytes.saturating_sub(*used), *used].map(ByteSize);
            text += &format!("\nthe quota of {namespace} is {limit}: {used} used, {left} left");
        }
        text
    }
}

fn quotas_of(client: &Client, prefix: &Namespace) -> Vec<QuotaUse> {
    let is_within = |inner: &Namespace, outer: &Namespace| inner.to_name().starts_with(&outer.to_name());
    let trust = client.trust();
    let quotas = trust.policy().quotas.iter();
    quotas
        .filter(|quota| is_within(prefix, &quota.namespace) || is_within(&quota.namespace, prefix))
        .map(|quota| QuotaUse { namespace: quota.namespace.clone(), bytes: quota.bytes, used: 0 })
        .collect()
}

/// Each prefix of `name` that is longer than `prefix`, and then the name itself.
fn levels_of<'a>(name: &'a FileName, prefix: &Namespace) -> impl Iterator<Item = &'a str> {
    let (name, skipped) = (name.as_str(), prefix.as_str().len());
    let ends = name.match_indices('/').map(|(end, _)| end).chain([name.len()]);
    ends.filter(move |end| *end > skipped).map(|end| &name[..end])
}

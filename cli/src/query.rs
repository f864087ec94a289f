//! `hydra query`.

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use hydra_client::config::ByteSize;
use hydra_client::{Client, FileDetails, Releases};
use hydra_protocol::extent::Spread;
use hydra_protocol::group::Standing;
use hydra_protocol::rollout::NodeDetails;
use hydra_protocol::{FileName, Names, Namespace, NodeName};

use crate::connect::ConnectArgs;
use crate::output::{Output, count, inert, list, table};

#[derive(clap::Args)]
pub struct QueryArgs {
    #[command(subcommand)]
    command: QueryCommand,
    /// The node to ask [default: the nearest]
    #[arg(long, global = true, value_name = "NODE")]
    node: Option<NodeName>,
}

#[derive(clap::Subcommand)]
enum QueryCommand {
    /// List every file
    Files,
    /// List the nodes, with their liveness, free space and release
    Nodes,
    /// List the files under a prefix
    Prefix {
        /// Whole parts of a name, such as /lab/run7
        prefix: Namespace,
    },
    /// Show one file: its digest, holders and versions
    File {
        /// The file's name
        name: FileName,
        /// The version to show [default: the current one]
        #[arg(long, value_name = "V")]
        version: Option<u64>,
    },
}

pub async fn run(
    QueryArgs { command, node }: QueryArgs,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let client = connect.client().await?;
    node.into_iter().for_each(|node| client.set_answerer(node));
    match command {
        QueryCommand::Files => files(&client, None, output).await,
        QueryCommand::Prefix { prefix } => files(&client, Some(prefix), output).await,
        QueryCommand::Nodes => {
            let Releases { nodes, features, .. } =
                client.releases().await.context("cannot list the nodes")?;
            let heading = ["NODE", "STATE", "FILES", "HOLDS", "FREE", "FACE", "RELEASE"];
            output.result(&nodes, table(heading, nodes.iter().map(node_row)))?;
            let unsettled = features.iter().filter(|feature| !feature.on || !feature.lacking.is_empty());
            unsettled
                .filter(|_| !output.json)
                .for_each(|feature| eprintln!("The feature {}.", inert(&feature.to_string())));
            Ok(())
        }
        QueryCommand::File { name, version } => {
            let details =
                published(&client, &name, version).await.with_context(|| format!("cannot show {name}"))?;
            output.result(&details, describe(&details, client.trust().names()))
        }
    }
}

/// Like [`Client::file`], for a name that the user typed. If that is a prefix or a path inside a directory, it says so.
pub async fn published(client: &Client, name: &FileName, version: Option<u64>) -> Result<FileDetails> {
    match client.file(name, version).await {
        Err(failure) => Err(client.explain_missing(name, failure, "\"hydra ls\" lists those").await.into()),
        Ok(details) => Ok(details),
    }
}

async fn files(client: &Client, prefix: Option<Namespace>, output: Output) -> Result<()> {
    let (mut files, mut rows) =
        (std::pin::pin!(client.files(prefix)), output.rows(Some("      SIZE  COPIES  NAME")));
    while let Some(file) = files.try_next().await.context("cannot list the files")? {
        let (size, holders, slash) =
            (ByteSize(file.size), file.holders.len(), if file.directory { "/" } else { "" });
        let subject =
            file.subject.as_deref().map_or(String::new(), |subject| format!("  {}", inert(subject)));
        rows.add(
            &file,
            format_args!("{size:>10}  {holders:>4}/{}  {}{slash}{subject}", file.copies, file.name),
        )?;
    }
    rows.finish(Some("no files"))
}

fn node_row(NodeDetails { info: node, support, .. }: &NodeDetails) -> [String; 7] {
    let state = match (node.alive, node.state) {
        (false, _) => "dead",
        (true, Standing::Active) => "alive",
        (true, Standing::Leaving) => "leaving",
        (true, Standing::Left) => "left",
    };
    let face = node.face.as_ref().map_or("-".into(), ToString::to_string);
    [
        node.name.to_string(),
        state.into(),
        node.files.to_string(),
        ByteSize(node.bytes).to_string(),
        ByteSize(node.free).to_string(),
        face,
        inert(support.release.as_deref().unwrap_or("-")),
    ]
}

fn describe(details: &FileDetails, names: &Names) -> String {
    let file = &details.file;
    let mut lines = vec![
        ("name", file.name.to_string()),
        ("version", format!("{} ({})", file.version, details.created)),
        ("size", format!("{} ({} bytes)", ByteSize(file.size), file.size)),
        match file.encrypted {
            true => ("encrypted", format!("yes, with the fingerprint {}", file.sha256)),
            false => ("sha256", file.sha256.to_string()),
        },
        ("publisher", names.label(&file.publisher)),
        ("holders", format!("{} ({} of {} copies)", list(&file.holders), file.holders.len(), file.copies)),
    ];
    lines.extend((!details.silent_holders.is_empty()).then(|| ("silent", list(&details.silent_holders))));
    lines.extend(details.spread.iter().flat_map(|spread| describe_spread(spread, file.copies)));
    lines.extend(details.media_type.as_deref().map(|text| ("type", inert(text))));
    lines.extend(details.subject.as_deref().map(|text| ("subject", inert(text))));
    lines.extend(details.parent.as_ref().map(|parent| ("parent", parent.to_string())));
    lines.extend(details.versions.iter().filter(|other| other.version != file.version).map(|other| {
        let flag = if other.conflict { ", in conflict: inserted at the same time as another" } else { "" };
        ("also", format!("version {} ({}{flag})", other.version, ByteSize(other.size)))
    }));
    lines.iter().map(|(label, value)| format!("{label:10} {value}")).collect::<Vec<_>>().join("\n")
}

fn describe_spread(spread: &Spread, copies: u8) -> Vec<(&'static str, String)> {
    let safety = match spread.extents_short {
        0 => format!("each with {copies} copies"),
        short => format!("{short} of them short of copies"),
    };
    let summary = format!(
        "{}, {safety}; the holders above are those of the weakest part",
        count(spread.extents, "extent")
    );
    let mut lines = vec![("spread", summary)];
    let unavailable = ByteSize(spread.bytes_unavailable);
    lines.extend((unavailable.0 > 0).then(|| ("missing", format!("{unavailable} has no live copy"))));
    lines.extend(spread.nodes.iter().map(|node| {
        let state = if node.alive { "" } else { ", not answering" };
        ("on", format!("{}: {}, {}{state}", node.name, count(node.extents, "extent"), ByteSize(node.bytes)))
    }));
    lines
}

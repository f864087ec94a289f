//! `hydra delete`.

use anyhow::{Context, Result};
use hydra_protocol::FileName;

use crate::connect::ConnectArgs;
use crate::output::Output;

#[derive(clap::Args)]
pub struct DeleteArgs {
    /// The published name
    name: FileName,
    /// Delete only this version, as "hydra log" lists them
    #[arg(long, value_name = "V")]
    version: Option<u64>,
}

pub async fn run(
    DeleteArgs { name, version }: DeleteArgs,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    let deleted = async {
        let client = connect.client().await?;
        anyhow::Ok(match version {
            Some(version) => client.delete_version(&name, version).await?,
            None => client.delete(&name).await?,
        })
    };
    let deleted = deleted.await.with_context(|| format!("cannot delete {name}"))?;
    match (version, deleted.versions.len()) {
        (Some(version), _) => output.result(&deleted, format_args!("deleted version {version} of {name}")),
        (_, 1) => output.result(&deleted, format_args!("deleted {name}")),
        (_, count) => output.result(&deleted, format_args!("deleted {name}, {count} versions")),
    }
}

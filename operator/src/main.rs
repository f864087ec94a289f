//! The `hydra-operator` command.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use clap::{Parser, Subcommand};
use hydra_operator::validate::Images;
use hydra_operator::{controller, render, resource};
use tracing_subscriber::EnvFilter;

/// Runs Hydra federations on Kubernetes.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Reconcile HydraFederation resources until stopped.
    Run(controller::Options),
    /// Print the CustomResourceDefinition.
    Crd,
    /// Print the objects that a manifest would make, without Secrets.
    Render {
        /// A YAML file that holds one or more HydraFederation resources.
        file: PathBuf,
        #[command(flatten)]
        images: Images,
    },
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let text = match Arguments::parse().command {
        Command::Run(options) => {
            let filter =
                EnvFilter::try_from_default_env().unwrap_or_else(|_| "warn,hydra_operator=info".into());
            tracing_subscriber::fmt()
                .json()
                .flatten_event(true)
                .with_span_list(false)
                .with_env_filter(filter)
                .with_writer(std::io::stderr)
                .init();
            return controller::run(options).await;
        }
        Command::Crd => serde_yaml::to_string(&resource::definition())?,
        Command::Render { file, images } => std::fs::read(&file)
            .map_err(anyhow::Error::from)
            .and_then(|manifest| render::render(manifest, &images))
            .with_context(|| format!("cannot render {}", file.display()))?,
    };
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}

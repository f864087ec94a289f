//! Logs on standard error, plain or as JSON.

use std::io::IsTerminal;

use serde::{Deserialize, Serialize};
use tracing_subscriber::EnvFilter;

/// The `log` section of a server's configuration.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct LogConfig {
    /// How lines are written.
    pub format: Format,
    /// The least severe level that is written. `HYDRA_LOG` overrides it, and takes per-module filters.
    pub level: Level,
}

/// How log lines are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// For people.
    #[default]
    Plain,
    /// One JSON object a line.
    Json,
}

/// How severe a log line is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    /// Something is lost or broken.
    Error,
    /// Something is wrong and is being worked around.
    Warn,
    /// What an admin wants to see.
    #[default]
    Info,
    /// Each refusal and retry.
    Debug,
    /// Everything.
    Trace,
}

impl LogConfig {
    /// Starts logging for this process, unless it has been started.
    pub fn init(&self) {
        let level = format!("{:?},sled=warn", self.level).to_lowercase();
        let filter = EnvFilter::try_from_env("HYDRA_LOG").unwrap_or_else(|_| EnvFilter::new(level));
        let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
        let _already_started = match self.format {
            Format::Plain => logs.with_ansi(std::io::stderr().is_terminal()).with_target(false).try_init(),
            Format::Json => logs.json().flatten_event(true).try_init(),
        };
    }
}

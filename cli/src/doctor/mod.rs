//! `hydra doctor`: finding why a client or a node cannot work.
//!
//! The checks start on this machine and work outwards. They stop at a failure that would make later results
//! misleading.

mod client;
mod node;

use std::fmt::Display;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::connect::ConnectArgs;
use crate::output::{Output, inert};

#[derive(clap::Args)]
pub struct DoctorArgs {
    /// Examine the node that this node.yaml configures, in place of the client; run it on the node's machine
    #[arg(long, value_name = "FILE", value_hint = clap::ValueHint::FilePath)]
    node: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Outcome {
    Ok,
    /// Things work, but slower or not for long.
    Warning,
    Failed,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    outcome: Outcome,
    detail: String,
    advice: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn ok(&mut self, check: &'static str, detail: impl Display) {
        self.0.push(Finding { check, outcome: Outcome::Ok, detail: detail.to_string(), advice: None });
    }

    fn warn(&mut self, check: &'static str, detail: impl Display, advice: impl Display) {
        let (detail, advice) = (detail.to_string(), Some(advice.to_string()));
        self.0.push(Finding { check, outcome: Outcome::Warning, detail, advice });
    }

    fn fail(&mut self, check: &'static str, detail: impl Display, advice: impl Display) {
        let (detail, advice) = (detail.to_string(), Some(advice.to_string()));
        self.0.push(Finding { check, outcome: Outcome::Failed, detail, advice });
    }

    /// Returns the value in `result`. If that is an error, records a failed check and returns `None`.
    fn require<T>(
        &mut self,
        check: &'static str,
        result: Result<T, impl Display>,
        advice: impl Display,
    ) -> Option<T> {
        result.map_err(|cause| self.fail(check, format_args!("{cause:#}"), advice)).ok()
    }
}

pub async fn run(DoctorArgs { node }: DoctorArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let mut findings = Findings::default();
    match node {
        Some(config) => node::examine(&mut findings, &config).await,
        None => client::examine(&mut findings, connect).await,
    };
    let line = |Finding { check, outcome, detail, advice }: &Finding| {
        let mark = match outcome {
            Outcome::Ok => "ok",
            Outcome::Warning => "warning",
            Outcome::Failed => "FAILED",
        };
        let advice = advice.as_ref().map(|advice| format!("\n{:22}To do: {advice}", "")).unwrap_or_default();
        format!("{mark:9}{check:13}{}{advice}", inert(detail))
    };
    output.result(&findings.0, findings.0.iter().map(line).collect::<Vec<_>>().join("\n"))?;
    let failed = findings.0.iter().filter(|finding| finding.outcome == Outcome::Failed).count();
    ensure!(failed == 0, "{failed} of the checks failed");
    Ok(())
}

//! Running a command on many names: counting, reporting failures as they happen, and the result at the end.

use std::cell::RefCell;
use std::fmt::Display;
use std::pin::pin;

use anyhow::{Result, ensure};
use futures_util::{Stream, TryStreamExt};
use hydra_client::{Attempt, Error};
use serde::Serialize;
use serde_json::{Value, json};

use crate::output::{Output, count, print};
use crate::progress::Counter;

/// What has been done so far. It can be read after the work has been interrupted.
pub struct Tally {
    /// The verb for an error, such as "delete".
    verb: &'static str,
    output: Output,
    dry_run: bool,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    done: u64,
    failed: u64,
    /// These two are kept only for `--json`.
    results: Vec<Value>,
    failures: Vec<Value>,
}

impl Tally {
    pub fn new(verb: &'static str, output: Output, dry_run: bool) -> Self {
        Self { verb, output, dry_run, state: RefCell::default() }
    }

    pub fn done(&self) -> u64 {
        self.state.borrow().done
    }

    pub fn failed(&self) -> u64 {
        self.state.borrow().failed
    }

    /// Reads `attempts` to the end, unless the federation is lost. `describe` is called for each success, and a dry run
    /// prints its text. `total` is the number of names, if that is known.
    pub async fn run<T: Serialize>(
        &self,
        attempts: impl Stream<Item = Result<Attempt<T>, Error>>,
        total: Option<u64>,
        mut describe: impl FnMut(&T) -> String,
    ) -> Result<()> {
        let (mut attempts, counter) = (pin!(attempts), Counter::new(total, !self.dry_run));
        while let Some(Attempt { name, outcome, .. }) = attempts.try_next().await? {
            counter.advance();
            match outcome {
                Ok(result) => self.add(&result, &describe(&result))?,
                Err(lost) if lost.is_offline() || matches!(lost, Error::FeatureOff(_)) => {
                    return Err(lost.into());
                }
                Err(cause) => counter.suspend(|| self.add_failure(&name, &cause)),
            }
        }
        Ok(())
    }

    pub fn add(&self, result: &impl Serialize, text: &str) -> Result<()> {
        let mut state = self.state.borrow_mut();
        state.done += 1;
        if self.output.json {
            state.results.push(serde_json::to_value(result)?);
        } else if self.dry_run {
            print(text)?;
        }
        Ok(())
    }

    pub fn add_failure(&self, name: &impl Display, cause: &impl Display) {
        eprintln!("error: cannot {} {name}: {cause}", self.verb);
        let mut state = self.state.borrow_mut();
        state.failed += 1;
        state
            .failures
            .extend(self.output.json.then(|| json!({"name": name.to_string(), "error": cause.to_string()})));
    }

    /// Prints the result, with `fields` in its JSON, and fails if any name did.
    pub fn finish(self, mut fields: Value, text: impl Display) -> Result<()> {
        let State { done, failed, results, failures } = self.state.into_inner();
        (fields["dry_run"], fields["names"], fields["failed"]) =
            (self.dry_run.into(), results.into(), failures.into());
        self.output.result(&fields, text)?;
        ensure!(failed == 0, "cannot {} {failed} of {}", self.verb, count(done + failed, "name"));
        Ok(())
    }
}

/// The JSON of one name's result, with the field that says whether it really happened.
pub fn with_dry_run(result: &impl Serialize, dry_run: bool) -> Result<Value> {
    let mut value = serde_json::to_value(result)?;
    value["dry_run"] = dry_run.into();
    Ok(value)
}

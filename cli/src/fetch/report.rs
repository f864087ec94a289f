//! What `hydra fetch` prints.

use std::time::Duration;

use anyhow::Result;
use hydra_client::config::ByteSize;
use hydra_client::{FetchPlan, Fetched, PlannedChange, Unfinished};
use serde_json::Value;

use crate::output::{inert, speed};

/// The result for one name, as JSON and as text.
pub(super) struct Report {
    pub json: Value,
    pub text: String,
}

impl Report {
    pub fn of_fetch(fetched: &Fetched, took: Duration) -> Result<Self> {
        let resumed = match fetched.file.size.saturating_sub(fetched.received_bytes) {
            0 => String::new(),
            kept => format!(" ({} was already here)", ByteSize(kept)),
        };
        let text =
            format!("fetched {} in {}{resumed}", describe(fetched), speed(fetched.received_bytes, took));
        Ok(Self { json: to_json(fetched)?, text })
    }

    pub fn of_plan(FetchPlan { fetched, changes, .. }: &FetchPlan) -> Result<Self> {
        let mut json = to_json(fetched)?;
        json["dry_run"] = true.into();
        json["changes"] = serde_json::to_value(changes)?;
        let mut text: String = changes.iter().map(|change| describe_change(change) + "\n").collect();
        let same = if changes.is_empty() { ", all of which is already here" } else { "" };
        text += &format!("dry run of {}{same}; nothing was changed", describe(fetched));
        Ok(Self { json, text })
    }
}

fn to_json(fetched: &Fetched) -> Result<Value> {
    let mut json = serde_json::to_value(fetched)?;
    if let Some(path) = &fetched.path {
        json["path"] = path.to_string_lossy().into();
    }
    Ok(json)
}

fn describe(Fetched { file, inside, path, .. }: &Fetched) -> String {
    let inside = inside.as_ref().map_or(String::new(), |inside| format!("/{inside}"));
    let path = path.as_ref().map_or("standard output".into(), |path| inert(&path.to_string_lossy()));
    format!("{}{inside} to {path}: {}", file.name, ByteSize(file.size))
}

/// One line of a dry run.
pub fn describe_change(PlannedChange { action, path, .. }: &PlannedChange) -> String {
    format!("would {action:8} {}", inert(&path.to_string_lossy()))
}

pub fn describe_unfinished(Unfinished { path, bytes, .. }: &Unfinished) -> String {
    format!("{} of an unfinished fetch is kept in {}", ByteSize(*bytes), inert(&path.to_string_lossy()))
}

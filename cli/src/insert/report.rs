//! The text of an insert's result, and its warnings.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use hydra_client::config::ByteSize;
use hydra_client::{InsertPlan, Inserted, Links, Omissions};
use hydra_protocol::FileName;

use crate::output::{count, list, speed};

/// Wipes the progress bar off its line. The bar draws itself again below what is printed next.
pub(super) fn clear_bar() {
    if io::stderr().is_terminal() {
        let _or_nobody_is_reading = write!(io::stderr(), "\r\x1b[K");
    }
}

pub(super) fn to_standard_error(text: impl Display) {
    clear_bar();
    let _or_nobody_is_reading = writeln!(io::stderr(), "{text}");
}

pub(super) fn warn(text: impl Display) {
    to_standard_error(format_args!("warning: {text}"));
}

/// Where the bytes of an interrupted insert are.
pub(super) fn kept(bytes: ByteSize) -> String {
    format!("the nodes keep the {bytes} that they have received, usually for an hour")
}

/// Prints the warnings about an insert, and returns its result. `took` is `None` for one of several.
pub(super) fn inserted(inserted: &Inserted, took: Option<Duration>) -> String {
    let Inserted { file, sent_bytes: sent, saved_bytes: saved, .. } = inserted;
    let (name, size, holders) = (&file.name, ByteSize(file.size), holders_of(inserted));
    warn_of_links(name, &inserted.omissions);
    let mut text = match inserted.unchanged {
        true => format!("{name} already holds these {size}, on {holders}"),
        false => {
            let saving = match saved {
                0 => String::new(),
                _ => format!(
                    "; {} saved, {:.1}%",
                    ByteSize(*saved),
                    *saved as f64 * 100.0 / (sent + saved) as f64
                ),
            };
            let speed = took.map_or(String::new(), |took| format!(" in {}", speed(size.0, took)));
            format!("inserted {name}: {size}{speed} ({} sent{saving}), synced on {holders}", ByteSize(*sent))
        }
    };
    text += &excluded(&inserted.omissions);
    text += &report_pruning(inserted);
    text.extend(
        inserted
            .capability
            .iter()
            .map(|capability| format!("\nwhoever has this capability can read it:\n{capability}")),
    );
    text
}

/// The nodes that have a new version, in words that follow "on".
pub fn holders_of(inserted: &Inserted) -> String {
    let holders = &inserted.file.holders;
    match inserted.is_spread {
        true => format!("at least {} for each of its extents", count(holders.len() as u64, "node")),
        false => list(holders),
    }
}

/// Says on standard error why old versions were not deleted, and returns a line about those that were.
pub fn report_pruning(inserted: &Inserted) -> String {
    if inserted.emptied {
        let (name, version) = (&inserted.file.name, inserted.file.version);
        warn(format_args!(
            "the new version of {name} is empty, so no old version was deleted; if the program that wrote it failed, \
             go back with \"hydra delete {name} --version {version}\""
        ));
    }
    inserted
        .not_pruned
        .iter()
        .for_each(|cause| warn(format_args!("an old version was not deleted: {cause}")));
    match &inserted.pruned[..] {
        [] => String::new(),
        pruned => format!("\ndeleted the versions beyond those that are kept: {}", list(pruned)),
    }
}

pub(super) fn warn_of_plan(plan: &InsertPlan) {
    warn_of_links(&plan.name, &plan.omissions);
    if plan.emptied {
        warn(format_args!(
            "the new version of {} would be empty, so no old version would be deleted",
            plan.name
        ));
    }
}

pub(super) fn plan(plan: &InsertPlan) -> String {
    let size = plan.size.map_or("a stream".into(), |size| ByteSize(size).to_string());
    let (name, files) =
        (&plan.name, if plan.files == 1 { String::new() } else { format!(" in {} files", plan.files) });
    let mut text = match plan.replaces {
        _ if plan.unchanged => format!("{name} already holds these {size}"),
        None => format!("would insert {name}: {size}{files}"),
        Some(version) => format!("would replace version {version} of {name} with {size}{files}"),
    };
    text += &excluded(&plan.omissions);
    if !plan.pruned.is_empty() {
        text += &format!("\nwould delete the versions beyond those that are kept: {}", list(&plan.pruned));
    }
    text
}

fn excluded(omissions: &Omissions) -> String {
    match omissions.excluded {
        0 => String::new(),
        1 => "; 1 entry is excluded".into(),
        count => format!("; {count} entries are excluded"),
    }
}

fn warn_of_links(name: &FileName, omissions: &Omissions) {
    let tell = |Links { count, examples, .. }: &Links, what: &str| {
        let more = match count - examples.len() as u64 {
            0 => String::new(),
            more => format!("\n  and {more} more"),
        };
        let (links, examples) =
            (if *count == 1 { "link leads" } else { "links lead" }, examples.join("\n  "));
        if *count > 0 {
            warn(format_args!("in {name}, {count} {links} {what}:\n  {examples}{more}"));
        }
    };
    tell(
        &omissions.outside_links,
        "outside the directory, to content that is not published; add --follow-links to publish it",
    );
    tell(&omissions.dangling_links, "to nothing (dangling)");
}

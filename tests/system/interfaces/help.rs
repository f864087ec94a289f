//! Reading a program's commands and flags from its help.

use std::process::Command;

use super::Surface;

/// A command that takes any number of arguments is said to take up to this many.
const MANY_ARGUMENTS: usize = 4;

/// Describes `command`, such as "hydra admin", and every command under it.
pub fn describe(surface: &mut Surface, command: &str, program: &dyn Fn() -> Command) {
    let output = program().args(command.split_whitespace().skip(1)).arg("-h").output().unwrap();
    assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    let help = String::from_utf8(output.stdout).unwrap();
    for section in help.split("\n\n") {
        if let Some(usage) = section.strip_prefix("Usage: ") {
            usage.lines().for_each(|line| describe_usage(surface, command, line));
        } else if let Some(rows) = section.strip_prefix("Commands:\n") {
            let names = entries(rows).into_iter().map(|row| row.split(' ').next().unwrap().to_owned());
            for name in names.filter(|name| name != "help") {
                describe(surface, &format!("{} {name}", command.trim()), program);
            }
        } else if let Some(rows) = section.strip_prefix("Arguments:\n") {
            for (row, place) in entries(rows).iter().zip(1..) {
                describe_values(surface, command, &format!("argument {place}"), row);
            }
        } else if let Some((_, rows)) = section.split_once("ptions:\n") {
            entries(rows).iter().for_each(|row| describe_flag(surface, command, row));
        }
    }
}

/// The rows of a section, each with its continuation lines joined to it.
fn entries(rows: &str) -> Vec<String> {
    let mut entries: Vec<String> = Vec::new();
    for line in rows.lines() {
        match entries.last_mut().filter(|_| line.starts_with("        ")) {
            Some(entry) => entry.push_str(line),
            None => entries.push(line.trim().into()),
        }
    }
    entries
}

fn describe_usage(surface: &mut Surface, command: &str, usage: &str) {
    let (mut fewest, mut most) = (0, 0);
    let mut words = usage.split_whitespace().filter(|word| *word != "[OPTIONS]").peekable();
    while let Some(word) = words.next() {
        if word.starts_with('-') {
            surface.add(command, format!("must have {word}"));
            words.next_if(|value| value.starts_with('<'));
        } else if word.starts_with(['<', '[']) {
            fewest += usize::from(word.starts_with('<'));
            most = if word.ends_with("...") { MANY_ARGUMENTS } else { most + 1 };
        }
    }
    (fewest..=most).for_each(|count| surface.add(command, format!("arguments: {count}")));
}

/// `row` is such as `-w, --wait <WAIT>  Which copies [default: min] [possible values: min, all]`.
fn describe_flag(surface: &mut Surface, command: &str, row: &str) {
    let spelling = row.split("  ").next().unwrap();
    let names: Vec<_> = spelling.split([' ', ',']).filter(|word| word.starts_with('-')).collect();
    let name = names.last().unwrap();
    surface.add(command, format!("{name}{}", if spelling.contains('<') { " VALUE" } else { "" }));
    if let [short, long] = names[..] {
        surface.add(command, format!("{short} is {long}"));
    }
    describe_values(surface, command, name, row);
}

fn describe_values(surface: &mut Surface, command: &str, name: &str, row: &str) {
    let note = |label: &str| Some(row.rsplit_once(&format!("[{label}: "))?.1.split_once(']')?.0);
    // A default of several words is prose, which may be reworded.
    if let Some(default) = note("default").filter(|default| !default.contains(' ')) {
        surface.add(command, format!("{name} defaults to {default}"));
    }
    if let Some((variable, _)) = note("env").and_then(|setting| setting.split_once('=')) {
        surface.add(command, format!("{name} reads ${variable}"));
    }
    for value in note("possible values").into_iter().flat_map(|values| values.split(", ")) {
        surface.add(command, format!("{name} takes {value}"));
    }
}

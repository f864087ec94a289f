//! The operator's pure steps, tested with no cluster. `tests/cluster` runs the whole on a real one.

mod build;
mod command;
mod day_two;
mod fixture;
mod interfaces;
mod readers;
mod report;

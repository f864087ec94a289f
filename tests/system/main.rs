//! Whole-system tests: real `hydra` processes, driven as a user would.
//!
//! A case that needs a missing program or file is reported as ignored, with what it needs in its name.

mod bad_input;
mod clients;
mod commands;
mod connections;
mod datasets;
mod discovery;
mod durability;
mod everyday;
mod extents;
mod failures;
mod field_faults;
mod files;
mod interfaces;
mod noc;
mod rig;
mod small_inserts;
mod stored;
mod upgrade;
mod views;

use libtest_mimic::Arguments;

/// The cases mostly wait for timers, so one for each core would leave a small machine half idle.
const MIN_CASES_AT_ONCE: usize = 3;

fn main() -> std::process::ExitCode {
    let mut arguments = Arguments::from_args();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    arguments.test_threads.get_or_insert(cores.max(MIN_CASES_AT_ONCE));
    rig::enter_own_network();
    let mut suite = rig::Suite::default();
    files::register(&mut suite);
    small_inserts::register(&mut suite);
    failures::register(&mut suite);
    field_faults::register(&mut suite);
    bad_input::register(&mut suite);
    commands::register(&mut suite);
    noc::register(&mut suite);
    durability::register(&mut suite);
    clients::register(&mut suite);
    datasets::register(&mut suite);
    extents::register(&mut suite);
    everyday::register(&mut suite);
    connections::register(&mut suite);
    discovery::register(&mut suite);
    views::register(&mut suite);
    upgrade::register(&mut suite);
    stored::register(&mut suite);
    interfaces::register(&mut suite);
    libtest_mimic::run(&arguments, suite.into_trials()).exit_code()
}

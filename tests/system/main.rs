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
mod failures;
mod field_faults;
mod files;
mod interfaces;
mod noc;
mod rig;
mod stored;
mod upgrade;
mod views;

use libtest_mimic::Arguments;

fn main() -> std::process::ExitCode {
    let arguments = Arguments::from_args();
    rig::enter_own_network();
    let mut suite = rig::Suite::default();
    files::register(&mut suite);
    failures::register(&mut suite);
    field_faults::register(&mut suite);
    bad_input::register(&mut suite);
    commands::register(&mut suite);
    noc::register(&mut suite);
    durability::register(&mut suite);
    clients::register(&mut suite);
    datasets::register(&mut suite);
    connections::register(&mut suite);
    discovery::register(&mut suite);
    views::register(&mut suite);
    upgrade::register(&mut suite);
    stored::register(&mut suite);
    interfaces::register(&mut suite);
    libtest_mimic::run(&arguments, suite.into_trials()).exit_code()
}

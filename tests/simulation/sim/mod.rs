//! A federation in one process. The nodes' decisions are the real ones; what is around them is made here.

mod checks;
mod disk;
mod faults;
mod shell;
mod users;
mod world;

pub use faults::run;
pub use world::{Counts, Sabotage, World};

//! The commands that tidy up: `cp`, `mv`, `delete`, `undelete`, `trash` and `du`.

pub mod copy;
mod copy_plan;
pub mod delete;
pub mod du;
mod many;
pub mod trash;

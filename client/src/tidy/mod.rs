//! Copying, moving and undeleting. Each publishes stored content again, so none sends any, and none needs a secret.

mod copy;
mod options;
mod rename;
mod stack;
mod undelete;

pub use options::{Copied, CopyOptions};
pub use undelete::{UndeleteOptions, Undeleted};

//! A mistake in the command line that shows only once the arguments are looked at together.

use std::fmt;

/// The program exits with status 2 for it, as it does for what the parser refuses.
#[derive(Debug)]
pub struct WrongUsage(String);

impl WrongUsage {
    pub fn new(problem: impl fmt::Display) -> Self {
        Self(problem.to_string())
    }
}

impl fmt::Display for WrongUsage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for WrongUsage {}

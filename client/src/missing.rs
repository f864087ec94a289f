//! Saying what a name is, when a command needs a published name and was given something else.

use hydra_protocol::{FileName, Status};

use crate::{Client, Error};

impl Client {
    /// Fails with the node's explanation unless `name` is published. It works whichever queries the policy turns off.
    pub async fn check_published(&self, name: &FileName) -> Result<(), Error> {
        self.look_up(name, None).await.map(drop)
    }

    /// Improves an error that says that `name` was not found, if the name is a prefix of other names or lies inside a
    /// published directory. `advice` says what to do about a prefix. Any other error is returned as it is.
    pub async fn explain_missing(&self, name: &FileName, error: Error, advice: &str) -> Error {
        if !error.is_not_found() || self.current(name).await.is_ok_and(|current| current.is_some()) {
            return error;
        }
        let reason = if self.is_prefix(name).await.unwrap_or(false) {
            format!("no file has that name, but it is a prefix of other names; {advice}")
        } else if let Some(directory) = self.directory_above(name).await {
            format!(
                "no file has that name; it would be inside the directory {directory}, which is published as a whole, \
                 so name that, or publish a new version of it"
            )
        } else {
            return error;
        };
        Error::Refused(Status::NotFound.because(reason))
    }

    async fn directory_above(&self, name: &FileName) -> Option<FileName> {
        for (end, _) in name.as_str().rmatch_indices('/') {
            let above: FileName = name.as_str()[..end].parse().ok()?;
            if self.current(&above).await.ok()?.is_some_and(|report| report.manifest.body().is_directory()) {
                return Some(above);
            }
        }
        None
    }
}

//! Comparing an insert with the version that it repeats or replaces.

use hydra_protocol::manifest::Manifest;
use hydra_protocol::tree::TreeError;

use super::options::InsertOptions;
use super::summary::Summary;
use crate::client::REQUEST_TIMEOUT;
use crate::{Client, Error, OpenOptions, Opened};

impl Client {
    /// Checks that an insert without a new version would change nothing.
    pub(super) async fn check_is_same(
        &self,
        stored: &Manifest,
        input: &Summary,
        options: &InsertOptions,
    ) -> Result<(), Error> {
        if !self.holds(stored, input, options).await? {
            return Err(Error::Exists);
        }
        if options.keep.is_some() && options.keep != stored.keep {
            let why =
                "it holds these bytes already, and --keep changes only with a version; add --new-version";
            return Err(Error::BadOption(why.into()));
        }
        Ok(())
    }

    /// Checks that a new version of an encrypted file uses the same secret, unless the options say otherwise.
    /// A forgotten flag must not publish it unencrypted, and a wrong secret must not lock its user out.
    pub(super) async fn check_stays_sealed(
        &self,
        current: &Manifest,
        options: &InsertOptions,
    ) -> Result<(), Error> {
        if !current.is_sealed() {
            return Ok(());
        }
        if options.secret.is_none() {
            return if options.in_the_clear { Ok(()) } else { Err(Error::WasEncrypted) };
        }
        if options.new_secret {
            return Ok(());
        }
        match self.open_previous(current, options).await {
            Err(Error::Tree(TreeError::WrongKey)) => Err(Error::OtherSecret),
            // If the current version cannot be read at all, the new one is still allowed.
            _ => Ok(()),
        }
    }

    /// Opens the version that an insert replaces or repeats, with the insert's secret.
    pub(super) async fn open_previous(
        &self,
        current: &Manifest,
        options: &InsertOptions,
    ) -> Result<Opened, Error> {
        let open = OpenOptions {
            version: Some(current.version),
            secret: options.secret.clone(),
            patience: Some(REQUEST_TIMEOUT),
            ..OpenOptions::default()
        };
        self.open_version(&current.name, &open).await
    }

    /// Whether the version `stored` has the content of `input`.
    async fn holds(
        &self,
        stored: &Manifest,
        input: &Summary,
        options: &InsertOptions,
    ) -> Result<bool, Error> {
        match &input.tree {
            _ if input.is_in(stored) => Ok(true),
            // The fingerprint of an encrypted directory covers the times in it. Its top item's digest does not.
            Some((layout, top))
                if layout.is_sealed && layout.is_directory && stored.is_sealed() && stored.is_directory() =>
            {
                match self.open_previous(stored, options).await {
                    Err(Error::Tree(_)) => Ok(false),
                    opened => Ok(opened?.item().digest == top.item.digest),
                }
            }
            _ => Ok(false),
        }
    }
}

//! Finding out what an insert would do, without sending or changing anything.

use std::io::Read;
use std::path::Path;

use hydra_protocol::FileName;
use serde::Serialize;

use super::input::Input;
use super::options::InsertOptions;
use super::publish::Description;
use super::retention::Retention;
use super::survey::Omissions;
use crate::{Client, Error};

/// What an insert would do.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct InsertPlan {
    /// The name that would be published.
    pub name: FileName,
    /// The size in bytes. It is `None` for a stream that did not have to be read.
    pub size: Option<u64>,
    /// How many files that is.
    pub files: u64,
    /// Whether the name already holds this content, so that no version would be added.
    pub unchanged: bool,
    /// The label of the version that would no longer be the current one.
    pub replaces: Option<u64>,
    /// The labels of the old versions that would be deleted.
    pub pruned: Vec<u64>,
    /// See [`Inserted::emptied`](super::Inserted::emptied).
    pub emptied: bool,
    /// What a directory has besides the content that would be published.
    #[serde(flatten)]
    pub omissions: Omissions,
}

impl Client {
    /// Says what [`Self::insert`] would do, or fails as it would before it sends anything. It reads the content only
    /// if that has to be compared with the current version. It does not check that the nodes have room.
    pub async fn plan_insert(
        &self,
        path: &Path,
        name: &FileName,
        options: InsertOptions,
    ) -> Result<InsertPlan, Error> {
        self.plan_input(Input::open_as_asked(path, &options).await?, name, &options).await
    }

    /// Like [`Self::plan_insert`], for everything that `reader` yields.
    pub async fn plan_insert_from(
        &self,
        reader: impl Read + Send + 'static,
        name: &FileName,
        options: InsertOptions,
    ) -> Result<InsertPlan, Error> {
        self.plan_input(Input::stream(reader), name, &options).await
    }

    pub(super) async fn plan_input(
        &self,
        input: Input,
        name: &FileName,
        options: &InsertOptions,
    ) -> Result<InsertPlan, Error> {
        options.check()?;
        self.check_may_publish(name)?;
        let mut plan = InsertPlan {
            name: name.clone(),
            size: input.size,
            files: input.files(),
            unchanged: false,
            replaces: None,
            pruned: Vec::new(),
            emptied: false,
            omissions: input.omissions(),
        };
        let Some(previous) = self.current(name).await? else { return Ok(plan) };
        let current = previous.manifest.body();
        let cutting =
            Description::new(name, &input.label, input.is_directory(), Some(&previous), options).cutting;
        if !options.new_version {
            let summary = input.summary_to_compare(current, cutting, options).await?;
            self.check_is_same(current, &summary, options).await?;
            return Ok(InsertPlan { size: Some(summary.content_size()), unchanged: true, ..plan });
        }
        self.check_stays_sealed(current, options).await?;
        let size = match input.size {
            Some(size) => size,
            None => input.read(cutting, None).finish().await?.content_size(),
        };
        (plan.size, plan.replaces) = (Some(size), Some(current.version));
        match self.retention(&previous, size == 0, options.keep).await? {
            Retention::KeepAll => plan.emptied = true,
            Retention::Prune(report) => {
                plan.pruned = self.versions_beyond_keep(Some(&report), options.keep).await?
            }
        }
        Ok(plan)
    }
}

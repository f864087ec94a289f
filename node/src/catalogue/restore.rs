//! Bringing the table up to date with the packs when a node starts, or making it again from them.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::table::Table;
use crate::decide::Core;
use crate::decide::view::View;
use crate::store::Store;

/// The decisions as the packs have them. It uses the table in the store's folder if that matches the packs,
/// and otherwise rebuilds it. `new_core` makes decisions that know nothing but the table that they are given.
pub(crate) fn restore(
    store: &Arc<Store>,
    new_core: impl Fn(Table) -> Core<Table>,
) -> io::Result<Core<Table>> {
    let folder = store.catalogue_folder();
    resume(&folder, store, &new_core).or_else(|cause| {
        if store.used_bytes() > 0 {
            tracing::info!(%cause, "making the catalogue from the packs");
        }
        rebuild(store, new_core)
    })
}

/// The decisions as the packs have them, with a new table in place of the one in the store's folder.
pub(crate) fn rebuild(
    store: &Arc<Store>,
    new_core: impl Fn(Table) -> Core<Table>,
) -> io::Result<Core<Table>> {
    let table =
        Table::create(Some(&store.catalogue_folder()), Some(store.clone())).map_err(io::Error::other)?;
    let core = fill(new_core(table), store)?;
    core.view().begin_flush(core.resume_point());
    let _kept_as_failure_or_in_memory = core.view().finish_flush();
    Ok(core)
}

/// The decisions as the packs have them, with a table that no node will use: in `folder`, or else in memory.
pub(crate) fn restore_elsewhere(
    store: &Store,
    folder: Option<&Path>,
    new_core: impl Fn(Table) -> Core<Table>,
) -> io::Result<Core<Table>> {
    fill(new_core(Table::create(folder, None).map_err(io::Error::other)?), store)
}

pub(super) fn resume(
    folder: &Path,
    store: &Arc<Store>,
    new_core: impl Fn(Table) -> Core<Table>,
) -> Result<Core<Table>> {
    // Only reading every message and page shows which of them are lost, and so have to be fetched again.
    ensure!(store.damage_count() == 0, "some records may be damaged");
    let (table, point) = Table::open(folder, store.clone())?;
    let point = point.context("it was last written in the middle of a change")?;
    let mut core = new_core(table);
    ensure!(core.resume(Instant::now(), &**store, &point)?, "it does not match the packs");
    core.view().failure().map_or(Ok(core), |failure| Err(failure.into()))
}

fn fill(mut core: Core<Table>, store: &Store) -> io::Result<Core<Table>> {
    core.restore(Instant::now(), store)?;
    core.view().failure().map_or(Ok(core), |failure| Err(failure.into()))
}

//! Writing a folder's files out as ordinary files.

use std::borrow::Cow;
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use hydra_protocol::atomic_file::{folder_of, sync_folder};
use hydra_protocol::group::GroupMessage;
use hydra_protocol::manifest::VersionKey;
use hydra_protocol::{FileName, Namespace};
use serde::Serialize;

use super::{Casualty, Salvage, lock};

/// What [`export`] wrote, and what it could not.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Exported {
    /// How many versions were written.
    pub files: u64,
    /// What they add up to.
    pub bytes: u64,
    /// How many versions the folder knows of and has no copy of.
    pub elsewhere: u64,
    /// Whether the files had to be found by their manifests alone, so that some deleted ones may be among them.
    pub catalogue_is_damaged: bool,
    /// The copies that could not be written.
    pub failed: Vec<Casualty>,
}

/// Writes each version under `prefix` that the folder holds into `into`, at its name. One that is
/// not current, or whose name is also a folder, gets `.v<version>` after it. Nothing is overwritten.
pub fn export(dir: &Path, prefix: &Namespace, into: &Path) -> Result<Exported> {
    let _lock = lock(dir)?;
    fs::create_dir_all(into).with_context(|| format!("cannot make {}", into.display()))?;
    let scratch = tempfile::Builder::new().prefix(".hydra-index-").tempdir_in(into)?;
    let salvage = Salvage::read(dir, scratch.path())?;
    let mut exported = Exported { catalogue_is_damaged: salvage.has_gaps()?, ..Exported::default() };
    let mut view = Cow::Borrowed(salvage.core.view());
    if exported.catalogue_is_damaged {
        for record in salvage.store.statements() {
            let (author, records) = (salvage.store.holder().clone(), vec![record?]);
            view.to_mut().apply(&GroupMessage { author, sequence: 0, policy_version: 0, records });
        }
    }
    for (name, version) in view.all().filter(|(name, _)| prefix.contains(name)) {
        let key = VersionKey { name: name.clone(), id: version.id };
        // A copy that was dropped or never announced may be whole all the same.
        if !view.is_kept_by(&key, salvage.store.holder()) && !salvage.store.has_version(key.id)? {
            exported.elsewhere += 1;
            continue;
        }
        let as_folder: Namespace = name.as_str().parse()?;
        let is_plain =
            view.versions(name)[0].id == version.id && view.list(&as_folder, Some(name)).next().is_none();
        let path = path_for(into, name, (!is_plain).then_some(version.facts.version));
        match write(&salvage, &key, &path) {
            Ok(()) => {
                (exported.files, exported.bytes) = (exported.files + 1, exported.bytes + version.facts.size)
            }
            Err(cause) => exported.failed.push(Casualty { name: key.name, problem: format!("{cause:#}") }),
        }
    }
    Ok(exported)
}

/// A file name has no part that is `.` or `..`, so this stays within `into`.
fn path_for(into: &Path, name: &FileName, version: Option<u64>) -> PathBuf {
    let suffix = version.map_or(String::new(), |version| format!(".v{version}"));
    into.join(format!("{}{suffix}", name.as_str().trim_start_matches('/')))
}

fn write(salvage: &Salvage, key: &VersionKey, path: &Path) -> Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());
    anyhow::ensure!(path.symlink_metadata().is_err(), "{} exists", path.display());
    let folder = folder_of(path);
    fs::create_dir_all(folder).with_context(cannot_write)?;
    let mut builder = tempfile::Builder::new();
    let mut file =
        builder.permissions(Permissions::from_mode(0o666)).tempfile_in(folder).with_context(cannot_write)?;
    salvage.read_version(key, |bytes| file.write_all(bytes))?;
    file.as_file().sync_all().with_context(cannot_write)?;
    file.persist_noclobber(path).with_context(cannot_write)?;
    Ok(sync_folder(folder)?)
}

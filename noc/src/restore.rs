//! Restoring a NOC's folder from a backup.
//!
//! Everything is checked before anything is written. Keys are written before the registry, and each file is
//! replaced whole, so a restore that was interrupted can be run again.

use std::fs;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use hydra_ndn::security::{Certificate, SigningKey};
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::Value;
use hydra_protocol::Names;
use hydra_protocol::atomic_file::{self, Readers};
use hydra_protocol::identity::{CERTIFICATE_FILE, Identity, KEY_FILE, load_certificate};
use serde::Serialize;

use crate::archive::{self, ADMIN_FILES, FIRST_ANCHOR, Files, POLICY_FILE};
use crate::folder::{self, REGISTRY_FILE, ROLLED_ANCHORS, RegistryFile};
use crate::merge::{common_baseline, merge, start_from};
use crate::{Config, PolicyFile};

/// What [`restore`] did.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Restored {
    /// The policy version that the folder has now: the backup's, or the folder's own if that is newer.
    pub policy_version: Option<u64>,
    /// How many anchors' keys the folder lacked and now has.
    pub keys_added: usize,
    /// The sites whose tokens came from the backup. Such a token works again, even if an admin replaced it or closed
    /// the site after the backup was made.
    pub sites: Vec<String>,
    /// Set if the policy file was older than the backup's. It says whether the file could be replaced.
    pub policy_file_note: Option<String>,
    /// Set if the NOC still cannot sign, because the backup is from before the last rollover.
    pub key_problem: Option<String>,
}

/// The contents of an archive, after they have been checked.
struct Backup {
    registry: Option<RegistryFile>,
    first: Option<Identity>,
    rolled: Vec<Identity>,
    /// The certificates of all the anchors that it knows of, oldest first.
    anchors: Vec<Certificate>,
}

/// Restores the folder of the NOC of `config_file` from an archive that [`backup`](crate::backup()) wrote.
///
/// It adds what the folder lacks, and keeps the folder's keys and whatever else is newer there. It changes
/// nothing if a NOC is running on the folder, or if the archive is damaged or another federation's.
pub fn restore(config_file: &Path, input: impl Read) -> Result<Restored> {
    let config = Config::load(config_file)?;
    let (dir, first_folder, files) = (&config.dir, config.anchor_folder(), archive::read(input)?);
    let backup = Backup::check(&files, &config.prefix)?;
    let _lock = folder::lock(dir)?
        .with_context(|| format!("a NOC is running on {}; stop it or hold it first", dir.display()))?;
    let found = folder::read_registry(dir)?;
    let current = found.clone().and_then(|bytes| RegistryFile::decode_value(bytes).ok());
    let current = current.filter(|stored| stored.trust(&config.prefix).is_ok());
    backup.check_belongs_to(current.as_ref(), &first_folder)?;

    let first = backup.first.iter().map(|anchor| (first_folder.clone(), anchor));
    let rolled =
        backup.rolled.iter().map(|anchor| (folder::rolled_folder(dir, anchor.certificate()), anchor));
    let mut keys_added = 0;
    for (place, anchor) in first.chain(rolled).filter(|(place, _)| Identity::load(place).is_err()) {
        [KEY_FILE, CERTIFICATE_FILE].iter().try_for_each(|file| set_aside(&place.join(file), "damaged"))?;
        anchor.save(&place)?;
        keys_added += 1;
    }
    restore_missing_files(&config, &files)?;

    if found.is_some() && current.is_none() {
        set_aside(&dir.join(REGISTRY_FILE), "damaged")?;
    }
    let before = current.as_ref().map(|stored| stored.state.clone()).unwrap_or_default();
    let (merged, policy_file_note) = match (current, backup.registry) {
        (Some(current), Some(saved)) => merge_with_policy_file(&config, &files, current, saved)
            .map(|(merged, note)| (Some(merged), note))?,
        (current, saved) => (current.or(saved.map(start_from)), None),
    };
    let Some(mut merged) = merged else {
        let sites = Vec::new();
        return Ok(Restored { policy_version: None, keys_added, sites, policy_file_note, key_problem: None });
    };
    if merged.state != before {
        merged.state.declared_at_restore =
            config.declared.as_deref().and_then(|path| PolicyFile::read(path).ok());
    }
    merged.write(dir)?;
    let sites = merged.state.sites.iter().filter(|site| !before.sites.contains(site));
    let key = folder::current_anchor(dir, &first_folder, merged.policy.body());
    Ok(Restored {
        policy_version: Some(merged.policy.body().version),
        keys_added,
        sites: sites.map(|site| site.name.clone()).collect(),
        policy_file_note,
        key_problem: key.err().map(|cause| format!("{cause:#}")),
    })
}

impl Backup {
    fn check(files: &Files, names: &Names) -> Result<Self> {
        let registry = files.get(REGISTRY_FILE);
        ensure!(!registry.is_some_and(folder::is_later_format), "the archive was written by a later release");
        let registry = registry.cloned().map(RegistryFile::decode_value).transpose();
        let registry = registry.context("the archive's registry is damaged")?;

        let (mut first, mut rolled) = (None, Vec::new());
        for place in files.keys().filter_map(|path| path.strip_suffix(KEY_FILE)?.strip_suffix('/')) {
            let read =
                || identity_at(files, place).with_context(|| format!("the archive's {place} is damaged"));
            if place == FIRST_ANCHOR {
                first = Some(read()?);
            } else if Path::new(place).starts_with(ROLLED_ANCHORS) {
                rolled.push(read()?);
            }
        }
        let anchors = match &registry {
            Some(stored) => stored.policy.body().anchors.clone(),
            None => first.iter().map(|anchor| anchor.certificate().clone()).collect(),
        };
        let owner = anchors.first().context("the archive holds no anchor")?.identity();
        ensure!(
            owner == *names.prefix(),
            "the archive is another federation's: it is for {owner}, not {names}"
        );
        if let Some(stored) = &registry {
            stored.trust(names).context("the archive's registry is damaged")?;
        }
        Ok(Self { registry, first, rolled, anchors })
    }

    /// Checks that the backup is of the same federation as the folder. A folder with neither a registry nor an anchor
    /// accepts any backup.
    fn check_belongs_to(&self, current: Option<&RegistryFile>, first_folder: &Path) -> Result<()> {
        let listed = current.map_or(&[][..], |stored| &stored.policy.body().anchors);
        let configured = load_certificate(&first_folder.join(CERTIFICATE_FILE)).ok();
        // The configured anchor may be one that a rollover made after the backup.
        let configured = configured.filter(|anchor| !listed.contains(anchor));
        for own in listed.first().into_iter().chain(&configured) {
            ensure!(
                self.anchors.iter().any(|anchor| anchor.public_key() == own.public_key()),
                "the archive is another federation's: its first anchor is {}, and this NOC's is {}",
                self.anchors[0].fingerprint_text(),
                own.fingerprint_text()
            );
        }
        Ok(())
    }
}

fn identity_at(files: &Files, place: &str) -> Option<Identity> {
    let text = |file| str::from_utf8(files.get(&format!("{place}/{file}"))?).ok();
    let key = SigningKey::from_pem(text(KEY_FILE)?).ok()?;
    Identity::new(key, Certificate::from_text(text(CERTIFICATE_FILE)?).ok()?)
}

/// Renames a file that cannot be used, if it exists. It is not deleted, because an admin may still recover part of
/// it.
fn set_aside(path: &Path, why: &str) -> Result<()> {
    if path.symlink_metadata().is_err() {
        return Ok(());
    }
    let aside = path.with_added_extension(format!("{why}-{}", UnixTime::now().0));
    fs::rename(path, aside).with_context(|| format!("cannot set {} aside", path.display()))
}

/// Restores the policy file and the first admin's files if they are missing. Existing ones stay, as they may be
/// newer.
fn restore_missing_files(config: &Config, files: &Files) -> Result<()> {
    let declared = config.declared.clone().map(|path| (POLICY_FILE, path));
    for (name, path) in declared.into_iter().chain(ADMIN_FILES.map(|file| (file, config.dir.join(file)))) {
        if let Some(bytes) = files.get(name).filter(|_| path.symlink_metadata().is_err()) {
            atomic_file::write(&path, bytes, Readers::Owner)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    Ok(())
}

/// Merges the two registries, and replaces the policy file if the backup is known to have a later version of it. Also
/// returns a note about that file for the admin.
fn merge_with_policy_file(
    config: &Config,
    files: &Files,
    mut current: RegistryFile,
    saved: RegistryFile,
) -> Result<(RegistryFile, Option<String>)> {
    let on_disk = config.declared.as_deref().and_then(|path| Some((path, PolicyFile::read(path).ok()?)));
    let differing = on_disk.filter(|(_, file)| saved.state.declared.as_ref() != Some(file));
    let (Some((path, file)), Some(baseline)) = (differing, common_baseline(&current, &saved)) else {
        return Ok((merge(current, saved), None));
    };
    let mut note = None;
    if let Some(newer) = files.get(POLICY_FILE).filter(|_| baseline.declared.as_ref() == Some(&file)) {
        let older = format!("{} is older than the backup's policy file", path.display());
        note = Some(match set_aside(path, "older") {
            Ok(()) => {
                atomic_file::write(path, newer, Readers::Owner)
                    .with_context(|| format!("cannot write {}", path.display()))?;
                current.state.declared = None;
                format!("{older}, so it has been renamed, and the backup's has taken its place.")
            }
            Err(cause) => {
                format!("{older}, but stays: {cause:#}. Bring it up to date before the NOC starts.")
            }
        });
    }
    // The NOC treats any difference between the policy file and `state.declared` as an edit. So if the old file
    // stays, `state.declared` must go on matching it. Otherwise the NOC would undo everything that the backup's
    // version of the file added.
    let staying = current.state.declared.clone().filter(|followed| *followed == file);
    let mut merged = merge(current, saved);
    merged.state.declared = staying.or(merged.state.declared);
    Ok((merged, note))
}

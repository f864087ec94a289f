//! Backs up a NOC, which may be running or stopped.

use std::fs;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use hydra_ndn::tlv::Value;
use hydra_protocol::identity::{CERTIFICATE_FILE, Identity, KEY_FILE};
use serde::Serialize;

use crate::Config;
use crate::archive::{self, ADMIN_FILES, CONFIG_FILE, FIRST_ANCHOR, Files, POLICY_FILE};
use crate::folder::{self, REGISTRY_FILE, ROLLED_ANCHORS, RegistryFile};

/// What [`backup`] wrote.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct BackedUp {
    /// The version of the policy in the archive, or `None` if the NOC has never run.
    pub policy_version: Option<u64>,
    /// How many anchors' keys are in the archive.
    pub keys: usize,
}

/// Writes a tar archive of all that the NOC of `config_file` needs. It holds private keys, unencrypted.
///
/// Nothing is written if the registry is damaged or known to be lost, or if the current anchor's key is
/// missing, since the NOC could not be restored from such an archive.
pub fn backup(config_file: &Path, output: impl Write) -> Result<BackedUp> {
    let config = Config::load(config_file)?;
    let (dir, first_folder, mut files) = (&config.dir, config.anchor_folder(), Files::new());

    // The registry is read before the keys, because a rollover saves its key before the registry names it.
    let mut policy_version = None;
    if let Some(registry) = folder::read_registry(dir)? {
        let check = || RegistryFile::decode_value(registry.clone())?.trust(&config.prefix);
        let trust = check().with_context(|| format!("{} is damaged", dir.join(REGISTRY_FILE).display()))?;
        folder::current_anchor(dir, &first_folder, trust.policy())?;
        policy_version = Some(trust.policy().version);
        files.insert(REGISTRY_FILE.into(), registry);
    } else {
        ensure!(
            !fs::read_dir(dir.join(ROLLED_ANCHORS)).is_ok_and(|mut keys| keys.next().is_some()),
            "{} has the keys of rollovers but has lost its registry; restore it from a backup",
            dir.display()
        );
    }

    let first = match Identity::load(&first_folder) {
        // The first key is gone but the current one was found above. The NOC has rolled over, and can do without it.
        Err(_) if policy_version.is_some() && !first_folder.join(KEY_FILE).exists() => None,
        first => Some((FIRST_ANCHOR.into(), first?)),
    };
    let rolled = rolled_anchors(dir)?.into_iter().map(|anchor| {
        (folder::rolled_folder(Path::new(""), anchor.certificate()).display().to_string(), anchor)
    });
    let anchors: Vec<_> = first.into_iter().chain(rolled).collect();
    for (place, anchor) in &anchors {
        files.insert(format!("{place}/{KEY_FILE}"), anchor.key().to_pem().into());
        files.insert(format!("{place}/{CERTIFICATE_FILE}"), anchor.certificate().to_text().into());
    }

    let declared = config.declared.map(|path| (POLICY_FILE, path));
    let admin = ADMIN_FILES.map(|file| (file, dir.join(file)));
    for (name, path) in [(CONFIG_FILE, config_file.into())].into_iter().chain(declared).chain(admin) {
        files.extend(folder::read_if_present(&path)?.map(|bytes| (name.into(), bytes)));
    }
    archive::write(&files, output).context("cannot write the archive")?;
    Ok(BackedUp { policy_version, keys: anchors.len() })
}

/// Loads the anchors that rollovers made. It skips a folder that a rollover is still writing, which is safe because
/// no policy names that key yet.
fn rolled_anchors(dir: &Path) -> Result<Vec<Identity>> {
    let (path, mut anchors) = (dir.join(ROLLED_ANCHORS), Vec::new());
    if path.exists() {
        for entry in fs::read_dir(&path).with_context(|| format!("cannot read {}", path.display()))? {
            anchors.extend(Identity::load(&entry?.path()).ok());
        }
    }
    Ok(anchors)
}

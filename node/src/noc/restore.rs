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

use super::Config;
use super::archive::{self, ADMIN_FILES, FIRST_ANCHOR, Files, POLICY_FILE};
use super::folder::{self, REGISTRY_FILE, ROLLED_ANCHORS, Stored};
use super::registry::{Books, Edition, include};

/// What [`restore`] did.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Restored {
    /// The version that the folder has now: the backup's, or its own if that is newer.
    pub policy_version: Option<u64>,
    /// How many anchors' keys the folder lacked and now has.
    pub keys_added: usize,
    /// The sites whose tokens came from the backup. One that was replaced or closed since works again.
    pub sites: Vec<String>,
    /// Set if the NOC still cannot sign, because the backup is from before the last rollover.
    pub key_problem: Option<String>,
}

/// What an archive holds, checked.
struct Backup {
    registry: Option<Stored>,
    first: Option<Identity>,
    rolled: Vec<Identity>,
    /// The certificates of all the anchors that it knows of, oldest first.
    anchors: Vec<Certificate>,
}

/// Restores the folder of the NOC of `config_file` from an archive that [`backup`](super::backup) wrote.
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
    let current = found.clone().and_then(|bytes| Stored::decode_value(bytes).ok());
    let current = current.filter(|stored| stored.trust(&config.prefix).is_ok());
    backup.check_belongs_to(current.as_ref(), &first_folder)?;

    let first = backup.first.iter().map(|anchor| (first_folder.clone(), anchor));
    let rolled =
        backup.rolled.iter().map(|anchor| (folder::rolled_folder(dir, anchor.certificate()), anchor));
    let mut keys_added = 0;
    for (place, anchor) in first.chain(rolled).filter(|(place, _)| Identity::load(place).is_err()) {
        [KEY_FILE, CERTIFICATE_FILE].iter().try_for_each(|file| set_aside(&place.join(file)))?;
        anchor.save(&place)?;
        keys_added += 1;
    }
    restore_missing_files(&config, &files)?;

    if found.is_some() && current.is_none() {
        set_aside(&dir.join(REGISTRY_FILE))?;
    }
    let sites_before = current.as_ref().map(|stored| stored.books.sites.clone()).unwrap_or_default();
    let merged = match (current, backup.registry) {
        (Some(current), Some(saved)) => Some(merge(current, saved)),
        (None, Some(saved)) => Some(start_from(saved)),
        (current, None) => current,
    };
    let Some(merged) = merged else {
        return Ok(Restored { policy_version: None, keys_added, sites: Vec::new(), key_problem: None });
    };
    merged.write(dir)?;
    let sites = merged.books.sites.iter().filter(|site| !sites_before.contains(site));
    let key = folder::current_anchor(dir, &first_folder, merged.policy.body());
    Ok(Restored {
        policy_version: Some(merged.policy.body().version),
        keys_added,
        sites: sites.map(|site| site.name.clone()).collect(),
        key_problem: key.err().map(|cause| format!("{cause:#}")),
    })
}

impl Backup {
    fn check(files: &Files, names: &Names) -> Result<Self> {
        let registry = files.get(REGISTRY_FILE);
        ensure!(!registry.is_some_and(folder::is_later_format), "the archive was written by a later release");
        let registry = registry.cloned().map(Stored::decode_value).transpose();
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

    /// A folder with neither a registry nor an anchor can become any federation's.
    fn check_belongs_to(&self, current: Option<&Stored>, first_folder: &Path) -> Result<()> {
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

/// Renames a file that cannot be used, if it exists. Someone may yet get something out of it.
fn set_aside(path: &Path) -> Result<()> {
    if path.symlink_metadata().is_err() {
        return Ok(());
    }
    let aside = path.with_added_extension(format!("damaged-{}", UnixTime::now().0));
    fs::rename(path, aside).with_context(|| format!("cannot set {} aside", path.display()))
}

/// Writes the policy file and the first admin's files where there are none. Those that exist may be newer.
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

/// The backup's registry as new books, since later backups of the old ones may yet be restored.
fn start_from(Stored { policy, books, .. }: Stored) -> Stored {
    Stored::new(policy, Books { edition: Some(Edition::first()), restored: books.edition, ..books })
}

/// The newer of the two policies, with the books that go with it.
fn merge(current: Stored, saved: Stored) -> Stored {
    let age = |stored: &Stored| (stored.policy.body().anchors.len(), stored.policy.body().version);
    let Books { edition, restored, .. } = current.books;
    let has_seen_it = |backup| [edition, restored].into_iter().flatten().any(|own| own.follows(backup));
    // Books that went on from the backup's lack only what was taken out of them on purpose.
    if edition.is_none() || saved.books.edition.is_some_and(has_seen_it) {
        return if age(&saved) > age(&current) { start_from(saved) } else { current };
    }
    // The folder was begun again after a loss. If it has no roster, its policy did not come from the nodes.
    if age(&current) > age(&saved) && !current.policy.body().roster.is_empty() {
        return Stored::new(current.policy, merge_books(current.books, saved.books));
    }
    // The NOC finds what has changed in the policy file by comparing it with the version behind the policy.
    let declared = saved.books.declared.clone();
    Stored::new(saved.policy, Books { declared, ..merge_books(current.books, saved.books) })
}

/// Adds the backup's entries to books that were begun later. Where both have one, the later stays.
fn merge_books(mut books: Books, mut saved: Books) -> Books {
    // What came from the policy file is for that file to say, and it may have changed since.
    if let (Some(_), Some(then)) = (&books.declared, &saved.declared) {
        saved.sites.retain(|site| !then.sites.contains(site));
        saved.users.retain(|user| then.users.iter().all(|rights| rights.email != *user));
    }
    saved.sites.retain(|site| books.sites.iter().all(|later| later.name != site.name));
    saved.codes.retain(|code| books.codes.iter().all(|later| later.email != code.email));
    saved.issued.retain(|issued| books.issued.iter().all(|later| later.key_name() != issued.key_name()));
    books.sites.extend(saved.sites);
    books.codes.extend(saved.codes);
    books.orders.extend(saved.orders);
    books.issued.splice(..0, saved.issued);
    saved.users.into_iter().for_each(|user| include(&mut books.users, user));
    Books {
        declared: books.declared.or(saved.declared),
        edition: books.edition.map(Edition::next),
        restored: saved.edition,
        ..books
    }
}

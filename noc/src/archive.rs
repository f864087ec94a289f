//! The format of a NOC's backup: a tar archive of small files. The last file lists the digests of the others.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use hydra_ndn::security::sha256;
use hydra_ndn::time::UnixTime;

pub(crate) const CONFIG_FILE: &str = "noc.yaml";
pub(crate) const POLICY_FILE: &str = "policy.yaml";
pub(crate) const FIRST_ANCHOR: &str = "anchor";
/// What `hydra noc init` makes for the first admin.
pub(crate) const ADMIN_FILES: [&str; 4] =
    ["admin/identity/key.pem", "admin/identity/cert", "admin/anchor.cert", "admin/client.yaml"];

/// The list of digests, in the format that `sha256sum --check` reads.
const DIGESTS_FILE: &str = "SHA256SUMS";
const MAX_BYTES: u64 = 256 << 20;
const BLOCK_LEN: usize = 512;

/// The files, by their paths in the archive.
pub(crate) type Files = BTreeMap<String, Bytes>;

pub(crate) fn write(files: &Files, output: impl Write) -> io::Result<()> {
    let (mut archive, digests) = (tar::Builder::new(output), digests(files));
    let contents = files.iter().map(|(path, bytes)| (path.as_str(), &bytes[..]));
    for (path, bytes) in contents.chain([(DIGESTS_FILE, digests.as_bytes())]) {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        header.set_mode(0o600);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(UnixTime::now().secs());
        archive.append_data(&mut header, path, bytes)?;
    }
    archive.into_inner()?.flush()
}

/// Reads an archive to its end, and returns its files only if all of them are there and intact.
pub(crate) fn read(input: impl Read) -> Result<Files> {
    let mut bytes = Vec::new();
    input.take(MAX_BYTES + 1).read_to_end(&mut bytes).context("cannot read the archive")?;
    ensure!(!bytes.is_empty(), "the archive is empty; kubectl exec passes standard input on only with -i");
    ensure!(bytes.len() as u64 <= MAX_BYTES, "the input is too large to be a NOC's backup");
    ensure!(
        bytes.len() % BLOCK_LEN == 0 && bytes.ends_with(&[0; 2 * BLOCK_LEN]),
        "the archive is cut short, or is not a plain tar archive"
    );
    // The tar crate's errors quote the damaged bytes, which may be part of a key.
    let mut files = unpack(&bytes).ok().context("the archive is damaged, or is not a tar archive")?;
    let listed = files.remove(DIGESTS_FILE).with_context(|| {
        format!("the archive has no {DIGESTS_FILE}: it is damaged, or \"hydra noc backup\" did not make it")
    })?;
    ensure!(listed == digests(&files), "the archive is damaged: its files do not match its {DIGESTS_FILE}");
    Ok(files)
}

fn unpack(bytes: &[u8]) -> io::Result<Files> {
    let mut files = Files::new();
    for entry in tar::Archive::new(bytes).entries()? {
        let (mut entry, mut contents) = (entry?, Vec::new());
        if entry.header().entry_type().is_file() {
            entry.read_to_end(&mut contents)?;
            files.insert(entry.path()?.to_string_lossy().trim_start_matches("./").into(), contents.into());
        }
    }
    Ok(files)
}

fn digests(files: &Files) -> String {
    files.iter().map(|(path, bytes)| format!("{}  {path}\n", hex::encode(sha256(bytes)))).collect()
}

//! Loads the user's encryption secret, and refuses a key that was typed in place of a name.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::{Context, Result, anyhow, ensure};
use hydra_client::Error;
use hydra_client::config::user_config_dir;
use hydra_protocol::atomic_file::{folder_of, make_folder, sync_folder};
use hydra_protocol::tree::{Secret, TreeError};

const SECRET_VARIABLE: &str = "HYDRA_SECRET_FILE";
/// The commands that take a capability in place of a name.
const READERS: [&str; 4] = ["fetch", "ls", "share", "mount"];
/// Every key has at least this many characters after its scheme.
const MIN_KEY_LEN: usize = 40;

/// Whether `text` looks like a capability. That includes one of a later format, and one whose beginning was cut off.
pub fn is_capability(text: &[u8]) -> bool {
    let text = String::from_utf8_lossy(text);
    text.trim_start().starts_with("hydra-read-") || has_key(text.split('/').next().unwrap_or_default(), "-1:")
}

fn has_key(text: &str, scheme_end: &str) -> bool {
    let is_key = |rest: &str| {
        rest.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte)).count()
            >= MIN_KEY_LEN
    };
    text.split(scheme_end).skip(1).any(is_key)
}

/// Refuses a command line that has a key in the wrong place. A key that was mistaken for a name would be sent to the
/// nodes, or be repeated in an error message.
pub fn refuse_misplaced(command: impl FnOnce() -> clap::Command, arguments: &[OsString]) -> Result<()> {
    let has = |scheme| arguments.iter().any(|argument| has_key(&argument.to_string_lossy(), scheme));
    ensure!(
        !has("hydra-secret-1:"),
        "a secret does not go on the command line; name its file with --secret-file"
    );
    if has("hydra-read-1:") {
        let matches = command().ignore_errors(true).try_get_matches_from(arguments);
        let is_for_a_reader =
            matches.is_ok_and(|found| found.subcommand_name().is_some_and(|name| READERS.contains(&name)));
        ensure!(is_for_a_reader, "this command takes a name; only {} take a capability", READERS.join(", "));
    }
    Ok(())
}

#[derive(clap::Args)]
pub struct SecretArgs {
    /// The file that holds your encryption secret [default: ~/.config/hydra/secret]
    #[arg(long, value_name = "FILE", env = SECRET_VARIABLE)]
    secret_file: Option<PathBuf>,
    /// Why the default secret cannot be read, once that has been tried.
    #[arg(skip)]
    read_error: OnceLock<String>,
}

impl SecretArgs {
    /// Loads the secret for a command that may not need it. Pass the command's error to [`Self::explain`].
    ///
    /// If the default secret cannot be read, this returns a random one, which decrypts nothing. With no secret at
    /// all, the client would send the names inside an encrypted directory to the nodes.
    pub fn load_for_reading(&self) -> Result<Option<Secret>> {
        match self.load() {
            Err(cause) if !self.was_typed() => {
                self.read_error.get_or_init(|| format!("{cause:#}"));
                Ok(Some(Secret::generate()))
            }
            loaded => loaded,
        }
    }

    /// Why the secret could not be read, if it could not.
    pub fn read_error(&self) -> Option<&str> {
        self.read_error.get().map(String::as_str)
    }

    /// The error for something encrypted that did not open, if the cause is that the secret could not be read.
    pub fn decryption_error(&self) -> Option<String> {
        self.read_error().map(|read_error| format!("it is encrypted: {read_error}"))
    }

    /// Replaces a wrong-key error with one that names the secret's file, if that file could not be read.
    pub fn explain(&self, cause: anyhow::Error) -> anyhow::Error {
        match (cause.downcast_ref(), self.decryption_error()) {
            (Some(Error::Tree(TreeError::WrongKey)), Some(decryption_error)) => anyhow!(decryption_error),
            _ => cause,
        }
    }

    /// Reads the secret. Returns `None` if no file was named and the default one does not exist.
    fn load(&self) -> Result<Option<Secret>> {
        let path = self.path();
        if self.secret_file.is_none() && !path.exists() {
            return Ok(None);
        }
        let read = || anyhow::Ok(fs::read_to_string(&path)?.parse()?);
        read().map(Some).with_context(|| format!("cannot read the secret in {}", path.display()))
    }

    /// The secret, made now if its file does not exist.
    pub fn load_or_make(&self) -> Result<Option<Secret>> {
        let path = self.path();
        match make_secret(&path) {
            Ok(()) => eprintln!(
                "made the secret {}; keep a copy elsewhere, since it opens all that you encrypt and cannot be made again",
                path.display()
            ),
            Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
            Err(cause) => {
                return Err(cause).with_context(|| format!("cannot make the secret {}", path.display()));
            }
        }
        self.load()
    }

    /// Like [`Self::load_or_make`] for a dry run: a secret that does not exist yet is not written.
    pub fn load_or_pretend(&self) -> Result<Option<Secret>> {
        if self.path().exists() { self.load() } else { Ok(Some(Secret::generate())) }
    }

    /// Whether the command line named a secret, rather than the environment.
    pub fn was_typed(&self) -> bool {
        self.secret_file
            .as_ref()
            .is_some_and(|path| std::env::var_os(SECRET_VARIABLE).is_none_or(|set| *path != set))
    }

    fn path(&self) -> PathBuf {
        self.secret_file.clone().unwrap_or_else(|| user_config_dir().join("secret"))
    }
}

/// Writes a new secret. It never replaces an existing one, even when two inserts start at once.
fn make_secret(path: &Path) -> io::Result<()> {
    if path.exists() {
        return Err(io::ErrorKind::AlreadyExists.into());
    }
    make_folder(folder_of(path))?;
    let mut file = tempfile::NamedTempFile::new_in(folder_of(path))?;
    writeln!(file, "{}", Secret::generate().reveal())?;
    File::sync_all(file.as_file())?;
    file.persist_noclobber(path)?;
    sync_folder(folder_of(path))
}

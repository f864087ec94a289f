//! What a command is to read: a name, a path inside a directory, or a capability.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::builder::{OsStringValueParser, TypedValueParser};
use hydra_client::{Client, OpenOptions, Opened};
use hydra_protocol::names::{BadName, long};
use hydra_protocol::tree::Capability;
use hydra_protocol::{LongName, Namespace};

use crate::keys::{SecretArgs, is_capability};

#[derive(clap::Args)]
pub struct ReadArgs {
    /// The version, as "hydra log" lists them [default: the current one]
    #[arg(long, value_name = "V")]
    pub version: Option<u64>,
    /// The capability that opens NAME, or a file that holds it
    #[arg(long, value_name = "CAPABILITY")]
    capability: Option<PathBuf>,
    #[command(flatten)]
    pub secret: SecretArgs,
}

impl ReadArgs {
    /// How to open `target`.
    pub fn options(&self, target: &Target) -> Result<OpenOptions> {
        let mut options = OpenOptions::default();
        options.version = self.version;
        options.capability = match (&target.capability, &self.capability) {
            (Some(text), _) => Some(text.parse()?),
            (_, Some(text)) if is_capability(text.as_os_str().as_bytes()) => {
                Some(text.to_string_lossy().parse()?)
            }
            (_, Some(file)) => {
                let text = fs::read_to_string(file).with_context(|| {
                    format!(
                        "--capability takes text that begins with {:?}, or a file that holds it",
                        Capability::SCHEME
                    )
                })?;
                Some(text.parse()?)
            }
            (None, None) => None,
        };
        if options.capability.is_none() || self.secret.was_typed() {
            options.secret = self.secret.load_for_reading()?;
        }
        Ok(options)
    }
}

/// A name as it was typed.
#[derive(Clone)]
pub struct Target {
    /// The capability that was typed in place of a published name. It is parsed later, because the argument parser
    /// would repeat it in an error message.
    capability: Option<String>,
    /// The name, or the path that follows the capability.
    path: Vec<u8>,
}

/// What a name refers to: a prefix of other names, or something inside a published version.
pub enum Place {
    Prefix(Namespace),
    Inside(Box<Opened>),
}

impl Target {
    /// Takes any bytes, since a name inside a directory need not be text.
    pub fn parser() -> impl TypedValueParser<Value = Self> {
        OsStringValueParser::new().try_map(|text: OsString| {
            let bytes = text.as_bytes();
            if !is_capability(bytes) {
                let is_root = !bytes.is_empty() && long::split(bytes).is_empty();
                let checked = if is_root { Ok(()) } else { LongName::parse(bytes).map(drop) };
                return checked.map(|()| Self { capability: None, path: bytes.into() });
            }
            let (capability, path) =
                bytes.split_at(bytes.iter().position(|byte| *byte == b'/').unwrap_or(bytes.len()));
            Ok::<_, BadName>(Self {
                capability: Some(String::from_utf8_lossy(capability).into()),
                path: path.into(),
            })
        })
    }

    /// Opens the name. As in a shell, a link at its end is followed only if a slash comes after it.
    pub async fn open(&self, client: &Client, options: &OpenOptions) -> Result<Opened> {
        let above = options.capability.as_ref().filter(|_| self.capability.is_some());
        let above = above.map_or("", |capability| capability.name.as_str());
        let opened =
            client.open(&LongName::parse(&[above.as_bytes(), &self.path].concat())?, options).await?;
        Ok(if self.path.ends_with(b"/") { opened.follow().await? } else { opened })
    }

    /// Finds what the name refers to. If it is both a published name and a prefix of others, the published name wins,
    /// unless it was typed with a slash at the end.
    pub async fn place(&self, client: &Client, options: &OpenOptions) -> Result<Place> {
        if self.capability.is_none() && long::split(&self.path).is_empty() && options.version.is_none() {
            return Ok(Place::Prefix(Namespace::root()));
        }
        let opened = self.open(client, options).await;
        let is_whole = opened.as_ref().is_ok_and(|opened| opened.path().is_empty());
        if (opened.as_ref().is_err_and(is_not_found) || (is_whole && self.path.ends_with(b"/")))
            && let Some(prefix) = self.as_prefix(client, options).await?
        {
            return Ok(Place::Prefix(prefix));
        }
        opened.map(|opened| Place::Inside(opened.into()))
    }

    /// Returns this name as a prefix, if other names are published under it.
    pub async fn as_prefix(&self, client: &Client, options: &OpenOptions) -> Result<Option<Namespace>> {
        let name = LongName::parse(&self.path).ok();
        let name = name.filter(|_| options.capability.is_none() && options.version.is_none());
        let Some((name, Ok(whole))) = name.as_ref().map(|name| (name, name.whole())) else { return Ok(None) };
        // Ask from the top down, so that a name inside an encrypted directory is never sent to a node.
        for (above, _) in name.readings() {
            if !client.is_prefix(&above).await? {
                return Ok(None);
            }
        }
        Ok(Some((&whole).into()))
    }
}

pub fn is_not_found(cause: &anyhow::Error) -> bool {
    cause.downcast_ref().is_some_and(hydra_client::Error::is_not_found)
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let path = long::display(&long::split(&self.path));
        match (&self.capability, path.is_empty()) {
            (Some(_), true) => f.write_str("what the capability names"),
            (Some(_), false) => write!(f, "{path} in what the capability names"),
            (None, _) => write!(f, "/{path}"),
        }
    }
}

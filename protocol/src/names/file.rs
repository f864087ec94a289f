//! File names and the namespaces that hold them.

use std::str::FromStr;
use std::sync::Arc;

use hydra_ndn::tlv::types;
use hydra_ndn::{Component, Name};

use super::{BadName, text_name};

/// The longest file name, in bytes of UTF-8.
pub const MAX_FILE_NAME_BYTES: usize = 1024;
/// The most parts that a file name has.
pub const MAX_FILE_NAME_PARTS: usize = 32;

/// The words that cannot begin a file name, because a service uses them or forwarders would not route them.
const RESERVED: [&str; 10] =
    ["insert", "delete", "query", "group", "NOC", "CA", "bootstrap", "KEY", "localhost", "localhop"];

/// A file's name, such as `/human/genome/dna/hg38`.
///
/// It is taken as typed: each part between slashes is one generic NDN component, and `%`, `=` and
/// `+` mean nothing special.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileName(pub(super) Arc<str>);

/// A prefix of file names, in whole parts. `/` holds every file.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Namespace(Arc<str>);

text_name!(FileName);
text_name!(Namespace);

fn parts(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|part| !part.is_empty())
}

/// Checks `text`, and returns it with exactly one slash before each part and none at the end.
fn normalise(kind: &'static str, text: &str) -> Result<Arc<str>, BadName> {
    let path = format!("/{}", parts(text).collect::<Vec<_>>().join("/"));
    let problem = if path.len() > MAX_FILE_NAME_BYTES {
        format!("it is too long: {} bytes, and the limit is {MAX_FILE_NAME_BYTES}", path.len())
    } else if parts(&path).count() > MAX_FILE_NAME_PARTS {
        format!("it is too long: it has more than {MAX_FILE_NAME_PARTS} parts")
    } else if path.chars().any(char::is_control) {
        "it holds a control character".into()
    } else if parts(&path).any(|part| part == "." || part == "..") {
        "\".\" and \"..\" cannot be parts of it".into()
    } else {
        return Ok(path.into());
    };
    Err(BadName::new(kind, text, problem))
}

fn to_name(path: &str) -> Name {
    parts(path).map(|part| Component { typ: types::GENERIC, value: part.as_bytes() }).collect()
}

fn from_name<T: FromStr<Err = BadName>>(name: &Name) -> Result<T, BadName> {
    let part =
        |c: Component<'_>| Some(format!("/{}", c.text().filter(|t| !t.is_empty() && !t.contains('/'))?));
    let path: Option<String> = name.components().map(part).collect();
    path.ok_or_else(|| BadName::new("file name", &name.to_string(), "its components must be plain text"))?
        .parse()
}

impl FileName {
    /// The name as NDN components.
    pub fn to_name(&self) -> Name {
        to_name(&self.0)
    }

    /// The reverse of [`Self::to_name`].
    pub fn from_name(name: &Name) -> Result<Self, BadName> {
        from_name(name)
    }

    /// The last part of the name. A fetched copy has this name by default.
    pub fn base(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }
}

impl FromStr for FileName {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let path = normalise("file name", text)?;
        let problem = match parts(&path).next() {
            None => "it is empty; write something like /lab/reads.bam".into(),
            Some(first) if RESERVED.contains(&first) => {
                format!("/{first} is reserved; begin it with another word")
            }
            Some(_) => return Ok(Self(path.clone())),
        };
        Err(BadName::new("file name", text, problem))
    }
}

/// Lets a table keyed by file names be scanned from a namespace.
impl std::borrow::Borrow<str> for FileName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl Namespace {
    /// The namespace that holds every file.
    pub fn root() -> Self {
        Self("/".into())
    }

    /// Whether `file` is this namespace or lies under it.
    pub fn contains(&self, file: &FileName) -> bool {
        let rest = file.0.strip_prefix(self.0.trim_end_matches('/'));
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// The namespace as NDN components.
    pub fn to_name(&self) -> Name {
        to_name(&self.0)
    }

    /// The reverse of [`Self::to_name`].
    pub fn from_name(name: &Name) -> Result<Self, BadName> {
        from_name(name)
    }
}

impl From<&FileName> for Namespace {
    fn from(name: &FileName) -> Self {
        Self(name.0.clone())
    }
}

impl FromStr for Namespace {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        // An empty string may come from an unset shell variable, so it must not mean every file.
        if text.is_empty() {
            return Err(BadName::new("prefix", text, "it is empty; write / for everything"));
        }
        normalise("prefix", text).map(Self)
    }
}

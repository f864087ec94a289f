//! Names that may continue inside a published directory. The parts inside may be any bytes, and need not be
//! UTF-8.

use std::fmt;

use bytes::Bytes;

use super::{BadName, FileName, MAX_FILE_NAME_PARTS};

/// A published name followed by a path inside it, such as `/lab/run7/lanes/1.bam`. Only the federation can
/// say where the published name ends and the path begins.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LongName(Vec<Bytes>);

impl LongName {
    /// Splits `path` at its slashes, and checks the parts as [`Self::from_parts`] does.
    pub fn parse(path: &[u8]) -> Result<Self, BadName> {
        Self::from_parts(split(path))
    }

    /// Fails unless the first part is a valid file name, and no part is empty, is `.` or `..`, or contains a
    /// slash.
    pub fn from_parts(parts: Vec<Bytes>) -> Result<Self, BadName> {
        let name = Self(parts);
        let is_odd = |part: &Bytes| matches!(&part[..], b"" | b"." | b"..") || part.contains(&b'/');
        match name.0.iter().any(is_odd) || name.head(1).is_err() {
            true => Err(name.whole().err().unwrap_or_else(|| name.bad("a part is empty or holds a slash"))),
            false => Ok(name),
        }
    }

    /// Reads all the parts as one published name, if they form a valid one.
    pub fn whole(&self) -> Result<FileName, BadName> {
        self.head(self.0.len())
    }

    /// Every way to split this into a published name and a path inside it, with the shortest published name
    /// first.
    pub fn readings(&self) -> Vec<(FileName, &[Bytes])> {
        let lengths = 1..=self.0.len().min(MAX_FILE_NAME_PARTS);
        lengths.map_while(|len| Some((self.head(len).ok()?, &self.0[len..]))).collect()
    }

    /// The parts between the slashes. There is at least one.
    pub fn parts(&self) -> &[Bytes] {
        &self.0
    }

    fn head(&self, len: usize) -> Result<FileName, BadName> {
        let joined = self.0[..len.min(self.0.len())].join(&b'/');
        format!("/{}", str::from_utf8(&joined).map_err(|_| self.bad("it is not UTF-8"))?).parse()
    }

    fn bad(&self, problem: &str) -> BadName {
        BadName::new("file name", &self.to_string(), problem)
    }
}

/// Splits a path at its slashes, and drops empty parts.
pub fn split(path: &[u8]) -> Vec<Bytes> {
    path.split(|byte| *byte == b'/').filter(|part| !part.is_empty()).map(Bytes::copy_from_slice).collect()
}

/// Joins parts with slashes. Control characters and invalid UTF-8 are replaced, so the text is safe to print
/// on a terminal.
pub fn display(parts: &[Bytes]) -> String {
    String::from_utf8_lossy(&parts.join(&b'/')).replace(char::is_control, "\u{fffd}")
}

impl From<&FileName> for LongName {
    fn from(name: &FileName) -> Self {
        Self(split(name.as_str().as_bytes()))
    }
}

impl fmt::Display for LongName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "/{}", display(&self.0))
    }
}

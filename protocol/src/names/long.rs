//! Names that may go on inside a directory, where any bytes can make a name.

use std::fmt;

use bytes::Bytes;

use super::{BadName, FileName, MAX_FILE_NAME_PARTS};

/// A published name followed by a path in its tree, such as `/lab/run7/lanes/1.bam`. Where the one
/// ends is not known until the federation is asked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LongName(Vec<Bytes>);

impl LongName {
    /// Reads parts between slashes.
    pub fn parse(path: &[u8]) -> Result<Self, BadName> {
        Self::from_parts(split(path))
    }

    /// The first part must be a file name, and none may be `.` or `..`.
    pub fn from_parts(parts: Vec<Bytes>) -> Result<Self, BadName> {
        let name = Self(parts);
        let is_odd = |part: &Bytes| matches!(&part[..], b"" | b"." | b"..") || part.contains(&b'/');
        match name.0.iter().any(is_odd) || name.head(1).is_err() {
            true => Err(name.whole().err().unwrap_or_else(|| name.bad("a part is empty or holds a slash"))),
            false => Ok(name),
        }
    }

    /// All of it as one published name, if it can be one.
    pub fn whole(&self) -> Result<FileName, BadName> {
        self.head(self.0.len())
    }

    /// Each way to read it as a published name and a path in that, the shortest name first.
    pub fn readings(&self) -> Vec<(FileName, &[Bytes])> {
        let lengths = 1..=self.0.len().min(MAX_FILE_NAME_PARTS);
        lengths.map_while(|len| Some((self.head(len).ok()?, &self.0[len..]))).collect()
    }

    /// Its parts.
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

/// The parts of a path.
pub fn split(path: &[u8]) -> Vec<Bytes> {
    path.split(|byte| *byte == b'/').filter(|part| !part.is_empty()).map(Bytes::copy_from_slice).collect()
}

/// Parts joined by slashes, as text that no terminal would act on.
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

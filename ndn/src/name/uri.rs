//! The URI form of names, as ndn-cxx prints and parses it.

use std::fmt::{self, Write};
use std::str::FromStr;

use super::{Component, Name, is_valid_component};
use crate::tlv::types;

const NUMBERS: [(&str, u32); 5] = [
    ("seg", types::SEGMENT),
    ("off", types::BYTE_OFFSET),
    ("v", types::VERSION),
    ("t", types::TIMESTAMP),
    ("seq", types::SEQUENCE),
];
const DIGESTS: [(&str, u32); 2] =
    [("sha256digest", types::IMPLICIT_DIGEST), ("params-sha256", types::PARAMETERS_DIGEST)];

/// A component that is not valid in an NDN URI.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("name component {component:?} {problem}")]
pub struct ParseNameError {
    component: String,
    problem: &'static str,
}

impl FromStr for Name {
    type Err = ParseNameError;

    fn from_str(uri: &str) -> Result<Self, Self::Err> {
        let path = uri.strip_prefix("ndn:").unwrap_or(uri);
        path.split('/').filter(|text| !text.is_empty()).try_fold(Name::root(), |name, text| {
            append(&name, text).map_err(|problem| ParseNameError { component: text.into(), problem })
        })
    }
}

fn append(name: &Name, text: &str) -> Result<Name, &'static str> {
    let Some((label, value)) = text.split_once('=') else {
        return Ok(name.child(unescape(text)?));
    };
    if let Some((_, typ)) = NUMBERS.iter().find(|(known, _)| *known == label) {
        return Ok(name.with_number(*typ, value.parse().map_err(|_| "must hold a number")?));
    }
    let (typ, value) = match DIGESTS.iter().find(|(known, _)| *known == label) {
        Some((_, typ)) => (*typ, hex::decode(value).map_err(|_| "must hold hexadecimal digits")?),
        None => {
            (label.parse().map_err(|_| "has an unknown type; write a literal = as %3D")?, unescape(value)?)
        }
    };
    if !is_valid_component(typ, value.len()) {
        return Err("has a type or a length that is out of range");
    }
    Ok(name.with(typ, &value))
}

fn unescape(text: &str) -> Result<Vec<u8>, &'static str> {
    let mut value = Vec::with_capacity(text.len());
    let mut rest = text.as_bytes();
    while let Some((&byte, tail)) = rest.split_first() {
        let mut decoded = [byte];
        let escaped =
            byte == b'%' && tail.get(..2).is_some_and(|d| hex::decode_to_slice(d, &mut decoded).is_ok());
        value.push(if escaped { decoded[0] } else { byte });
        rest = if escaped { &tail[2..] } else { tail };
    }
    if value.iter().all(|&byte| byte == b'.') {
        let periods = value.len().checked_sub(3).ok_or("of periods only needs three more")?;
        value.truncate(periods);
    }
    Ok(value)
}

impl fmt::Display for Component<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let label =
            |table: &[(&'static str, u32)]| table.iter().find(|(_, typ)| *typ == self.typ).map(|e| e.0);
        if let Some(label) = label(&DIGESTS) {
            return write!(f, "{label}={}", hex::encode(self.value));
        }
        // A number that is not in its shortest form is printed as bytes, because decimal text would parse
        // back to different bytes.
        if let (Some(label), Some(number)) = (label(&NUMBERS), self.number(self.typ))
            && crate::tlv::Value::to_value(&number) == self.value
        {
            return write!(f, "{label}={number}");
        }
        if self.typ != types::GENERIC {
            write!(f, "{}=", self.typ)?;
        }
        if self.value.iter().all(|&byte| byte == b'.') {
            f.write_str("...")?;
        }
        self.value.iter().try_for_each(|&byte| match byte {
            b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'.' | b'_' | b'~' => f.write_char(byte.into()),
            _ => write!(f, "%{byte:02X}"),
        })
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_empty() {
            return f.write_char('/');
        }
        self.components().try_for_each(|component| write!(f, "/{component}"))
    }
}

impl fmt::Debug for Component<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

crate::serde_as_text!(Name);

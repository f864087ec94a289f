//! The names of nodes and of users.

use std::str::FromStr;
use std::sync::Arc;

use super::{BadName, text_name};

/// A node's name, `<node>.<site>`: two labels of up to 63 lower-case letters, digits and hyphens.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeName(Arc<str>);

/// A user's email address, in lower case.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Email(Arc<str>);

text_name!(NodeName);
text_name!(Email);

impl NodeName {
    /// The site that runs the node.
    pub fn site(&self) -> &str {
        self.0.split_once('.').map_or("", |(_, site)| site)
    }

    /// Whether `text` can be a node's own label or a site's name.
    pub fn is_label(text: &str) -> bool {
        (1..=63).contains(&text.len()) && text.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-'))
    }
}

impl FromStr for NodeName {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        match text.split_once('.') {
            Some((node, site)) if Self::is_label(node) && Self::is_label(site) => Ok(Self(text.into())),
            _ => Err(BadName::new(
                "node name",
                text,
                "write <node>.<site>, each of up to 63 lower-case letters, digits and hyphens",
            )),
        }
    }
}

impl FromStr for Email {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let address = text.trim().to_ascii_lowercase();
        let made_of = |part: &str, signs: &str| {
            !part.is_empty() && part.chars().all(|c| c.is_ascii_alphanumeric() || signs.contains(c))
        };
        match address.split_once('@') {
            Some((user, domain))
                if address.len() <= 254 && made_of(user, ".+-_'=") && made_of(domain, ".-") =>
            {
                Ok(Self(address.into()))
            }
            _ => Err(BadName::new(
                "email address",
                text,
                "write user@example.edu, in up to 254 ASCII characters",
            )),
        }
    }
}

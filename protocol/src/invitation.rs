//! Invitations: everything that a new user or site needs to find a federation, recognise it, and enrol.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use hydra_ndn::security::{random, sha256};
use hydra_ndn::tlv::{DecodeError, Value, Writer};
use hydra_ndn::{FaceUri, Name};

use crate::pasted::{self, Problem};
use crate::{Email, Names};

/// What every invitation's text begins with. The digit is the format's version.
pub const SCHEME: &str = "hydra-invitation-1:";

/// A site's join token or a user's one-time code. It has no `Display`, and `Debug` hides it.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(String);

/// The SHA-256 of a token's text, which is all that the NOC keeps of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct TokenDigest(pub [u8; 32]);

crate::byte_id!(TokenDigest);
hydra_ndn::serde_as_text!(TokenDigest);

impl Token {
    /// 128 random bits, in hexadecimal.
    pub fn generate() -> Self {
        Self(hex::encode(random::<16>()))
    }

    /// The secret text. Never write it to a log.
    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// The digest that the NOC stores in place of the token.
    pub fn digest(&self) -> TokenDigest {
        TokenDigest(sha256(self.0.as_bytes()))
    }
}

/// White space around a token is ignored.
impl From<&str> for Token {
    fn from(text: &str) -> Self {
        Self(text.trim().into())
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

impl Value for Token {
    fn encode_value(&self, out: &mut Writer) {
        self.0.encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        String::decode_value(value).map(Self)
    }
}

impl FromStr for TokenDigest {
    type Err = &'static str;

    /// The error does not quote the text, which may be the token itself, pasted by mistake.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut digest = [0; 32];
        hex::decode_to_slice(text.trim(), &mut digest).map_err(|_| "a SHA-256 has 64 hexadecimal digits")?;
        Ok(Self(digest))
    }
}

impl Value for Names {
    fn encode_value(&self, out: &mut Writer) {
        self.prefix().encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        Name::decode_value(value)?.try_into().map_err(|_| DecodeError::Invalid("not a federation prefix"))
    }
}

hydra_ndn::tlv_struct! {
    /// An invitation for a site or for a user. Its text is one line, and is a secret if it has a token.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Invitation {
        /// The federation's prefix.
        7 => pub prefix: Names,
        /// The SHA-256 of the anchor's certificate. The newcomer uses it to check that it has reached the
        /// right NOC.
        128 => pub fingerprint: [u8; 32],
        /// TCP faces that lead to the NOC.
        129 => pub faces: Vec<FaceUri>,
        /// The site whose nodes may enrol, if this invitation is for a site.
        130 => pub site: Option<String>,
        /// The user who may enrol, if this invitation is for a user.
        131 => pub email: Option<Email>,
        /// The site's token or the user's code. A user who has none is mailed a PIN.
        132 => pub token: Option<Token>,
    }
}

/// Text that is not an invitation. The message never quotes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadInvitation {
    /// The text does not begin with [`SCHEME`].
    #[error("an invitation begins with {SCHEME:?}, and this text does not")]
    NotOne,
    /// The text was cut short or changed.
    #[error("the invitation is cut short or damaged; copy it again, whole")]
    Damaged,
}

impl fmt::Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&pasted::encode(SCHEME, self))
    }
}

impl FromStr for Invitation {
    type Err = BadInvitation;

    fn from_str(text: &str) -> Result<Self, BadInvitation> {
        pasted::decode(SCHEME, text).map_err(|problem| match problem {
            Problem::OtherScheme => BadInvitation::NotOne,
            Problem::Damaged => BadInvitation::Damaged,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn invitation() -> Invitation {
        Invitation {
            prefix: "/hydra".parse().unwrap(),
            fingerprint: [7; 32],
            faces: vec!["tcp://ndn.example.edu:6363".parse().unwrap()],
            site: Some("clemson".into()),
            email: None,
            token: Some("hush".into()),
        }
    }

    #[test]
    fn text_survives_being_wrapped() {
        let text = invitation().to_string();
        assert_eq!(format!(" {}\r\n{}\n", &text[..50], &text[50..]).parse(), Ok(invitation()));
    }

    #[test]
    fn every_cut_is_noticed() {
        let text = invitation().to_string();
        for len in SCHEME.len()..text.len() {
            assert_eq!(text[..len].parse::<Invitation>(), Err(BadInvitation::Damaged));
        }
    }

    #[test]
    fn debug_output_hides_the_token() {
        assert!(!format!("{:?}", invitation()).contains("hush"));
    }
}

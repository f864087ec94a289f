//! The structures that NDNCERT sends.

use std::fmt;

use bytes::Bytes;

use crate::name::WrappedName;
use crate::security::Certificate;
use crate::tlv::{DecodeError, Field, Fields, Writer};

const PARAMETER_KEY: u32 = 133;
const PARAMETER_VALUE: u32 = 135;

/// The named values of a probe or of one round of a challenge. `Debug` hides the values.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Parameters(Vec<(String, Bytes)>);

impl Parameters {
    /// Adds a value.
    pub fn with(mut self, key: &str, value: impl AsRef<[u8]>) -> Self {
        self.0.push((key.into(), Bytes::copy_from_slice(value.as_ref())));
        self
    }

    /// The value for `key`. If it is missing, the error is the rejection to send.
    pub fn get(&self, key: &str) -> Result<&Bytes, Rejection> {
        let found = self.0.iter().find(|(known, _)| known == key).map(|(_, value)| value);
        found.ok_or_else(|| {
            ErrorCode::InvalidParameter.because(format_args!("the parameter {key} is missing"))
        })
    }

    /// The value for `key` as text, without surrounding white space.
    pub fn text(&self, key: &str) -> Result<&str, Rejection> {
        let text = str::from_utf8(self.get(key)?).map(str::trim);
        text.map_err(|_| ErrorCode::InvalidParameter.because(format_args!("the parameter {key} is not text")))
    }
}

impl fmt::Debug for Parameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.iter().map(|(key, _)| key)).finish()
    }
}

/// Keys and values alternate among the other elements of a structure.
impl Field for Parameters {
    fn put(&self, _: u32, out: &mut Writer) {
        for (key, value) in &self.0 {
            key.put(PARAMETER_KEY, out);
            value.put(PARAMETER_VALUE, out);
        }
    }

    fn take(_: u32, fields: &Fields) -> Result<Self, DecodeError> {
        let keys: Vec<String> = Field::take(PARAMETER_KEY, fields)?;
        let values: Vec<Bytes> = Field::take(PARAMETER_VALUE, fields)?;
        if keys.len() != values.len() {
            return Err(DecodeError::Invalid("parameter keys and values do not pair up"));
        }
        Ok(Self(keys.into_iter().zip(values).collect()))
    }
}

crate::tlv_enum! {
    /// Why an authority rejects a request.
    pub enum ErrorCode {
        /// The Interest is malformed.
        BadInterest = 1,
        /// The Interest's parameters are malformed.
        BadParameterFormat = 2,
        /// A signature is wrong.
        BadSignature = 3,
        /// A parameter is missing or not acceptable.
        InvalidParameter = 4,
        /// The requester may not have this name.
        NameNotAllowed = 5,
        /// The validity period is not acceptable.
        BadValidity = 6,
        /// The challenge was failed too often.
        OutOfTries = 7,
        /// The challenge took too long.
        OutOfTime = 8,
        /// The probe leads to no name.
        NoNames = 9,
    }
}

impl ErrorCode {
    /// A rejection with this code.
    pub fn because(self, reason: impl fmt::Display) -> Rejection {
        Rejection { code: self, reason: reason.to_string() }
    }
}

impl From<DecodeError> for Rejection {
    fn from(cause: DecodeError) -> Self {
        ErrorCode::BadParameterFormat.because(cause)
    }
}

/// What a challenge asks of the requester next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prompt {
    /// The challenge's status text, such as `need-code`.
    pub status: String,
    /// What the requester needs to answer.
    pub parameters: Parameters,
}

impl From<&str> for Prompt {
    fn from(status: &str) -> Self {
        Self { status: status.into(), parameters: Parameters::default() }
    }
}

crate::tlv_enum! {
    pub(super) enum Status {
        Before = 0,
        Challenge = 1,
        Pending = 2,
        Success = 3,
        Failure = 4,
    }
}

crate::tlv_struct! {
    /// An authority's refusal. It is not encrypted, so the reason must hold no secret.
    #[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
    #[error("{reason}")]
    pub struct Rejection {
        /// The kind of refusal.
        171 => pub code: ErrorCode,
        /// The reason, for a person.
        173 => pub reason: String,
    }

    /// What an authority says about itself.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct Profile {
        /// The prefix under which the authority answers, without the `CA` component.
        129 => pub prefix: WrappedName,
        /// A one-line description for people.
        131 => pub info: String,
        /// The parameters that a probe needs.
        133 => pub probe_keys: Vec<String>,
        /// The longest validity that the authority grants, in seconds.
        139 => pub max_validity_secs: u64,
        /// The encoded certificate under which the authority signs.
        137 => pub certificate: Bytes,
    }

    pub(super) struct ProbeRequest {
        133 => pub parameters: Parameters,
    }

    pub(super) struct ProbeReply {
        141 => pub names: Vec<WrappedName>,
    }

    pub(super) struct NewRequest {
        145 => pub ecdh: Bytes,
        147 => pub request: WrappedCertificate,
    }

    pub(super) struct WrappedCertificate {
        6 => pub certificate: Certificate,
    }

    pub(super) struct NewReply {
        145 => pub ecdh: Bytes,
        149 => pub salt: Bytes,
        151 => pub id: [u8; 8],
        153 => pub challenges: Vec<String>,
    }

    pub(super) struct ChallengeRequest {
        161 => pub challenge: Option<String>,
        133 => pub parameters: Parameters,
    }

    pub(super) struct ChallengeReply {
        155 => pub status: Status,
        163 => pub challenge_status: Option<String>,
        165 => pub tries_left: Option<u32>,
        167 => pub secs_left: Option<u64>,
        169 => pub issued: Option<WrappedName>,
        30 => pub hint: Option<WrappedName>,
        133 => pub parameters: Parameters,
    }
}

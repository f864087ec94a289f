//! Values as one line of text that people copy and paste: a scheme, then the value and a checksum in base64url.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hydra_ndn::security::sha256;
use hydra_ndn::tlv::Value;

const CHECKSUM_LEN: usize = 4;

/// Why text is not the value that was expected.
pub(crate) enum Problem {
    OtherScheme,
    Damaged,
}

pub(crate) fn encode(scheme: &str, value: &impl Value) -> String {
    let value = value.to_value();
    let checked = [&value[..], &sha256(&value)[..CHECKSUM_LEN]].concat();
    format!("{scheme}{}", BASE64_URL_SAFE_NO_PAD.encode(checked))
}

/// White space is ignored, since mail programs wrap long lines.
pub(crate) fn decode<T: Value>(scheme: &str, text: &str) -> Result<T, Problem> {
    let text: String = text.trim_start_matches('\u{feff}').split_whitespace().collect();
    let encoded = text.strip_prefix(scheme).ok_or(Problem::OtherScheme)?;
    let decode = || {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(encoded).ok()?;
        let (value, checksum) = bytes.split_last_chunk::<CHECKSUM_LEN>()?;
        sha256(value).starts_with(checksum).then(|| T::decode_value(value.to_vec().into()).ok())?
    };
    decode().ok_or(Problem::Damaged)
}

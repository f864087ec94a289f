//! NDNCERT 0.3: asking an authority for a certificate, and being one.
//!
//! A requester opens a [`Session`] with a self-signed certificate, agrees on a key with the
//! [`Authority`], and answers a challenge under that key until it is issued a certificate. What the
//! challenges are, and who gets which name, is up to the authority's [`Registrar`].

mod authority;
mod cipher;
mod messages;
pub mod possession;
mod requester;

pub use authority::{Authority, MAX_TRIES, Registrar, Verdict};
pub use messages::{ErrorCode, Parameters, Profile, Prompt, Rejection};
pub use requester::{Progress, RequestError, Session};

/// The challenge in which the authority mails a code to the address in the parameter [`EMAIL`].
pub const EMAIL: &str = "email";
/// The challenge in which the requester was given a code by other means.
pub const PIN: &str = "pin";
/// The parameter that carries the code, in either challenge.
pub const CODE: &str = "code";
/// The status that asks for the code.
pub const NEED_CODE: &str = "need-code";
/// The status that asks for the code again.
pub const WRONG_CODE: &str = "wrong-code";

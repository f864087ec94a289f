//! The `possession` challenge: the requester shows a certificate, and signs a nonce with its key.

use super::{ErrorCode, Parameters, Prompt, Rejection};
use crate::Data;
use crate::security::{Certificate, SigningKey, random};

/// The challenge's name.
pub const NAME: &str = "possession";
const CREDENTIAL: &str = "issued-cert";
const NONCE: &str = "nonce";
const PROOF: &str = "proof";

/// The requester's first round.
pub fn show(credential: &Certificate) -> Parameters {
    Parameters::default().with(CREDENTIAL, credential.data().wire())
}

/// The requester's second round, or `None` if `prompt` holds no proper nonce.
pub fn prove(prompt: &Prompt, key: &SigningKey) -> Option<Parameters> {
    // Signing bytes of any length would let an authority have a packet signed in our name.
    let nonce = prompt.parameters.get(NONCE).ok().filter(|nonce| nonce.len() == 16)?;
    Some(Parameters::default().with(PROOF, key.sign(nonce)))
}

/// The authority's state between the two rounds.
#[derive(Debug)]
pub struct Possession {
    /// What was shown. Whether it is trusted, and for which name, is for the registrar to say.
    pub credential: Certificate,
    nonce: [u8; 16],
}

impl Possession {
    /// Reads the first round, and makes the prompt for the second.
    pub fn begin(parameters: &Parameters) -> Result<(Self, Prompt), Rejection> {
        let credential = Certificate::from_data(Data::decode(parameters.get(CREDENTIAL)?.clone())?)?;
        let nonce = random();
        let prompt =
            Prompt { status: "need-proof".into(), parameters: Parameters::default().with(NONCE, nonce) };
        Ok((Self { credential, nonce }, prompt))
    }

    /// Checks the second round.
    pub fn check(&self, parameters: &Parameters) -> Result<(), Rejection> {
        match self.credential.public_key().verifies_bytes(&self.nonce, parameters.get(PROOF)?) {
            true => Ok(()),
            false => {
                Err(ErrorCode::InvalidParameter.because("the proof was not made with the certificate's key"))
            }
        }
    }
}

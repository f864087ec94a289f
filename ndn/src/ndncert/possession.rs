//! The `possession` challenge: the requester shows a certificate, and signs a nonce with its key.

use super::{ErrorCode, Parameters, Prompt, Rejection};
use crate::Data;
use crate::security::{Certificate, SigningKey, random};

/// The challenge's name.
pub const NAME: &str = "possession";
const CREDENTIAL: &str = "issued-cert";
const NONCE: &str = "nonce";
const PROOF: &str = "proof";

/// The parameters of the requester's first round, which present its current certificate.
pub fn show(credential: &Certificate) -> Parameters {
    Parameters::default().with(CREDENTIAL, credential.data().wire())
}

/// The parameters of the requester's second round, which sign the nonce. Returns `None` unless `prompt` has a
/// nonce of 16 bytes.
pub fn prove(prompt: &Prompt, key: &SigningKey) -> Option<Parameters> {
    // If any length were accepted, an authority could make the requester sign a whole packet.
    let nonce = prompt.parameters.get(NONCE).ok().filter(|nonce| nonce.len() == 16)?;
    Some(Parameters::default().with(PROOF, key.sign(nonce)))
}

/// The authority's state between the two rounds.
#[derive(Debug)]
pub struct Possession {
    /// The certificate that the requester presented. The registrar must decide whether to trust it, and for
    /// which name.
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

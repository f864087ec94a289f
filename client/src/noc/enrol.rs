//! Obtaining a certificate over NDNCERT. The key is the caller's, and only its public half is sent.

use std::time::Duration;

use hydra_ndn::Name;
use hydra_ndn::face::Dialer;
use hydra_ndn::ndncert::{self, Parameters, Progress, Session, possession};
use hydra_ndn::security::SigningKey;
use hydra_protocol::Email;
use hydra_protocol::identity::Identity;
use hydra_protocol::invitation::Token;

use super::{Noc, NocError, connect, untrusted};

/// The lifetime to request. It is longer than any NOC grants, so the NOC's own limit applies.
const LIFETIME_ASKED: Duration = Duration::from_secs(3650 * 86_400);

/// An enrolment that waits for the PIN that was mailed.
#[derive(Debug)]
pub struct MailedPin {
    dialer: Dialer,
    session: Session,
    key: SigningKey,
}

/// The result of entering a PIN.
#[derive(Debug)]
pub enum PinOutcome {
    /// The PIN was right, and the user now has this identity.
    Enrolled(Identity),
    /// The PIN was wrong, and the user may try again.
    Wrong(Box<MailedPin>),
}

impl Noc {
    /// Enrols a node with its site's token, or a user with a one-time code.
    pub async fn enrol(&self, identity: &Name, key: SigningKey, token: &Token) -> Result<Identity, NocError> {
        let mut session = self.open(identity, &key).await?;
        session.answer(ndncert::PIN, Parameters::default()).await?;
        let code = Parameters::default().with(ndncert::CODE, token.reveal());
        issued(session.answer(ndncert::PIN, code).await?, key)
    }

    /// Asks the NOC to mail a PIN to a user on the allow-list.
    pub async fn mail_pin(&self, email: &Email, key: SigningKey) -> Result<MailedPin, NocError> {
        let mut session = self.open(&self.trust.names().user(email), &key).await?;
        session.answer(ndncert::EMAIL, Parameters::default().with(ndncert::EMAIL, email.as_str())).await?;
        Ok(MailedPin { dialer: self.dialer.clone(), session, key })
    }

    /// Obtains a new certificate for the same key, by proving possession of one that is still valid.
    pub async fn renew(&self, current: &Identity) -> Result<Identity, NocError> {
        let mut session = self.open(&current.certificate().identity(), current.key()).await?;
        let proof = match session.answer(possession::NAME, possession::show(current.certificate())).await? {
            Progress::Asked(prompt) => possession::prove(&prompt, current.key()),
            Progress::Issued(_) => None,
        };
        let proof = proof.ok_or_else(|| untrusted("it sent no nonce to sign"))?;
        issued(session.answer(possession::NAME, proof).await?, current.key().clone())
    }

    async fn open(&self, identity: &Name, key: &SigningKey) -> Result<Session, NocError> {
        let (prefix, anchor) = (self.trust.names().noc(), self.trust.anchor());
        Ok(Session::open(&connect(&self.dialer).await?, &prefix, anchor, identity, key, LIFETIME_ASKED)
            .await?)
    }
}

impl MailedPin {
    /// Sends the PIN. The third wrong one is an error.
    pub async fn answer(mut self, pin: &str) -> Result<PinOutcome, NocError> {
        // The connection may have closed while the user waited for the mail.
        self.session.move_to(connect(&self.dialer).await?);
        match self.session.answer(ndncert::EMAIL, Parameters::default().with(ndncert::CODE, pin)).await? {
            Progress::Asked(_) => Ok(PinOutcome::Wrong(Box::new(self))),
            done => issued(done, self.key).map(PinOutcome::Enrolled),
        }
    }
}

fn issued(progress: Progress, key: SigningKey) -> Result<Identity, NocError> {
    match progress {
        Progress::Issued(certificate) => Identity::new(key, certificate),
        Progress::Asked(_) => None,
    }
    .ok_or_else(|| untrusted("it neither issued a certificate nor said why not"))
}

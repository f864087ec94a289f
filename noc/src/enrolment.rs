//! Enrolment: who gets which certificate, and by which challenge.

use std::collections::HashMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

use hydra_ndn::Name;
use hydra_ndn::name::WrappedName;
use hydra_ndn::ndncert::possession::{self, Possession};
use hydra_ndn::ndncert::{
    CODE, EMAIL, ErrorCode, NEED_CODE, PIN, Parameters, Profile, Registrar, Rejection, Verdict, WRONG_CODE,
};
use hydra_ndn::packet::Validity;
use hydra_ndn::security::{Certificate, Signer, random};
use hydra_ndn::time::UnixTime;
use hydra_protocol::invitation::{Token, TokenDigest};
use hydra_protocol::trust::When;
use hydra_protocol::{Email, NodeName};

use crate::config::Lifetimes;
use crate::limit::RateLimit;
use crate::mail::PinMail;
use crate::storage::Storage;

/// A PIN has eight digits and may be tried three times. This limit therefore allows about twelve guesses an hour,
/// each with a chance of one in a hundred million.
const MAILS_PER_ADDRESS: RateLimit = RateLimit::new(4, Duration::from_secs(900));
/// Every signed statement carries its signer's certificate, and a longer key id would not fit.
const MAX_KEY_ID_BYTES: usize = 8;
/// A certificate starts this long before it is issued, so that it is valid at once on a machine with a slow clock.
const BACKDATING: Duration = Duration::from_secs(300);

/// A challenge has two rounds. This is what the NOC expects in the second.
#[derive(Debug)]
pub(crate) enum ChallengeState {
    Token,
    MailedPin(TokenDigest),
    Proof(Possession),
}

enum Member {
    Node(NodeName),
    User(Email),
}

/// The settings of enrolment, and what it remembers from one request to the next.
#[derive(Debug)]
pub(crate) struct Enrolment {
    /// Whether a mail server is configured.
    pub can_mail: bool,
    /// The PIN that the server must mail before it answers the latest request.
    pub outgoing_mail: Option<PinMail>,
    lifetimes: Lifetimes,
    /// Only addresses on the allow-list get an entry, which bounds the table.
    mail_limits: HashMap<Email, RateLimit>,
}

/// Decides one request for the NDNCERT authority, and stores the certificate that it issues.
pub(crate) struct Issuer<'a> {
    pub enrolment: &'a mut Enrolment,
    pub storage: &'a mut Storage,
}

fn not_allowed(reason: impl Display) -> Rejection {
    ErrorCode::NameNotAllowed.because(reason)
}

fn invalid(reason: impl Display) -> Rejection {
    ErrorCode::InvalidParameter.because(reason)
}

impl Enrolment {
    pub fn new(lifetimes: Lifetimes, can_mail: bool) -> Self {
        Self { can_mail, outgoing_mail: None, lifetimes, mail_limits: HashMap::new() }
    }
}

impl Issuer<'_> {
    /// Finds which member made the request, and checks that this member may have this key certified. Every round of a
    /// challenge checks again, because the member may have been removed in between.
    fn member(&self, request: &Certificate) -> Result<Member, Rejection> {
        self.storage.check_has_key().map_err(|refusal| invalid(refusal.reason))?;
        let (registry, identity, key) = (self.storage.registry(), request.identity(), request.key_name());
        let names = &registry.names;
        let member = match (names.node_of(&identity), names.user_of(&identity)) {
            (Some(node), _) if registry.is_removed(&identity) && !registry.added.departed.contains(&node) => {
                return Err(not_allowed(format_args!(
                    "the node {node} has been removed from the federation"
                )));
            }
            (Some(node), _) => Member::Node(node),
            (_, Some(email)) if registry.is_listed(&email) => Member::User(email),
            (_, Some(email)) => return Err(not_invited(&email)),
            _ => {
                return Err(not_allowed(format_args!(
                    "a name here is {names}/32=users/<email> or {names}/32=nodes/<node>, in lower case"
                )));
            }
        };
        if key.last().is_some_and(|id| id.value.len() > MAX_KEY_ID_BYTES) {
            return Err(not_allowed(format_args!("a key's id is at most {MAX_KEY_ID_BYTES} bytes")));
        }
        if registry.policy.revocations.contains(&key) {
            return Err(not_allowed("this key is revoked; make a new one"));
        }
        Ok(member)
    }

    fn mail_pin(&mut self, email: Email, parameters: &Parameters) -> Result<ChallengeState, Rejection> {
        if parameters.text(EMAIL)?.parse().ok().as_ref() != Some(&email) {
            return Err(invalid("the address is not the one in the name that is asked for"));
        }
        if !self
            .enrolment
            .mail_limits
            .entry(email.clone())
            .or_insert(MAILS_PER_ADDRESS)
            .admits(Instant::now())
        {
            let reason = format_args!(
                "too many PINs were mailed to {email}; wait 15 minutes, or ask an admin for a code"
            );
            return Err(ErrorCode::OutOfTries.because(reason));
        }
        let pin = Token::from(format!("{:08}", u64::from_be_bytes(random()) % 100_000_000).as_str());
        let pending = ChallengeState::MailedPin(pin.digest());
        self.enrolment.outgoing_mail =
            Some(PinMail { to: email, federation: self.storage.registry().names.clone(), pin });
        Ok(pending)
    }

    /// A wrong token ends the request. Tokens are pasted and not typed, so a second try would not help.
    fn check_token(&self, now: UnixTime, member: &Member, given: TokenDigest) -> Result<(), Rejection> {
        let state = &self.storage.registry().state;
        match member {
            Member::Node(node)
                if state.sites.iter().any(|s| s.name == node.site() && s.token_sha256 == given) =>
            {
                Ok(())
            }
            Member::Node(node) => Err(not_allowed(format_args!(
                "the token does not admit nodes of the site {}: it is another site's, or has been replaced",
                node.site()
            ))),
            Member::User(email)
                if state.codes.iter().any(|c| c.email == *email && c.digest == given && now <= c.expires) =>
            {
                Ok(())
            }
            Member::User(_) => {
                Err(invalid("the code is wrong, used or expired; ask an admin for a new invitation"))
            }
        }
    }

    /// Checks the certificate shown for a renewal. It must be for the same key. Otherwise someone could move to a new
    /// key, and keep access after the old one is revoked.
    fn check_credential(
        &self,
        now: UnixTime,
        member: &Member,
        request: &Certificate,
        shown: &Certificate,
    ) -> Result<(), Rejection> {
        self.storage.trust().principal(shown, When::Now(now)).map_err(|refusal| invalid(refusal.reason))?;
        if shown.identity() != request.identity() || shown.public_key() != request.public_key() {
            return Err(not_allowed("a certificate is renewed only for its own name and key"));
        }
        let latest = self.storage.registry().issued_to(shown.identity()).last();
        // After a restore, the latest certificate on record may be older than the one that is shown.
        let has_replaced_it = |latest: &Certificate| {
            latest.public_key() != shown.public_key() && issued_at(latest) >= issued_at(shown)
        };
        if matches!(member, Member::Node(_)) && latest.is_some_and(has_replaced_it) {
            return Err(not_allowed("another key has enrolled under this node's name since"));
        }
        Ok(())
    }

    fn issue(
        &mut self,
        now: UnixTime,
        member: &Member,
        request: &Certificate,
        spends_code: bool,
    ) -> Result<Certificate, Rejection> {
        let lifetime = match member {
            Member::User(_) => self.enrolment.lifetimes.user.0,
            Member::Node(node) => {
                self.storage.registry().check_room_for(node).map_err(not_allowed)?;
                self.enrolment.lifetimes.node.0
            }
        };
        let validity = Validity {
            not_before: now - BACKDATING,
            not_after: request.validity().not_after.min(now + lifetime),
        };
        let anchor = self.storage.anchor();
        let certificate =
            Certificate::issue(&request.key_name(), request.public_key(), "NOC", now, validity, anchor)?;
        let recorded = self.storage.change(|registry| {
            registry.record(now, certificate.clone());
            match member {
                Member::Node(node) => registry.admit_node(node),
                Member::User(email) => {
                    registry.state.codes.retain(|code| !spends_code || code.email != *email)
                }
            }
            Ok(())
        });
        recorded.map_err(|refusal| invalid(refusal.reason))?;
        tracing::info!(certificate = %certificate.name(), until = %validity.not_after, "issued a certificate");
        Ok(certificate)
    }
}

/// When the NOC issued a certificate, to the second.
pub(crate) fn issued_at(certificate: &Certificate) -> UnixTime {
    certificate.validity().not_before + BACKDATING
}

fn not_invited(email: &Email) -> Rejection {
    not_allowed(format_args!("{email} is not on the allow-list; ask an admin for an invitation"))
}

impl Registrar for Issuer<'_> {
    type State = ChallengeState;

    fn profile(&self, prefix: &Name) -> Profile {
        Profile {
            prefix: WrappedName { name: prefix.clone() },
            info: format!("The NOC of the Hydra federation {}", self.storage.registry().names),
            probe_keys: vec![EMAIL.into()],
            max_validity_secs: self.enrolment.lifetimes.user.0.max(self.enrolment.lifetimes.node.0).as_secs(),
            certificate: self.storage.anchor().certificate().data().wire().clone(),
        }
    }

    fn signer(&self) -> &dyn Signer {
        self.storage.anchor()
    }

    fn suggest(&self, parameters: &Parameters) -> Result<Vec<Name>, Rejection> {
        let (registry, email) = (self.storage.registry(), parameters.text(EMAIL)?.parse().map_err(invalid)?);
        if registry.is_listed(&email) {
            Ok(vec![registry.names.user(&email)])
        } else {
            Err(not_invited(&email))
        }
    }

    fn challenges(&self, request: &Certificate) -> Result<Vec<String>, Rejection> {
        let by_mail = matches!(self.member(request)?, Member::User(_)) && self.enrolment.can_mail;
        Ok(by_mail.then_some(EMAIL).into_iter().chain([PIN, possession::NAME]).map(String::from).collect())
    }

    fn judge(
        &mut self,
        now: UnixTime,
        request: &Certificate,
        challenge: &str,
        parameters: &Parameters,
        state: &mut Option<ChallengeState>,
    ) -> Result<Verdict, Rejection> {
        let member = self.member(request)?;
        // Only digests are compared, so the time that a comparison takes reveals nothing about the secret.
        let given = || parameters.text(CODE).map(|code| Token::from(code).digest());
        let Some(pending) = state else {
            let (pending, prompt) = match (challenge, member) {
                (EMAIL, Member::User(email)) => (self.mail_pin(email, parameters)?, NEED_CODE.into()),
                (possession::NAME, _) => Possession::begin(parameters)
                    .map(|(shown, prompt)| (ChallengeState::Proof(shown), prompt))?,
                _ => (ChallengeState::Token, NEED_CODE.into()),
            };
            *state = Some(pending);
            return Ok(Verdict::Ask(prompt));
        };
        match pending {
            ChallengeState::MailedPin(pin) if given()? != *pin => {
                return Ok(Verdict::Wrong(WRONG_CODE.into()));
            }
            ChallengeState::MailedPin(_) => {}
            ChallengeState::Token => self.check_token(now, &member, given()?)?,
            ChallengeState::Proof(shown) => {
                shown.check(parameters)?;
                self.check_credential(now, &member, request, &shown.credential)?;
            }
        }
        self.issue(now, &member, request, matches!(pending, ChallengeState::Token)).map(Verdict::Issue)
    }
}

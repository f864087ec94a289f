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
use crate::ledger::Ledger;
use crate::limit::RateLimit;
use crate::mail::Letter;

/// With three tries a PIN, this allows about a dozen guesses an hour at one in a hundred million.
const MAILS_PER_ADDRESS: RateLimit = RateLimit::new(4, Duration::from_secs(900));
/// Every statement carries its signer's certificate, and has room for no longer an id.
const MAX_KEY_ID_BYTES: usize = 8;
/// A new certificate is already valid on machines whose clocks are this far behind.
const BACKDATING: Duration = Duration::from_secs(300);

/// What the first round of a challenge left for the second.
#[derive(Debug)]
pub(crate) enum Awaited {
    Token,
    MailedPin(TokenDigest),
    Proof(Possession),
}

enum Member {
    Node(NodeName),
    User(Email),
}

#[derive(Debug)]
pub(crate) struct Desk {
    pub ledger: Ledger,
    pub mails: bool,
    /// The mail that the last round asks for.
    pub outgoing: Option<Letter>,
    lifetimes: Lifetimes,
    /// Only listed addresses get an entry.
    mail_limits: HashMap<Email, RateLimit>,
}

fn barred(reason: impl Display) -> Rejection {
    ErrorCode::NameNotAllowed.because(reason)
}

fn invalid(reason: impl Display) -> Rejection {
    ErrorCode::InvalidParameter.because(reason)
}

impl Desk {
    pub fn new(ledger: Ledger, lifetimes: Lifetimes, mails: bool) -> Self {
        Self { ledger, mails, outgoing: None, lifetimes, mail_limits: HashMap::new() }
    }

    /// Who asks, if they may have this key certified at all. It is asked again in every round,
    /// since they may be removed in between.
    fn member(&self, request: &Certificate) -> Result<Member, Rejection> {
        self.ledger.check_has_key().map_err(|refusal| invalid(refusal.reason))?;
        let (registry, identity, key) = (self.ledger.registry(), request.identity(), request.key_name());
        let names = &registry.names;
        let member = match (names.node_of(&identity), names.user_of(&identity)) {
            (Some(node), _) if registry.is_removed(&identity) && !registry.departed.contains(&node) => {
                return Err(barred(format_args!("the node {node} has been removed from the federation")));
            }
            (Some(node), _) => Member::Node(node),
            (_, Some(email)) if registry.is_listed(&email) => Member::User(email),
            (_, Some(email)) => return Err(not_invited(&email)),
            _ => {
                return Err(barred(format_args!(
                    "a name here is {names}/32=users/<email> or {names}/32=nodes/<node>, in lower case"
                )));
            }
        };
        if key.last().is_some_and(|id| id.value.len() > MAX_KEY_ID_BYTES) {
            return Err(barred(format_args!("a key's id is at most {MAX_KEY_ID_BYTES} bytes")));
        }
        if registry.policy.revocations.contains(&key) {
            return Err(barred("this key is revoked; make a new one"));
        }
        Ok(member)
    }

    fn mail_pin(&mut self, email: Email, parameters: &Parameters) -> Result<Awaited, Rejection> {
        if parameters.text(EMAIL)?.parse().ok().as_ref() != Some(&email) {
            return Err(invalid("the address is not the one in the name that is asked for"));
        }
        if !self.mail_limits.entry(email.clone()).or_insert(MAILS_PER_ADDRESS).admits(Instant::now()) {
            let reason = format_args!(
                "too many PINs were mailed to {email}; wait 15 minutes, or ask an admin for a code"
            );
            return Err(ErrorCode::OutOfTries.because(reason));
        }
        let pin = Token::from(format!("{:08}", u64::from_be_bytes(random()) % 100_000_000).as_str());
        let awaited = Awaited::MailedPin(pin.digest());
        self.outgoing = Some(Letter { to: email, federation: self.ledger.registry().names.clone(), pin });
        Ok(awaited)
    }

    /// Tokens are too long to mistype, so a wrong one ends the request.
    fn check_token(&self, now: UnixTime, member: &Member, given: TokenDigest) -> Result<(), Rejection> {
        let books = &self.ledger.registry().books;
        match member {
            Member::Node(node)
                if books.sites.iter().any(|s| s.name == node.site() && s.token_sha256 == given) =>
            {
                Ok(())
            }
            Member::Node(node) => Err(barred(format_args!(
                "the token does not admit nodes of the site {}: it is another site's, or has been replaced",
                node.site()
            ))),
            Member::User(email)
                if books.codes.iter().any(|c| c.email == *email && c.digest == given && now <= c.expires) =>
            {
                Ok(())
            }
            Member::User(_) => {
                Err(invalid("the code is wrong, used or expired; ask an admin for a new invitation"))
            }
        }
    }

    /// Only the same key is renewed, so that revoking a key leaves its holder nothing.
    fn check_credential(
        &self,
        now: UnixTime,
        member: &Member,
        request: &Certificate,
        shown: &Certificate,
    ) -> Result<(), Rejection> {
        self.ledger.trust().principal(shown, When::Now(now)).map_err(|refusal| invalid(refusal.reason))?;
        if shown.identity() != request.identity() || shown.public_key() != request.public_key() {
            return Err(barred("a certificate is renewed only for its own name and key"));
        }
        let latest = self.ledger.registry().issued_to(shown.identity()).last();
        // Books that came from a backup may end with an earlier key than the one that is shown.
        let has_replaced_it = |latest: &Certificate| {
            latest.public_key() != shown.public_key() && issued_at(latest) >= issued_at(shown)
        };
        if matches!(member, Member::Node(_)) && latest.is_some_and(has_replaced_it) {
            return Err(barred("another key has enrolled under this node's name since"));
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
            Member::User(_) => self.lifetimes.user.0,
            Member::Node(node) => {
                self.ledger.registry().check_room_for(node).map_err(barred)?;
                self.lifetimes.node.0
            }
        };
        let validity = Validity {
            not_before: now - BACKDATING,
            not_after: request.validity().not_after.min(now + lifetime),
        };
        let anchor = self.ledger.anchor();
        let certificate =
            Certificate::issue(&request.key_name(), request.public_key(), "NOC", now, validity, anchor)?;
        let recorded = self.ledger.change(|registry| {
            registry.record(now, certificate.clone());
            match member {
                Member::Node(node) => registry.admit_node(node),
                Member::User(email) => {
                    registry.books.codes.retain(|code| !spends_code || code.email != *email)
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
    barred(format_args!("{email} is not on the allow-list; ask an admin for an invitation"))
}

impl Registrar for Desk {
    type State = Awaited;

    fn profile(&self, prefix: &Name) -> Profile {
        Profile {
            prefix: WrappedName { name: prefix.clone() },
            info: format!("The NOC of the Hydra federation {}", self.ledger.registry().names),
            probe_keys: vec![EMAIL.into()],
            max_validity_secs: self.lifetimes.user.0.max(self.lifetimes.node.0).as_secs(),
            certificate: self.ledger.anchor().certificate().data().wire().clone(),
        }
    }

    fn signer(&self) -> &dyn Signer {
        self.ledger.anchor()
    }

    fn suggest(&self, parameters: &Parameters) -> Result<Vec<Name>, Rejection> {
        let (registry, email) = (self.ledger.registry(), parameters.text(EMAIL)?.parse().map_err(invalid)?);
        if registry.is_listed(&email) {
            Ok(vec![registry.names.user(&email)])
        } else {
            Err(not_invited(&email))
        }
    }

    fn challenges(&self, request: &Certificate) -> Result<Vec<String>, Rejection> {
        let by_mail = matches!(self.member(request)?, Member::User(_)) && self.mails;
        Ok(by_mail.then_some(EMAIL).into_iter().chain([PIN, possession::NAME]).map(String::from).collect())
    }

    fn judge(
        &mut self,
        now: UnixTime,
        request: &Certificate,
        challenge: &str,
        parameters: &Parameters,
        state: &mut Option<Awaited>,
    ) -> Result<Verdict, Rejection> {
        let member = self.member(request)?;
        // Digests are compared, so the time that it takes tells nothing about the secret.
        let given = || parameters.text(CODE).map(|code| Token::from(code).digest());
        let Some(awaited) = state else {
            let (awaited, prompt) = match (challenge, member) {
                (EMAIL, Member::User(email)) => (self.mail_pin(email, parameters)?, NEED_CODE.into()),
                (possession::NAME, _) => {
                    Possession::begin(parameters).map(|(shown, prompt)| (Awaited::Proof(shown), prompt))?
                }
                _ => (Awaited::Token, NEED_CODE.into()),
            };
            *state = Some(awaited);
            return Ok(Verdict::Ask(prompt));
        };
        match awaited {
            Awaited::MailedPin(pin) if given()? != *pin => return Ok(Verdict::Wrong(WRONG_CODE.into())),
            Awaited::MailedPin(_) => {}
            Awaited::Token => self.check_token(now, &member, given()?)?,
            Awaited::Proof(shown) => {
                shown.check(parameters)?;
                self.check_credential(now, &member, request, &shown.credential)?;
            }
        }
        self.issue(now, &member, request, matches!(awaited, Awaited::Token)).map(Verdict::Issue)
    }
}

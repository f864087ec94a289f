//! The authority's side. No I/O happens here.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;

use super::cipher::{Cipher, Handshake, RequestId};
use super::messages::{
    ChallengeReply, ChallengeRequest, NewReply, NewRequest, ProbeReply, ProbeRequest, Status,
};
use super::{ErrorCode, Parameters, Profile, Prompt, Rejection};
use crate::name::WrappedName;
use crate::security::{Certificate, Signer, random};
use crate::time::UnixTime;
use crate::tlv::{Value, types};
use crate::{Data, Interest, Name};

/// The number of wrong answers that ends a request.
pub const MAX_TRIES: u32 = 3;
/// The number of rounds, of any kind, that ends a request.
const MAX_ROUNDS: u32 = 8;
const MAX_REQUESTS: usize = 1024;
/// How many name components are compared when a request is chosen for eviction.
const MAX_BRANCH_DEPTH: usize = 16;
/// Long enough for a mail to arrive and be read.
const CHALLENGE_TIME: Duration = Duration::from_secs(900);
/// How long a request is kept before its challenge begins, and after it has ended.
const IDLE_TIME: Duration = Duration::from_secs(60);
const FRESHNESS: Duration = Duration::from_secs(1);

/// The outcome of one round of a challenge.
#[derive(Debug)]
pub enum Verdict {
    /// Ask the requester for another round.
    Ask(Prompt),
    /// The answer was wrong. Ask again, and use up one of the [`MAX_TRIES`].
    Wrong(Prompt),
    /// The challenge is passed, and this is the certificate.
    Issue(Certificate),
}

/// Decides who gets which certificate. In each method, `request` is the requester's self-signed certificate,
/// and the requester has already proved that it holds the key.
pub trait Registrar {
    /// What a challenge remembers between its rounds.
    type State;

    /// What the authority under `prefix` says about itself.
    fn profile(&self, prefix: &Name) -> Profile;

    /// The key that signs replies, which is that of the profile's certificate.
    fn signer(&self) -> &dyn Signer;

    /// The identities that a probe with these parameters may ask for.
    fn suggest(&self, parameters: &Parameters) -> Result<Vec<Name>, Rejection>;

    /// The challenges that the requester may choose from to obtain the requested name.
    fn challenges(&self, request: &Certificate) -> Result<Vec<String>, Rejection>;

    /// Judges one round of one of those challenges. `state` is `None` in the first round.
    fn judge(
        &mut self,
        now: UnixTime,
        request: &Certificate,
        challenge: &str,
        parameters: &Parameters,
        state: &mut Option<Self::State>,
    ) -> Result<Verdict, Rejection>;
}

#[derive(Debug)]
enum Stage {
    Opened,
    Challenged(String),
    Ended(Option<Certificate>),
}

#[derive(Debug)]
struct Request<S> {
    certificate: Certificate,
    cipher: Cipher,
    offered: Vec<String>,
    stage: Stage,
    state: Option<S>,
    tries_left: u32,
    rounds: u32,
    expires: UnixTime,
    /// The reply to send again if the Interest is retransmitted. A retransmission must neither use up a try
    /// nor send a second mail.
    last_reply: Data,
}

/// The requests that are under way: at most 1,024, each for at most 15 minutes.
#[derive(Debug)]
pub struct Authority<S> {
    requests: HashMap<RequestId, Request<S>>,
}

impl<S> Default for Authority<S> {
    fn default() -> Self {
        Self { requests: HashMap::new() }
    }
}

impl<S> Authority<S> {
    /// How many requests are held.
    pub fn pending(&self) -> usize {
        self.requests.len()
    }

    /// A certificate that was just issued, if `interest` asks for one.
    pub fn issued(&self, interest: &Interest) -> Option<&Certificate> {
        self.requests.values().find_map(|request| match &request.stage {
            Stage::Ended(Some(issued)) if interest.matches(issued.data()) => Some(issued),
            _ => None,
        })
    }

    /// Answers an Interest under `<prefix>/CA`. Returns `None` for any other.
    pub fn handle(
        &mut self,
        now: UnixTime,
        prefix: &Name,
        interest: &Interest,
        registrar: &mut impl Registrar<State = S>,
    ) -> Option<Data> {
        let base = prefix.child("CA");
        let rest = interest.name.strip_prefix(&base)?;
        self.requests.retain(|_, request| now < request.expires);
        if let Some(repeated) = self.requests.values().find(|known| *known.last_reply.name() == interest.name)
        {
            return Some(repeated.last_reply.clone());
        }
        let outcome = match rest.get(0)?.text()? {
            "INFO" => return info(now, prefix, interest, registrar),
            "PROBE" => probe(interest, registrar),
            "NEW" => self.open(now, interest, registrar),
            "CHALLENGE" => self.challenge(now, &base, interest, registrar),
            _ => Err(ErrorCode::BadInterest.because("this authority does not have that command")),
        };
        Some(outcome.unwrap_or_else(|rejection| reply(interest, rejection.to_value(), registrar)))
    }

    fn open(
        &mut self,
        now: UnixTime,
        interest: &Interest,
        registrar: &impl Registrar,
    ) -> Result<Data, Rejection> {
        let NewRequest { ecdh: peer, request } = NewRequest::decode_value(parameters(interest)?)?;
        let certificate = request.certificate;
        if !certificate.public_key().verifies(certificate.signature()) {
            return Err(ErrorCode::BadSignature.because("the request is not self-signed"));
        }
        check_signature(interest, &certificate)?;
        if certificate.validity().not_after <= now {
            let reason = format_args!("the validity asked for has ended; the time here is {now}");
            return Err(ErrorCode::BadValidity.because(reason));
        }
        let offered = registrar.challenges(&certificate)?;
        let ((handshake, ecdh), salt, id) = (Handshake::new(), random::<32>(), random());
        let cipher = handshake.finish(&peer, &salt, id)?;
        self.make_room();
        let content = NewReply { ecdh, salt: salt.to_vec().into(), id, challenges: offered.clone() };
        let last_reply = reply(interest, content.to_value(), registrar);
        let request = Request {
            certificate,
            cipher,
            offered,
            stage: Stage::Opened,
            state: None,
            tries_left: MAX_TRIES,
            rounds: 0,
            expires: now + IDLE_TIME,
            last_reply: last_reply.clone(),
        };
        self.requests.insert(id, request);
        Ok(last_reply)
    }

    /// Evicts one request if the table is full.
    ///
    /// A full table must not lock out new requesters, and a flood must not evict someone who is waiting for a
    /// mail. Requesters are not authenticated yet, so only the names that they ask for tell them apart. This
    /// therefore follows the branch of names with the most requests, starting at the root. Within that branch
    /// it evicts a request whose challenge has not begun, or else the oldest.
    fn make_room(&mut self) {
        if self.requests.len() < MAX_REQUESTS {
            return;
        }
        struct Candidate {
            id: RequestId,
            identity: Name,
            is_challenged: bool,
            expires: UnixTime,
        }
        let candidate = |(id, request): (&RequestId, &Request<S>)| Candidate {
            id: *id,
            identity: request.certificate.identity(),
            is_challenged: matches!(request.stage, Stage::Challenged(_)),
            expires: request.expires,
        };
        let mut candidates: Vec<_> = self.requests.iter().map(candidate).collect();
        for depth in 1..=MAX_BRANCH_DEPTH {
            let branch = |candidate: &Candidate| candidate.identity.prefix(depth);
            let mut sizes: HashMap<Name, usize> = HashMap::new();
            candidates.iter().for_each(|candidate| *sizes.entry(branch(candidate)).or_default() += 1);
            let largest = sizes.values().copied().max();
            candidates.retain(|candidate| sizes.get(&branch(candidate)).copied() == largest);
            if candidates.iter().all(|candidate| candidate.identity.len() <= depth) {
                break;
            }
        }
        let evicted = candidates.iter().min_by_key(|candidate| (candidate.is_challenged, candidate.expires));
        if let Some(Candidate { id, .. }) = evicted {
            self.requests.remove(id);
        }
    }

    fn challenge(
        &mut self,
        now: UnixTime,
        base: &Name,
        interest: &Interest,
        registrar: &mut impl Registrar<State = S>,
    ) -> Result<Data, Rejection> {
        let id = interest.name.get(base.len() + 1).and_then(|c| RequestId::try_from(c.value).ok());
        let request = id
            .and_then(|id| self.requests.get_mut(&id))
            .filter(|request| !matches!(request.stage, Stage::Ended(_)))
            .ok_or_else(|| {
                ErrorCode::OutOfTime.because("the request is unknown or has ended; start again")
            })?;
        // The request id is public, so an Interest that the requester did not sign must not end the request.
        check_signature(interest, &request.certificate)?;
        let round: ChallengeRequest = request.cipher.open(parameters(interest)?)?;
        let content = match request.advance(now, base, round, registrar) {
            Ok(answer) => request.cipher.seal(&answer),
            Err(rejection) => {
                request.end(now, None);
                rejection.to_value()
            }
        };
        request.last_reply = reply(interest, content, registrar);
        Ok(request.last_reply.clone())
    }
}

impl<S> Request<S> {
    fn advance(
        &mut self,
        now: UnixTime,
        base: &Name,
        round: ChallengeRequest,
        registrar: &mut impl Registrar<State = S>,
    ) -> Result<ChallengeReply, Rejection> {
        // The challenge that was chosen in the first round stays in force. ndncert's client leaves it out of
        // later rounds.
        let challenge = match &self.stage {
            Stage::Challenged(chosen) => chosen.clone(),
            _ => {
                self.expires = now + CHALLENGE_TIME;
                round.challenge.unwrap_or_default().to_ascii_lowercase()
            }
        };
        if !self.offered.contains(&challenge) {
            let reason = format_args!("the challenges for this name are: {}", self.offered.join(", "));
            return Err(ErrorCode::InvalidParameter.because(reason));
        }
        let verdict =
            registrar.judge(now, &self.certificate, &challenge, &round.parameters, &mut self.state)?;
        self.stage = Stage::Challenged(challenge);
        self.rounds += 1;
        self.tries_left -= u32::from(matches!(verdict, Verdict::Wrong(_)));
        match verdict {
            Verdict::Issue(certificate) => {
                let issued = Some(WrappedName { name: certificate.name().clone() });
                self.end(now, Some(certificate));
                Ok(ChallengeReply {
                    status: Status::Success,
                    challenge_status: None,
                    tries_left: None,
                    secs_left: None,
                    issued,
                    hint: Some(WrappedName { name: base.clone() }),
                    parameters: Parameters::default(),
                })
            }
            _ if self.tries_left == 0 || self.rounds == MAX_ROUNDS => {
                Err(ErrorCode::OutOfTries.because("the challenge was answered wrongly too often"))
            }
            Verdict::Ask(prompt) | Verdict::Wrong(prompt) => Ok(ChallengeReply {
                status: Status::Challenge,
                challenge_status: Some(prompt.status),
                tries_left: Some(self.tries_left),
                secs_left: Some(self.expires.distance(now).as_secs()),
                issued: None,
                hint: None,
                parameters: prompt.parameters,
            }),
        }
    }

    fn end(&mut self, now: UnixTime, issued: Option<Certificate>) {
        (self.stage, self.state, self.expires) = (Stage::Ended(issued), None, now + IDLE_TIME);
    }
}

fn parameters(interest: &Interest) -> Result<Bytes, Rejection> {
    interest.parameters().ok_or_else(|| ErrorCode::BadInterest.because("the Interest has no parameters"))
}

fn check_signature(interest: &Interest, request: &Certificate) -> Result<(), Rejection> {
    match interest.signature().is_some_and(|signature| request.public_key().verifies(&signature)) {
        true => Ok(()),
        false => {
            Err(ErrorCode::BadSignature.because("the Interest is not signed by the key to be certified"))
        }
    }
}

fn reply(interest: &Interest, content: Bytes, registrar: &impl Registrar) -> Data {
    Data::builder(interest.name.clone()).freshness(FRESHNESS).content(content).sign(registrar.signer())
}

fn probe(interest: &Interest, registrar: &impl Registrar) -> Result<Data, Rejection> {
    let names = registrar.suggest(&ProbeRequest::decode_value(parameters(interest)?)?.parameters)?;
    let names = names.into_iter().map(|name| WrappedName { name }).collect();
    Ok(reply(interest, ProbeReply { names }.to_value(), registrar))
}

/// Answers with the profile, or with the metadata that names it. A request for any version gets the current
/// profile.
fn info(now: UnixTime, prefix: &Name, interest: &Interest, registrar: &impl Registrar) -> Option<Data> {
    let info = prefix.child("CA").child("INFO");
    let (name, content) = match interest.name.get(info.len()) {
        Some(next) if next.is_keyword("metadata") => {
            (info.keyword("metadata").version(now.0), WrappedName { name: info.version(now.0) }.to_value())
        }
        next => {
            let version = next.map_or(Some(now.0), |component| component.number(types::VERSION))?;
            (info.version(version), registrar.profile(prefix).to_value())
        }
    };
    let data = Data::builder(name.segment(0)).freshness(FRESHNESS).final_segment(0).content(content);
    Some(data.sign(registrar.signer())).filter(|data| interest.matches(data))
}

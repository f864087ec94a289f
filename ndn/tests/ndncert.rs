//! The NDNCERT requester against the authority, and ndnd's requester against the authority.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::face::{Requests, Stream};
use hydra_ndn::name::WrappedName;
use hydra_ndn::ndncert::possession::{self, Possession};
use hydra_ndn::ndncert::*;
use hydra_ndn::packet::{NackReason, Validity};
use hydra_ndn::security::{Certificate, KeySigner, Signer, SigningKey};
use hydra_ndn::time::UnixTime;
use hydra_ndn::{Face, Interest, Name};
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;

const DAY: Duration = Duration::from_secs(86_400);

fn name(uri: &str) -> Name {
    uri.parse().unwrap()
}

fn for_a_day() -> Validity {
    Validity { not_before: UnixTime::now(), not_after: UnixTime::now() + DAY }
}

/// A registrar that certifies any name under `/ca`, given the code 1234 or proof of possession of a
/// certificate.
struct TestRegistrar {
    signer: KeySigner,
    certificate: Certificate,
    rounds: usize,
}

enum State {
    Code,
    Proof(Possession),
}

impl Registrar for TestRegistrar {
    type State = State;

    fn profile(&self, prefix: &Name) -> Profile {
        Profile {
            prefix: WrappedName { name: prefix.clone() },
            info: "test".into(),
            probe_keys: vec![EMAIL.into()],
            max_validity_secs: DAY.as_secs(),
            certificate: self.certificate.data().wire().clone(),
        }
    }

    fn signer(&self) -> &dyn Signer {
        &self.signer
    }

    fn suggest(&self, parameters: &Parameters) -> Result<Vec<Name>, Rejection> {
        Ok(vec![name("/ca").child(parameters.text(EMAIL)?)])
    }

    fn challenges(&self, request: &Certificate) -> Result<Vec<String>, Rejection> {
        match request.identity().starts_with(&name("/ca")) {
            true => Ok(vec![PIN.into(), possession::NAME.into()]),
            false => Err(ErrorCode::NameNotAllowed.because("not ours")),
        }
    }

    fn judge(
        &mut self,
        now: UnixTime,
        request: &Certificate,
        challenge: &str,
        parameters: &Parameters,
        state: &mut Option<State>,
    ) -> Result<Verdict, Rejection> {
        self.rounds += 1;
        match state {
            None if challenge == PIN => {
                *state = Some(State::Code);
                return Ok(Verdict::Ask(NEED_CODE.into()));
            }
            None => {
                let (shown, prompt) = Possession::begin(parameters)?;
                *state = Some(State::Proof(shown));
                return Ok(Verdict::Ask(prompt));
            }
            Some(State::Code) if parameters.text(CODE)? != "1234" => {
                return Ok(Verdict::Wrong(WRONG_CODE.into()));
            }
            Some(State::Code) => {}
            Some(State::Proof(shown)) => shown.check(parameters)?,
        }
        let issued = Certificate::issue(
            &request.key_name(),
            request.public_key(),
            "ca",
            now,
            for_a_day(),
            &self.signer,
        );
        Ok(Verdict::Issue(issued?))
    }
}

struct Server {
    authority: Authority<State>,
    registrar: TestRegistrar,
    clock_ahead: Duration,
    received: Vec<Interest>,
}

#[derive(Clone)]
struct Rig {
    server: Arc<Mutex<Server>>,
    certificate: Certificate,
    face: Face,
}

impl Rig {
    fn new() -> Self {
        let key = SigningKey::generate();
        let certificate = Certificate::self_signed(&name("/ca"), &key, UnixTime::now(), for_a_day());
        let signer = KeySigner { key, locator: certificate.name().clone() };
        let registrar = TestRegistrar { signer, certificate: certificate.clone(), rounds: 0 };
        let server = Server {
            authority: Authority::default(),
            registrar,
            clock_ahead: Duration::ZERO,
            received: Vec::new(),
        };
        let (near, far) = tokio::net::UnixStream::pair().unwrap();
        let rig =
            Self { server: Arc::new(Mutex::new(server)), certificate, face: Face::new(Stream::unix(near)).0 };
        tokio::spawn(rig.clone().serve(Face::new(Stream::unix(far))));
        rig
    }

    async fn serve(self, (_face, mut requests): (Face, Requests)) {
        while let Some(request) = requests.recv().await {
            let Server { authority, registrar, clock_ahead, received } = &mut *self.server.lock();
            received.push(request.interest.clone());
            let answer =
                authority.handle(UnixTime::now() + *clock_ahead, &name("/ca"), &request.interest, registrar);
            match answer.or_else(|| Some(authority.issued(&request.interest)?.data().clone())) {
                Some(data) => request.reply(&data),
                None => request.nack(NackReason::NoRoute),
            }
        }
    }

    async fn open(&self, identity: &str, key: &SigningKey) -> Result<Session, RequestError> {
        Session::open(&self.face, &name("/ca"), &self.certificate, &name(identity), key, DAY).await
    }

    /// A session that has been asked for its code.
    async fn asked(&self) -> Session {
        let mut session = self.open("/ca/alice", &SigningKey::generate()).await.unwrap();
        assert_eq!(session.answer(PIN, Parameters::default()).await, Ok(Progress::Asked(NEED_CODE.into())));
        session
    }
}

fn code(text: &str) -> Parameters {
    Parameters::default().with(CODE, text)
}

fn rejection<T: std::fmt::Debug>(result: Result<T, RequestError>) -> ErrorCode {
    match result {
        Err(RequestError::Rejected(rejection)) => rejection.code,
        other => panic!("expected a rejection, got {other:?}"),
    }
}

#[tokio::test]
async fn right_code_earns_a_certificate_after_a_wrong_one() {
    let rig = Rig::new();
    let mut session = rig.asked().await;
    assert_eq!(session.answer(PIN, code("0")).await, Ok(Progress::Asked(WRONG_CODE.into())));
    let Ok(Progress::Issued(issued)) = session.answer(PIN, code("1234")).await else { panic!("not issued") };
    assert_eq!(issued.identity(), name("/ca/alice"));
    assert!(rig.certificate.verifies(issued.signature()));
}

#[tokio::test]
async fn third_wrong_code_ends_the_request() {
    let mut session = Rig::new().asked().await;
    for guess in ["1", "2"] {
        session.answer(PIN, code(guess)).await.unwrap();
    }
    assert_eq!(rejection(session.answer(PIN, code("3")).await), ErrorCode::OutOfTries);
    assert_eq!(rejection(session.answer(PIN, code("1234")).await), ErrorCode::OutOfTime);
}

#[tokio::test]
async fn late_code_is_refused() {
    let rig = Rig::new();
    let mut session = rig.asked().await;
    rig.server.lock().clock_ahead = Duration::from_secs(901);
    assert_eq!(rejection(session.answer(PIN, code("1234")).await), ErrorCode::OutOfTime);
    assert_eq!(rig.server.lock().authority.pending(), 0);
}

#[tokio::test]
async fn possession_needs_the_key_of_the_certificate_shown() {
    let (rig, old) = (Rig::new(), SigningKey::generate());
    let credential = Certificate::self_signed(&name("/ca/alice"), &old, UnixTime::now(), for_a_day());
    for (prover, passes) in [(old, true), (SigningKey::generate(), false)] {
        let mut session = rig.open("/ca/alice", &SigningKey::generate()).await.unwrap();
        let asked = session.answer(possession::NAME, possession::show(&credential)).await;
        let Ok(Progress::Asked(prompt)) = asked else { panic!("{asked:?}") };
        let outcome = session.answer(possession::NAME, possession::prove(&prompt, &prover).unwrap()).await;
        assert_eq!(matches!(outcome, Ok(Progress::Issued(_))), passes);
    }
}

#[tokio::test]
async fn foreign_name_and_unoffered_challenge_are_refused() {
    let (rig, key) = (Rig::new(), SigningKey::generate());
    assert_eq!(rejection(rig.open("/other", &key).await), ErrorCode::NameNotAllowed);
    let mut session = rig.open("/ca/alice", &key).await.unwrap();
    assert_eq!(rejection(session.answer(EMAIL, Parameters::default()).await), ErrorCode::InvalidParameter);
}

#[tokio::test]
async fn answers_of_another_authority_are_rejected() {
    let rig = Rig { certificate: Rig::new().certificate, ..Rig::new() };
    assert_eq!(rig.open("/ca/alice", &SigningKey::generate()).await.unwrap_err(), RequestError::Forged);
}

#[tokio::test]
async fn repeated_and_unsigned_interests_use_up_no_tries() {
    let rig = Rig::new();
    let mut session = rig.asked().await;
    session.answer(PIN, code("0")).await.unwrap();
    let (received, rounds) = (rig.server.lock().received.clone(), 2);
    for interest in received.iter().cycle().take(12) {
        rig.face.express(interest.clone()).await.unwrap();
        let unsigned = Interest::new(interest.name_without_digest()).with_parameters(b"junk");
        rig.face.express(unsigned).await.unwrap();
    }
    assert_eq!(rig.server.lock().registrar.rounds, rounds);
    assert!(matches!(session.answer(PIN, code("1234")).await, Ok(Progress::Issued(_))));
}

#[tokio::test]
async fn flood_of_challenges_pushes_out_only_its_own_requests() {
    let (rig, key) = (Rig::new(), SigningKey::generate());
    let mut session = rig.asked().await;
    let flood = async |number: usize| {
        // Half of the requests repeat one name, and the other half use a new name each time.
        let identity =
            if number.is_multiple_of(2) { "/ca/eve".into() } else { format!("/ca/nodes/{number}") };
        rig.open(&identity, &key).await.unwrap().answer(PIN, Parameters::default()).await.unwrap();
    };
    for number in 0..1100 {
        flood(number).await;
    }
    let mut newcomer = rig.open("/ca/bob", &SigningKey::generate()).await.unwrap();
    for number in 1100..1104 {
        flood(number).await;
    }
    assert_eq!(newcomer.answer(PIN, Parameters::default()).await, Ok(Progress::Asked(NEED_CODE.into())));
    assert!(matches!(session.answer(PIN, code("1234")).await, Ok(Progress::Issued(_))));
}

#[tokio::test]
async fn flood_of_requests_is_bounded_and_spares_a_running_challenge() {
    let (rig, key) = (Rig::new(), SigningKey::generate());
    let mut session = rig.asked().await;
    for _ in 0..1100 {
        rig.open("/ca/mallory", &key).await.unwrap();
    }
    assert_eq!(rig.server.lock().authority.pending(), 1024);
    assert!(matches!(session.answer(PIN, code("1234")).await, Ok(Progress::Issued(_))));
}

#[tokio::test]
#[ignore = "needs ndnd"]
async fn ndnd_obtains_a_certificate() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    let listener = tokio::net::UnixListener::bind(folder.path().join("ca.sock")).unwrap();
    std::fs::write(folder.path().join("ca.cert"), rig.certificate.data().wire()).unwrap();
    let mut ndnd = tokio::process::Command::new("ndnd")
        .args(["certcli", "ca.cert", "--challenge", "pin", "--email", "bob@example.edu", "--output", "bob"])
        .env("NDN_CLIENT_TRANSPORT", format!("unix://{}/ca.sock", folder.path().display()))
        .current_dir(folder.path())
        .stdin(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    ndnd.stdin.take().unwrap().write_all(b"0000\n1234\n").await.unwrap();
    tokio::spawn(rig.clone().serve(Face::new(Stream::unix(listener.accept().await.unwrap().0))));
    assert!(ndnd.wait().await.unwrap().success());

    let pem = std::fs::read_to_string(folder.path().join("bob.cert")).unwrap();
    let body = pem.split_once("\n\n").unwrap().1.split_once("-----END").unwrap().0;
    let issued = Certificate::from_text(body).unwrap();
    assert_eq!(issued.identity(), name("/ca").child("bob@example.edu"));
    assert!(rig.certificate.verifies(issued.signature()));
}

//! NFD's management protocol, from the forwarder's side. No I/O happens here.

mod datasets;
mod faces;
mod replay;
mod tables;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::faces::{Endpoints, FaceId};
use super::router::{Request, Router};
use crate::Data;
use crate::mgmt::{CONTROL_PARAMETERS, CONTROL_RESPONSE, ControlParameters, ControlResponse};
use crate::security::DigestSigner;
use crate::time::UnixTime;
use crate::tlv::{Field, Reader, Value, Writer};
use datasets::Datasets;
use replay::ReplayGuard;

/// `faces/create` commands that may wait for their connections at once.
const MAX_WAITING: usize = 256;

/// The results of a command, or why it is refused.
type Outcome = Result<ControlParameters, Box<ControlResponse>>;

fn refusal(code: u64, text: impl Into<String>) -> Box<ControlResponse> {
    Box::new(ControlResponse { code, text: text.into(), body: None })
}

fn malformed() -> Box<ControlResponse> {
    refusal(400, "failed in validating parameters")
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Command {
    CreateFace,
    UpdateFace,
    DestroyFace,
    Register,
    Unregister,
    SetStrategy,
    UnsetStrategy,
    ConfigureCache,
    EraseCache,
}

impl Command {
    /// The command, and the types of the parameters that it allows.
    fn find(module: &str, verb: &str) -> Option<(Self, &'static [u32])> {
        Some(match (module, verb) {
            ("faces", "create") => (Self::CreateFace, &[114, 129, 108, 112, 133, 135, 136, 137]),
            ("faces", "update") => (Self::UpdateFace, &[105, 108, 112, 133, 135, 136, 137]),
            ("faces", "destroy") => (Self::DestroyFace, &[105]),
            ("rib", "register") => (Self::Register, &[7, 105, 111, 106, 108, 109]),
            ("rib", "unregister") => (Self::Unregister, &[7, 105, 111]),
            ("strategy-choice", "set") => (Self::SetStrategy, &[7, 107]),
            ("strategy-choice", "unset") => (Self::UnsetStrategy, &[7]),
            ("cs", "config") => (Self::ConfigureCache, &[131, 108, 112]),
            ("cs", "erase") => (Self::EraseCache, &[7, 132]),
            _ => return None,
        })
    }
}

#[derive(Debug)]
pub(super) struct Management {
    datasets: Datasets,
    replays: ReplayGuard,
    waiting: Vec<WaitingCreate>,
}

/// A `faces/create` command that is waiting for its connection.
#[derive(Debug)]
struct WaitingCreate {
    address: SocketAddr,
    request: Request,
    parameters: ControlParameters,
}

impl Management {
    pub fn new(started: UnixTime) -> Self {
        Self { datasets: Datasets::new(started), replays: ReplayGuard::default(), waiting: Vec::new() }
    }

    pub fn handle_request(&mut self, router: &mut Router, now: Instant, wall: UnixTime, request: Request) {
        let name = request.interest.name.clone();
        let word = |index| name.get(index).and_then(|c| str::from_utf8(c.value).ok()).unwrap_or_default();
        let Some((command, allowed)) = Command::find(word(2), word(3)) else {
            if let Some(data) = self.datasets.answer(router, now, wall, (word(2), word(3)), &request.interest)
            {
                router.answer(request, &data);
            }
            return;
        };
        // As in NFD, parameters that cannot be read get no reply.
        let Some(parameters) = name.get(4).and_then(|component| read_parameters(component.value)) else {
            return;
        };
        // Any command from a local face is allowed. Signatures are not checked.
        let outcome = match command {
            Command::Register | Command::Unregister if !self.replays.admit(wall, &request.interest) => {
                Err(refusal(403, "authorization rejected"))
            }
            _ if !has_only(&parameters, allowed) => Err(malformed()),
            Command::CreateFace => match faces::address_to_dial(router, &parameters) {
                Ok(_) if self.waiting.len() == MAX_WAITING => {
                    Err(refusal(503, "too many faces are connecting"))
                }
                Ok(address) => {
                    if self.waiting.iter().all(|waiting| waiting.address != address) {
                        router.dial(address);
                    }
                    return self.waiting.push(WaitingCreate { address, request, parameters });
                }
                Err(refused) => Err(refused),
            },
            Command::UpdateFace => faces::update(router, request.face, &parameters),
            Command::DestroyFace => faces::destroy(router, now, parameters),
            Command::Register => tables::register(router, now, request.face, parameters),
            Command::Unregister => tables::unregister(router, request.face, parameters),
            Command::SetStrategy => tables::set_strategy(router, parameters),
            Command::UnsetStrategy => tables::unset_strategy(router, parameters),
            Command::ConfigureCache => tables::configure_cache(router, &parameters),
            Command::EraseCache => tables::erase_cache(router, parameters),
        };
        reply(router, request, outcome);
    }

    /// Answers the commands that waited for a connection to `address`, and returns its new face.
    pub fn handle_dialled(
        &mut self,
        router: &mut Router,
        address: SocketAddr,
        ends: Result<Endpoints, String>,
    ) -> Option<FaceId> {
        let mut created = None;
        let answered = self.waiting.extract_if(.., |waiting| waiting.address == address);
        for WaitingCreate { request, parameters, .. } in answered {
            let outcome = match &ends {
                Ok(ends) => faces::create(router, ends.clone(), &parameters),
                Err(cause) => Err(refusal(504, format!("Face creation failed: {cause}"))),
            };
            created = created.or(outcome.as_ref().ok().and_then(|results| results.face_id));
            reply(router, request, outcome);
        }
        created
    }
}

fn read_parameters(component: &[u8]) -> Option<ControlParameters> {
    let value = Reader::inside(CONTROL_PARAMETERS, Bytes::copy_from_slice(component)).ok()?.rest();
    ControlParameters::decode_value(value).ok()
}

/// Whether only `allowed` fields are present. For a command that allows Mask, Flags and Mask must be both
/// present or both absent.
fn has_only(parameters: &ControlParameters, allowed: &[u32]) -> bool {
    const MASK: u32 = 112;
    let mut reader = Reader::new(parameters.to_value());
    let mut present = std::iter::from_fn(|| reader.next_element().ok()?);
    present.all(|(typ, _)| allowed.contains(&typ))
        && (!allowed.contains(&MASK) || parameters.flags.is_some() == parameters.mask.is_some())
}

/// Returns `flags`, with the bits that the parameters' mask selects replaced by the parameters' flags.
fn masked(flags: u64, parameters: &ControlParameters) -> u64 {
    let mask = parameters.mask.unwrap_or(0);
    flags & !mask | parameters.flags.unwrap_or(0) & mask
}

fn encode_response(response: &ControlResponse) -> Bytes {
    let mut content = Writer::new();
    response.put(CONTROL_RESPONSE, &mut content);
    content.finish()
}

fn reply(router: &mut Router, request: Request, outcome: Outcome) {
    let response = match outcome {
        Ok(results) => ControlResponse { code: 200, text: "OK".into(), body: Some(results) },
        Err(refused) => *refused,
    };
    let data = Data::builder(request.interest.name.clone()).freshness(Duration::from_secs(1));
    router.answer(request, &data.content(encode_response(&response)).sign(&DigestSigner));
}

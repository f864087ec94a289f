//! Signed statements that carry their signer's certificate.
//!
//! Because the certificate is inside, anyone who has the anchor can check a statement immediately and at any
//! later time. No certificate has to be fetched, and none has to be served after it expires.

use bytes::Bytes;
use hydra_ndn::security::Certificate;
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::{DecodeError, Field, Fields, Value, Writer, types};
use hydra_ndn::{Data, Interest, Name};

use crate::Extended;
use crate::identity::Identity;

/// The element type of the arguments in a signed Interest.
const ARGUMENTS: u32 = 128;

/// Something that is signed as a Data packet.
pub trait Statement: Value {
    /// The statement's element type in the packet's content. Each kind of statement has its own type, so one
    /// kind cannot be mistaken for another.
    const TYPE: u32;
}

impl<Base: Statement, Added: Value> Statement for Extended<Base, Added> {
    const TYPE: u32 = Base::TYPE;
}

fn wrap(signer: &Identity, typ: u32, body: &impl Value) -> Bytes {
    let mut out = Writer::new();
    signer.certificate().put(types::DATA, &mut out);
    body.put(typ, &mut out);
    out.finish()
}

fn unwrap<T: Value>(typ: u32, wrapped: Bytes) -> Result<(Certificate, T), DecodeError> {
    let fields = Fields::parse(wrapped)?;
    Ok((Field::take(types::DATA, &fields)?, Field::take(typ, &fields)?))
}

/// The statement of type `typ` in a signed packet, read as a `T`.
pub(crate) fn body_of<T: Value>(data: &Data, typ: u32) -> Result<T, DecodeError> {
    Field::take(typ, &Fields::parse(data.content().clone())?)
}

/// A statement with its signature, **not yet checked**: see [`Trust`](crate::trust::Trust).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signed<T> {
    data: Data,
    certificate: Certificate,
    body: T,
}

impl<T: Statement> Signed<T> {
    /// Signs `body` as a packet named `name`.
    pub fn new(name: Name, body: T, signer: &Identity) -> Self {
        let data = Data::builder(name).content(wrap(signer, T::TYPE, &body)).sign(signer);
        Self { data, certificate: signer.certificate().clone(), body }
    }

    /// Reads the statement in a packet.
    pub fn from_data(data: Data) -> Result<Self, DecodeError> {
        let (certificate, body) = unwrap(T::TYPE, data.content().clone())?;
        Ok(Self { data, certificate, body })
    }

    /// Reads the statement in a packet's bytes.
    pub fn decode(wire: Bytes) -> Result<Self, DecodeError> {
        Self::from_data(Data::decode(wire)?)
    }
}

impl<T> Signed<T> {
    /// The packet exactly as it was signed.
    pub fn data(&self) -> &Data {
        &self.data
    }

    /// The signer's certificate, which the packet includes. It has not been checked.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// The statement itself. It has not been checked.
    pub fn body(&self) -> &T {
        &self.body
    }
}

impl<Base, Added> Signed<Extended<Base, Added>> {
    /// The same packet, read without its added fields.
    pub(crate) fn into_base(self) -> Signed<Base> {
        Signed { data: self.data, certificate: self.certificate, body: self.body.base }
    }
}

impl<T: Statement> Value for Signed<T> {
    fn encode_value(&self, out: &mut Writer) {
        self.data.encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        Self::from_data(Data::decode_value(value)?)
    }
}

/// A signed Interest for `name` that carries `arguments` and the signer's certificate.
pub fn command(name: Name, arguments: &impl Value, signer: &Identity, now: UnixTime) -> Interest {
    Interest::new(name).fresh().with_parameters(&wrap(signer, ARGUMENTS, arguments)).sign(signer, now)
}

/// The certificate and the arguments in a [`command`], **not yet checked**.
pub(crate) fn open_command(parameters: Bytes) -> Result<(Certificate, Bytes), DecodeError> {
    unwrap(ARGUMENTS, parameters)
}

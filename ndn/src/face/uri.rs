//! Face URIs: where a face connects to.

use std::fmt;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use bytes::Bytes;

use crate::tlv::{DecodeError, Value, Writer};

const DEFAULT_PORT: u16 = 6363;

/// The address of a forwarder or of another NDN endpoint.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FaceUri {
    /// `unix:///run/nfd/nfd.sock`
    Unix(PathBuf),
    /// `tcp://host:6363`, also written `tcp4://` or `tcp6://`.
    Tcp {
        /// A DNS name or an IP address, without brackets.
        host: String,
        /// The port; 6363 if the URI has none.
        port: u16,
    },
    /// `udp://host:6363`, also written `udp4://` or `udp6://`.
    Udp {
        /// A DNS name or an IP address, without brackets.
        host: String,
        /// The port; 6363 if the URI has none.
        port: u16,
    },
}

/// Text that is not a face URI.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a face URI such as tcp://host:6363, udp://host:6363 or unix:///run/nfd/nfd.sock")]
pub struct ParseFaceUriError(String);

impl FaceUri {
    /// The addresses that a TCP or UDP URI stands for now, IPv4 first.
    pub async fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let (Self::Tcp { host, port } | Self::Udp { host, port }) = self else {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, format!("{self} has no IP address")));
        };
        let mut addresses: Vec<_> = tokio::net::lookup_host((host.as_str(), *port)).await?.collect();
        addresses.sort();
        addresses.dedup();
        Ok(addresses)
    }

    fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.trim().split_once("://")?;
        if scheme == "unix" {
            return (!rest.is_empty()).then(|| Self::Unix(rest.into()));
        }
        let rest = rest.trim_end_matches('/');
        let (host, port) = match rest.strip_prefix('[') {
            Some(bracketed) => bracketed.split_once(']')?,
            None => rest.split_at(rest.find(':').unwrap_or(rest.len())),
        };
        let port = if port.is_empty() { DEFAULT_PORT } else { port.strip_prefix(':')?.parse().ok()? };
        let is_host = |c: char| c.is_ascii_alphanumeric() || ".-_:".contains(c);
        let host = ((1..=253).contains(&host.len()) && host.chars().all(is_host)).then_some(host)?;
        // An IPv6 address has many spellings, and one that maps an IPv4 address is that address.
        let host = host.parse().map_or_else(|_| host.into(), |ip: IpAddr| ip.to_canonical().to_string());
        match scheme {
            "tcp" | "tcp4" | "tcp6" => Some(Self::Tcp { host, port }),
            "udp" | "udp4" | "udp6" => Some(Self::Udp { host, port }),
            _ => None,
        }
    }
}

impl From<SocketAddr> for FaceUri {
    fn from(address: SocketAddr) -> Self {
        Self::Tcp { host: address.ip().to_canonical().to_string(), port: address.port() }
    }
}

impl FromStr for FaceUri {
    type Err = ParseFaceUriError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text).ok_or_else(|| ParseFaceUriError(text.into()))
    }
}

/// An IP address is written in the canonical form that NFD's management demands.
impl fmt::Display for FaceUri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, host, port) = match self {
            Self::Unix(path) => return write!(f, "unix://{}", path.display()),
            Self::Tcp { host, port } => ("tcp", host, port),
            Self::Udp { host, port } => ("udp", host, port),
        };
        match host.parse() {
            Ok(IpAddr::V4(ip)) => write!(f, "{scheme}4://{ip}:{port}"),
            Ok(IpAddr::V6(ip)) => write!(f, "{scheme}6://[{ip}]:{port}"),
            Err(_) => write!(f, "{scheme}://{host}:{port}"),
        }
    }
}

crate::serde_as_text!(FaceUri);

/// Only TCP URIs are accepted from the wire, so that a peer cannot make this process connect to a local Unix
/// socket.
impl Value for FaceUri {
    fn encode_value(&self, out: &mut Writer) {
        self.to_string().encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        Self::parse(&String::decode_value(value)?)
            .filter(|uri| matches!(uri, Self::Tcp { .. }))
            .ok_or(DecodeError::Invalid("not a TCP face URI"))
    }
}

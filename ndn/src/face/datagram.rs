//! Frames over UDP, split into NDNLPv2 fragments and put together again.

use std::collections::VecDeque;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use bytes::Bytes;
use tokio::net::UdpSocket;

use super::Stream;
use crate::packet::MAX_FRAME_LEN;
use crate::tlv::{self, DecodeError, Header, Reader, Writer, types};

/// The payload of one fragment. With its header, it stays within the 1,420 bytes that the NDN testbed's
/// routers use.
const FRAGMENT_LEN: usize = 1280;
/// The most fragments of one frame, as in NFD.
const MAX_FRAGMENTS: u64 = 400;
const MAX_PARTIAL_FRAMES: usize = 64;
const PIPE_BYTES: usize = 256 << 10;

impl Stream {
    /// Opens a UDP face. Nothing is sent, so it opens whether or not anything listens there.
    pub async fn udp(remote: SocketAddr) -> io::Result<Self> {
        let any: SocketAddr = if remote.is_ipv4() {
            (Ipv4Addr::UNSPECIFIED, 0).into()
        } else {
            (Ipv6Addr::UNSPECIFIED, 0).into()
        };
        let socket = UdpSocket::bind(any).await?;
        socket.connect(remote).await?;
        // A pipe connects the socket to an ordinary stream, so the face has the same queue and limits as any
        // other.
        let (near, far) = tokio::io::duplex(PIPE_BYTES);
        let [near, far] = [near, far].map(tokio::io::split).map(|(read, write)| Self::new(read, write));
        tokio::spawn(relay_frames(socket, far));
        Ok(near)
    }
}

/// Moves frames between the socket and the stream. It ends when the face is closed, or when the operating
/// system reports that nothing listens.
async fn relay_frames(socket: UdpSocket, Stream { mut inbox, outbox }: Stream) -> io::Result<()> {
    let send = async {
        let mut sequence = fastrand::u64(..);
        while let Some(frame) = inbox.next().await {
            for datagram in split(frame, &mut sequence).unwrap_or_default() {
                socket.send(&datagram).await?;
            }
        }
        Ok(())
    };
    let receive = async {
        let (mut buffer, mut partial) = (vec![0; 1 << 16], Reassembly::default());
        loop {
            let len = socket.recv(&mut buffer).await?;
            match partial.add(Bytes::copy_from_slice(&buffer[..len])) {
                Ok(frame) => frame.into_iter().for_each(|frame| _ = outbox.send(frame.into())),
                Err(error) => tracing::debug!(%error, "dropped a malformed datagram"),
            }
        }
    };
    tokio::select! {
        ended = send => ended,
        ended = receive => ended,
    }
}

/// A decoded datagram: a whole frame, or one fragment of a frame.
#[derive(Clone, Default)]
struct Fragment {
    sequence: Option<u64>,
    index: u64,
    count: u64,
    /// The other link fields, still encoded. Only the first fragment has them.
    fields: Bytes,
    payload: Bytes,
}

impl Fragment {
    fn decode(wire: Bytes) -> Result<Self, DecodeError> {
        let header = Header::read(&wire)?;
        if header.total_len() != wire.len() {
            return Err(DecodeError::Invalid("a datagram is not one packet"));
        }
        let (mut fragment, mut fields) = (Self { count: 1, ..Self::default() }, Writer::new());
        if header.typ != types::LP_PACKET {
            return Ok(Self { payload: wire, ..fragment });
        }
        let mut reader = Reader::inside(types::LP_PACKET, wire)?;
        while let Some((typ, value)) = reader.next_element()? {
            match typ {
                types::LP_SEQUENCE => fragment.sequence = Some(tlv::read_number(&value)?),
                types::LP_FRAG_INDEX => fragment.index = tlv::read_number(&value)?,
                types::LP_FRAG_COUNT => fragment.count = tlv::read_number(&value)?,
                types::LP_FRAGMENT => fragment.payload = value,
                _ => fields.bytes(typ, &value),
            }
        }
        Ok(Self { fields: fields.finish(), ..fragment })
    }

    fn encode(&self) -> Bytes {
        let mut out = Writer::with_capacity(self.fields.len() + self.payload.len() + 32);
        out.nested(types::LP_PACKET, |out| {
            if let Some(sequence) = self.sequence {
                out.bytes(types::LP_SEQUENCE, &sequence.to_be_bytes());
                out.number(types::LP_FRAG_INDEX, self.index);
                out.number(types::LP_FRAG_COUNT, self.count);
            }
            out.raw(&self.fields);
            out.bytes(types::LP_FRAGMENT, &self.payload);
        });
        out.finish()
    }
}

/// The datagrams that carry a frame. Each fragment takes the next `sequence` number.
fn split(frame: Bytes, sequence: &mut u64) -> Result<Vec<Bytes>, DecodeError> {
    if frame.len() <= FRAGMENT_LEN {
        return Ok(vec![frame]);
    }
    let Fragment { mut fields, payload, .. } = Fragment::decode(frame)?;
    let count = payload.len().div_ceil(FRAGMENT_LEN) as u64;
    let fragment = |(part, index)| {
        *sequence = sequence.wrapping_add(1);
        let (fields, payload) = (std::mem::take(&mut fields), payload.slice_ref(part));
        Fragment { sequence: Some(*sequence), index, count, fields, payload }.encode()
    };
    Ok(payload.chunks(FRAGMENT_LEN).zip(0..).map(fragment).collect())
}

/// The incomplete frames, oldest first. Each is keyed by the sequence number of its first fragment.
#[derive(Default)]
struct Reassembly(VecDeque<(u64, Vec<Option<Fragment>>)>);

impl Reassembly {
    /// Adds a datagram. Returns a frame if the datagram is a whole frame or completes one.
    fn add(&mut self, datagram: Bytes) -> Result<Option<Bytes>, DecodeError> {
        const WRONG: DecodeError = DecodeError::Invalid("a fragment does not fit the others");
        let fragment = Fragment::decode(datagram.clone())?;
        if fragment.count == 1 {
            return Ok(Some(datagram));
        }
        let sequence =
            fragment.sequence.filter(|_| fragment.index < fragment.count && fragment.count <= MAX_FRAGMENTS);
        let first = sequence.ok_or(WRONG)?.wrapping_sub(fragment.index);
        let known = self.0.iter().position(|(known, _)| *known == first).and_then(|at| self.0.remove(at));
        let mut fragments =
            known.map_or_else(|| vec![None; fragment.count as usize], |(_, fragments)| fragments);
        let index = fragment.index as usize;
        *fragments.get_mut(index).ok_or(WRONG)? = Some(fragment);
        if fragments
            .iter()
            .flatten()
            .map(|fragment| fragment.fields.len() + fragment.payload.len())
            .sum::<usize>()
            > MAX_FRAME_LEN
        {
            return Err(WRONG);
        }
        if fragments.iter().any(Option::is_none) {
            if self.0.len() == MAX_PARTIAL_FRAMES {
                self.0.pop_front();
            }
            self.0.push_back((first, fragments));
            return Ok(None);
        }
        let fragments: Vec<_> = fragments.into_iter().flatten().collect();
        let payload =
            fragments.iter().map(|fragment| &fragment.payload[..]).collect::<Vec<_>>().concat().into();
        Ok(Some(Fragment { fields: fragments[0].fields.clone(), payload, ..Fragment::default() }.encode()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::LinkFields;
    use crate::{Data, Name};

    fn frame(fill: u8) -> Bytes {
        let fields = LinkFields { congestion_mark: 1, ..LinkFields::default() };
        Data::builder(Name::root().child("a"))
            .content(vec![fill; 8000])
            .unsigned()
            .with_fields(&fields)
            .to_bytes()
    }

    #[test]
    fn fragments_in_any_order_give_their_frames_back() {
        let (mut sequence, mut reassembly) = (u64::MAX - 3, Reassembly::default());
        let mut datagrams: Vec<_> =
            (0..3).flat_map(|fill| split(frame(fill), &mut sequence).unwrap()).collect();
        assert!(datagrams.iter().all(|datagram| datagram.len() <= 1420));
        fastrand::Rng::with_seed(1).shuffle(&mut datagrams);
        let mut frames: Vec<_> = datagrams.into_iter().filter_map(|d| reassembly.add(d).unwrap()).collect();
        frames.sort();
        assert_eq!(frames, [frame(0), frame(1), frame(2)]);
    }

    #[tokio::test]
    async fn large_frame_crosses_a_socket_and_comes_back() {
        let echo = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let uri = format!("udp://{}", echo.local_addr().unwrap()).parse().unwrap();
        tokio::spawn(async move {
            let mut datagram = [0; 1420];
            while let Ok((len, from)) = echo.recv_from(&mut datagram).await {
                echo.send_to(&datagram[..len], from).await.unwrap();
            }
        });
        let mut stream = Stream::connect(&uri).await.unwrap();
        stream.outbox.send(frame(7).into());
        assert_eq!(stream.inbox.next().await, Some(frame(7)));
    }

    #[test]
    fn frames_that_never_complete_take_bounded_room_and_damage_is_no_crash() {
        let (mut sequence, mut reassembly, mut rng) = (0, Reassembly::default(), fastrand::Rng::with_seed(1));
        for _ in 0..1000 {
            let mut datagram = split(frame(0), &mut sequence).unwrap()[1].to_vec();
            datagram[rng.usize(..24)] = rng.u8(..);
            let _any_outcome = reassembly.add(datagram.into());
        }
        assert_eq!(reassembly.0.len(), MAX_PARTIAL_FRAMES);
        assert!(reassembly.add(frame(0).slice(..100)).is_err());
    }
}

//! State vectors: the latest sequence number of every producer.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::Name;
use crate::tlv::{DecodeError, Field, Reader, Value, Writer};

const STATE_VECTOR: u32 = 201;

/// One sequence of publications. A member that loses its state starts a new one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Producer {
    /// The name of the member that publishes.
    pub name: Name,
    /// When the sequence began, in seconds since the Unix epoch.
    pub bootstrap_time: u64,
}

/// The latest sequence number of every producer. One that is absent is at 0.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StateVector(BTreeMap<Producer, u64>);

crate::tlv_struct! {
    struct StateVectorEntries {
        202 => entries: Vec<StateVectorEntry>,
    }

    struct StateVectorEntry {
        7 => name: Name,
        210 => sequences: Vec<Sequence>,
    }

    struct Sequence {
        212 => bootstrap_time: u64,
        214 => seq: u64,
    }
}

impl StateVector {
    /// The producer's latest sequence number.
    pub fn get(&self, producer: &Producer) -> u64 {
        self.0.get(producer).copied().unwrap_or(0)
    }

    /// Raises the producer's number to `seq`. Returns false if it was already that high.
    pub fn raise(&mut self, producer: Producer, seq: u64) -> bool {
        let is_newer = seq > self.get(&producer);
        if is_newer {
            self.0.insert(producer, seq);
        }
        is_newer
    }

    /// Every producer that has published, in canonical order.
    pub fn iter(&self) -> impl Iterator<Item = (&Producer, u64)> {
        self.0.iter().map(|(producer, seq)| (producer, *seq))
    }

    /// The producers for which `other` has a lower number.
    pub fn ahead_of<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (&'a Producer, u64)> {
        self.iter().filter(|(producer, seq)| *seq > other.get(producer))
    }

    /// The whole StateVector element.
    pub fn encode(&self) -> Bytes {
        let mut out = Writer::new();
        self.put(STATE_VECTOR, &mut out);
        out.finish()
    }

    /// Reads a whole StateVector element.
    pub fn decode(wire: Bytes) -> Result<Self, DecodeError> {
        Self::decode_value(Reader::inside(STATE_VECTOR, wire)?.rest())
    }
}

impl FromIterator<(Producer, u64)> for StateVector {
    fn from_iter<I: IntoIterator<Item = (Producer, u64)>>(numbers: I) -> Self {
        let mut vector = Self::default();
        for (producer, seq) in numbers {
            vector.raise(producer, seq);
        }
        vector
    }
}

impl Value for StateVector {
    fn encode_value(&self, out: &mut Writer) {
        let mut entries: Vec<StateVectorEntry> = Vec::new();
        for (producer, seq) in self.iter() {
            let sequence = Sequence { bootstrap_time: producer.bootstrap_time, seq };
            match entries.last_mut().filter(|entry| entry.name == producer.name) {
                Some(entry) => entry.sequences.push(sequence),
                None => {
                    entries.push(StateVectorEntry { name: producer.name.clone(), sequences: vec![sequence] })
                }
            }
        }
        StateVectorEntries { entries }.encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        let numbers = StateVectorEntries::decode_value(value)?.entries.into_iter().flat_map(|entry| {
            let name = entry.name.detach();
            entry.sequences.into_iter().map(move |Sequence { bootstrap_time, seq }| {
                (Producer { name: name.clone(), bootstrap_time }, seq)
            })
        });
        Ok(numbers.collect())
    }
}

//! The plain view of a file: version discovery, and segments that this node signs.

use std::sync::Arc;
use std::time::Duration;

use hydra_ndn::fetch::SEGMENT_LEN;
use hydra_ndn::name::WrappedName;
use hydra_ndn::packet::{DataBuilder, MAX_PACKET_LEN};
use hydra_ndn::time::UnixTime;
use hydra_ndn::tlv::{Value, types};
use hydra_ndn::{Data, Interest, Name};
use hydra_protocol::{LongName, Names, Refusal, Status};
use prometheus::IntCounter;

use super::BRIEFLY;
use crate::services::Services;
use crate::services::read::Reader;

/// The bytes that a segment needs besides its content, its file's name and two federation prefixes. They are for the
/// headers, the longest key locator and the signature.
const OVERHEAD_BYTES: usize = 330;
/// A path of this length leaves half of a packet for content.
const MAX_PATH_BYTES: usize = 4096;
/// It is short, because python-ndn takes any fresh version in a cache for the current one.
const SEGMENT_FRESHNESS: Duration = Duration::from_secs(1);

pub(super) struct Wanted {
    /// What goes before the file's name: the federation's prefix, or nothing.
    base: Name,
    /// The generic components after that, and what they spell.
    path: Name,
    file: LongName,
    part: Part,
}

enum Part {
    /// `32=metadata`: which version is current.
    Metadata,
    /// The name alone, or with a version: the first segment, under its full name.
    Any { version: Option<u64> },
    /// The Python Hydra's client names no version.
    Segment { version: Option<u64>, number: u64 },
}

impl Wanted {
    pub fn parse(base: Name, rest: &Name) -> Option<Self> {
        let parts = rest.components().take_while(|component| component.typ == types::GENERIC).count();
        let suffix: Vec<_> = rest.components().skip(parts).collect();
        let part = match suffix[..] {
            [] => Part::Any { version: None },
            [only] if only.is_keyword("metadata") => Part::Metadata,
            [only] if only.typ == types::VERSION => Part::Any { version: Some(only.number(types::VERSION)?) },
            [only] => Part::Segment { version: None, number: only.number(types::SEGMENT)? },
            [version, segment] => Part::Segment {
                version: Some(version.number(types::VERSION)?),
                number: segment.number(types::SEGMENT)?,
            },
            _ => return None,
        };
        let path = Some(rest.prefix(parts)).filter(|path| path.as_bytes().len() <= MAX_PATH_BYTES)?;
        let file = LongName::from_parts(path.components().map(|part| part.value.to_vec().into()).collect());
        Some(Self { base, file: file.ok()?, path, part })
    }

    /// Whether it is a segment other than the first.
    pub fn is_later_segment(&self) -> bool {
        matches!(self.part, Part::Segment { number: 1.., .. })
    }

    /// Whether the answer's name has a version, and so means the same bytes for ever.
    pub fn has_a_lasting_answer(&self) -> bool {
        matches!(self.part, Part::Any { .. } | Part::Segment { version: Some(_), .. })
    }
}

/// The bytes of content in each segment but the last. It is the same at every node, so a reader can mix their
/// segments.
pub(super) fn segment_len(names: &Names, file: &Name) -> u64 {
    let name_bytes = 2 * names.prefix().as_bytes().len() + file.as_bytes().len();
    SEGMENT_LEN.min(MAX_PACKET_LEN - OVERHEAD_BYTES - name_bytes) as u64
}

pub(super) struct PlainView {
    names: Names,
    reader: Arc<Reader>,
    sent_bytes: IntCounter,
}

impl PlainView {
    pub fn new(services: &Services) -> Self {
        let (names, sent_bytes) =
            (services.credentials.names().clone(), services.activity.sent_bytes().segments);
        Self { names, reader: services.reader.clone(), sent_bytes }
    }

    pub async fn answer(&self, wanted: Wanted, interest: &Interest) -> Result<DataBuilder, Refusal> {
        let version = match wanted.part {
            Part::Metadata => None,
            Part::Any { version } | Part::Segment { version, .. } => version,
        };
        let file = self.reader.open(&wanted.file, version).await?;
        file.expect_file()?;
        let versioned = || wanted.base.join(&wanted.path).version(file.version.manifest.version);
        let (name, number) = match wanted.part {
            Part::Segment { number, .. } => (interest.name.clone(), number),
            _ if !interest.can_be_prefix => {
                return Err(Status::NotFound.because("no packet has exactly that name"));
            }
            Part::Any { .. } => (versioned().segment(0), 0),
            Part::Metadata => {
                let metadata =
                    Data::builder(interest.name.version(UnixTime::now().0).segment(0)).freshness(BRIEFLY);
                return Ok(metadata.content(WrappedName { name: versioned() }.to_value()));
            }
        };
        let len = segment_len(&self.names, &wanted.path);
        let last = file.item().size.saturating_sub(1) / len;
        if number > last {
            return Err(Status::NotFound.because("the segment is past the end of the file"));
        }
        let content = self.reader.segment(&file, len, number).await?;
        self.sent_bytes.inc_by(content.len() as u64);
        Ok(Data::builder(name).freshness(SEGMENT_FRESHNESS).final_segment(last).content(content))
    }
}

#[cfg(test)]
mod tests {
    use hydra_protocol::identity::Identity;
    use hydra_protocol::names::MAX_PREFIX_BYTES;

    use super::*;

    #[test]
    fn segment_with_every_name_at_its_limit_fits_a_packet() {
        let names: Names = format!("/{}", "p".repeat(MAX_PREFIX_BYTES - 2)).parse().unwrap();
        let node = names.node(&format!("{0}.{0}", "n".repeat(63)).parse().unwrap());
        let signer = Identity::new_anchor(&names, UnixTime::now()).issue(&node, UnixTime::now(), BRIEFLY);
        let file: Name = format!("/{}", "f".repeat(30)).repeat(MAX_PATH_BYTES / 32).parse().unwrap();
        let name = names.prefix().join(&file).version(u64::MAX).segment(u64::MAX);
        let segment = Data::builder(name).freshness(SEGMENT_FRESHNESS).final_segment(u64::MAX);
        let len = segment.content(vec![0; segment_len(&names, &file) as usize]).sign(&signer).wire().len();
        // A signature may be two bytes longer than this one happens to be.
        assert!(len + 2 <= MAX_PACKET_LEN, "{len}");
    }
}

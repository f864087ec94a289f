//! Type-length-value encoding, as in NDN packet format 0.3.
//!
//! Decoding slices the input [`Bytes`] and copies no payload.

mod model;
pub mod types;

use bytes::Buf;
pub use bytes::Bytes;

pub use model::{Field, Fields, Value};

/// Why bytes are not the structure that was expected.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    /// The input ends inside an element.
    #[error("the input ends in the middle of an element")]
    Truncated,
    /// A required element is absent.
    #[error("required element {0} is missing")]
    Missing(u32),
    /// An element stands where it may not, or is unknown and may not be ignored.
    #[error("element {0} is not expected here")]
    Unexpected(u32),
    /// An element's value breaks the rule that is named.
    #[error("{0}")]
    Invalid(&'static str),
}

/// Reads a variable-length number: its value and its size, or `None` if `bytes` ends first.
fn read_var(bytes: &[u8]) -> Option<(u64, usize)> {
    let (&first, rest) = bytes.split_first()?;
    let width = match first {
        0..=252 => return Some((first.into(), 1)),
        253 => 2,
        254 => 4,
        255 => 8,
    };
    Some((rest.get(..width)?.get_uint(width), 1 + width))
}

/// The size of `number` in its shortest variable-length form.
pub(crate) const fn var_len(number: u64) -> usize {
    match number {
        0..=252 => 1,
        253..=0xffff => 3,
        0x1_0000..=0xffff_ffff => 5,
        _ => 9,
    }
}

/// The size of a whole element whose value takes `value_len` bytes.
pub const fn element_len(typ: u32, value_len: usize) -> usize {
    var_len(typ as u64) + var_len(value_len as u64) + value_len
}

/// Decodes a NonNegativeInteger.
pub fn read_number(mut value: &[u8]) -> Result<u64, DecodeError> {
    match value.len() {
        width @ (1 | 2 | 4 | 8) => Ok(value.get_uint(width)),
        _ => Err(DecodeError::Invalid("a number must take 1, 2, 4 or 8 bytes")),
    }
}

/// The type and the length that begin an element.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The element's type number, which is never 0.
    pub typ: u32,
    /// Bytes taken by the type and the length.
    pub header_len: usize,
    /// Bytes taken by the value.
    pub value_len: usize,
}

impl Header {
    /// Reads the header at the start of `bytes`. The value need not be there yet.
    pub fn read(bytes: &[u8]) -> Result<Self, DecodeError> {
        let (typ, typ_len) = read_var(bytes).ok_or(DecodeError::Truncated)?;
        let (len, len_len) = read_var(&bytes[typ_len..]).ok_or(DecodeError::Truncated)?;
        match (u32::try_from(typ), i32::try_from(len)) {
            (Ok(typ @ 1..), Ok(len)) => {
                Ok(Self { typ, header_len: typ_len + len_len, value_len: len as usize })
            }
            _ => Err(DecodeError::Invalid("an element's type or length is out of range")),
        }
    }

    /// Bytes taken by the whole element.
    pub fn total_len(&self) -> usize {
        self.header_len + self.value_len
    }
}

/// Walks the elements of a buffer, yielding each type and value.
#[derive(Clone, Debug)]
pub struct Reader {
    bytes: Bytes,
    offset: usize,
}

impl Reader {
    /// Starts at the first element of `bytes`.
    pub fn new(bytes: Bytes) -> Self {
        Self { bytes, offset: 0 }
    }

    /// Starts inside `wire`, which must be exactly one element of type `typ`.
    /// Offsets stay relative to `wire`.
    pub fn inside(typ: u32, wire: Bytes) -> Result<Self, DecodeError> {
        let header = Header::read(&wire)?;
        if header.typ != typ {
            return Err(DecodeError::Unexpected(header.typ));
        }
        match header.total_len().cmp(&wire.len()) {
            std::cmp::Ordering::Greater => Err(DecodeError::Truncated),
            std::cmp::Ordering::Less => Err(DecodeError::Invalid("bytes follow the element")),
            std::cmp::Ordering::Equal => Ok(Self { bytes: wire, offset: header.header_len }),
        }
    }

    /// The offset in bytes at which the next element starts.
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// Everything not yet read.
    pub fn rest(&self) -> Bytes {
        self.bytes.slice(self.offset..)
    }

    /// The next element's type and value, or `None` at the end.
    pub fn next_element(&mut self) -> Result<Option<(u32, Bytes)>, DecodeError> {
        let rest = &self.bytes[self.offset..];
        if rest.is_empty() {
            return Ok(None);
        }
        let header = Header::read(rest)?;
        if header.total_len() > rest.len() {
            return Err(DecodeError::Truncated);
        }
        let start = self.offset + header.header_len;
        self.offset = start + header.value_len;
        Ok(Some((header.typ, self.bytes.slice(start..self.offset))))
    }

    /// The value of the next element, which must have type `typ`.
    pub fn expect(&mut self, typ: u32) -> Result<Bytes, DecodeError> {
        match self.next_element()? {
            Some((found, value)) if found == typ => Ok(value),
            _ => Err(DecodeError::Missing(typ)),
        }
    }
}

/// Skips an unknown element if the packet format's evolvability rule allows it.
pub(crate) fn skip_unknown(typ: u32) -> Result<(), DecodeError> {
    if typ <= 31 || typ % 2 == 1 { Err(DecodeError::Unexpected(typ)) } else { Ok(()) }
}

/// Builds a sequence of elements.
#[derive(Clone, Debug, Default)]
pub struct Writer(Vec<u8>);

impl Writer {
    /// An empty writer.
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty writer with room for `capacity` bytes.
    pub fn with_capacity(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    /// Appends bytes as they are.
    pub fn raw(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    /// Appends a type and a length; the value must follow.
    pub fn header(&mut self, typ: u32, value_len: usize) {
        self.var(typ.into());
        self.var(value_len as u64);
    }

    /// Appends an element.
    pub fn bytes(&mut self, typ: u32, value: &[u8]) {
        self.header(typ, value.len());
        self.raw(value);
    }

    /// Appends an element that holds a NonNegativeInteger.
    pub fn number(&mut self, typ: u32, number: u64) {
        self.nested(typ, |out| number.encode_value(out));
    }

    /// Appends an element whose value `fill` writes.
    pub fn nested(&mut self, typ: u32, fill: impl FnOnce(&mut Self)) {
        self.var(typ.into());
        let length_at = self.0.len();
        self.0.push(0);
        fill(self);
        match self.0.len() - length_at - 1 {
            short @ 0..=252 => self.0[length_at] = short as u8,
            long => {
                let mut length = Self::new();
                length.var(long as u64);
                self.0.splice(length_at..=length_at, length.0);
            }
        }
    }

    /// What has been written so far.
    pub fn as_slice(&self) -> &[u8] {
        &self.0
    }

    /// The finished encoding.
    pub fn finish(self) -> Bytes {
        self.0.into()
    }

    fn var(&mut self, number: u64) {
        let (marker, width) = match var_len(number) {
            1 => return self.0.push(number as u8),
            3 => (253, 2),
            5 => (254, 4),
            _ => (255, 8),
        };
        self.0.push(marker);
        self.raw(&number.to_be_bytes()[8 - width..]);
    }
}

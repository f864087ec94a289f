//! Names: sequences of typed components.

mod uri;

use bytes::Bytes;

pub use uri::ParseNameError;

use crate::tlv::{self, DecodeError, Header, Value, Writer, types};

/// One component of a [`Name`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Component<'a> {
    /// The component's type; see [`types`].
    pub typ: u32,
    /// The component's bytes, without its type and length.
    pub value: &'a [u8],
}

impl Component<'_> {
    /// The number that this component holds, if it has type `typ`.
    pub fn number(&self, typ: u32) -> Option<u64> {
        (self.typ == typ).then(|| tlv::read_number(self.value).ok())?
    }

    /// The text of a generic component.
    pub fn text(&self) -> Option<&str> {
        (self.typ == types::GENERIC).then(|| str::from_utf8(self.value).ok())?
    }

    /// Whether this is the generic component `text`.
    pub fn is(&self, text: &str) -> bool {
        self.typ == types::GENERIC && self.value == text.as_bytes()
    }

    /// Whether this is the keyword component `word`.
    pub fn is_keyword(&self, word: &str) -> bool {
        self.typ == types::KEYWORD && self.value == word.as_bytes()
    }
}

/// An NDN name, held as its encoded components and cheap to clone.
///
/// Types and lengths are always in their shortest form, so comparing the bytes gives NDN's
/// canonical order and a byte prefix is a name prefix. A decoded name shares the buffer that it
/// came from: call [`Name::detach`] before keeping it for long.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Bytes);

impl Name {
    /// The name with no components, `/`.
    pub fn root() -> Self {
        Self::default()
    }

    /// The encoded components, without the Name header.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// A copy that does not keep a larger buffer alive.
    pub fn detach(&self) -> Self {
        Self(Bytes::copy_from_slice(&self.0))
    }

    /// The components, first to last.
    pub fn components(&self) -> impl Iterator<Item = Component<'_>> + Clone {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let header = Header::read(rest).ok()?;
            let value = &rest[header.header_len..header.total_len()];
            rest = &rest[header.total_len()..];
            Some(Component { typ: header.typ, value })
        })
    }

    /// The number of components. It is counted on each call.
    pub fn len(&self) -> usize {
        self.components().count()
    }

    /// Whether this is the root name.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The component at `index`, counting from 0.
    pub fn get(&self, index: usize) -> Option<Component<'_>> {
        self.components().nth(index)
    }

    /// The last component, or `None` for the root name.
    pub fn last(&self) -> Option<Component<'_>> {
        self.components().last()
    }

    /// The first `count` components, or all if there are fewer.
    pub fn prefix(&self, count: usize) -> Self {
        Self(self.0.slice(..self.offset_of(count)))
    }

    /// What follows the first `count` components.
    pub fn skip(&self, count: usize) -> Self {
        Self(self.0.slice(self.offset_of(count)..))
    }

    /// The name without its last component.
    pub fn parent(&self) -> Self {
        self.prefix(self.len().saturating_sub(1))
    }

    /// Whether `prefix` is this name or one of its prefixes.
    pub fn starts_with(&self, prefix: &Name) -> bool {
        self.0.starts_with(&prefix.0)
    }

    /// What follows `prefix`, if this name starts with it.
    pub fn strip_prefix(&self, prefix: &Name) -> Option<Self> {
        self.starts_with(prefix).then(|| Self(self.0.slice(prefix.0.len()..)))
    }

    /// This name followed by the components of `suffix`.
    pub fn join(&self, suffix: &Name) -> Self {
        Self([&self.0[..], &suffix.0[..]].concat().into())
    }

    /// Appends a component of any type.
    pub fn with(&self, typ: u32, value: &[u8]) -> Self {
        let mut out = Writer::with_capacity(self.0.len() + tlv::element_len(typ, value.len()));
        out.raw(&self.0);
        out.bytes(typ, value);
        Self(out.finish())
    }

    /// Appends a component of type `typ` that holds a number.
    pub fn with_number(&self, typ: u32, number: u64) -> Self {
        let mut out = Writer::with_capacity(self.0.len() + 12);
        out.raw(&self.0);
        out.number(typ, number);
        Self(out.finish())
    }

    /// Appends a generic component.
    pub fn child(&self, value: impl AsRef<[u8]>) -> Self {
        self.with(types::GENERIC, value.as_ref())
    }

    /// Appends a keyword component, `32=word`.
    pub fn keyword(&self, word: &str) -> Self {
        self.with(types::KEYWORD, word.as_bytes())
    }

    /// Appends a version component, `v=number`.
    pub fn version(&self, number: u64) -> Self {
        self.with_number(types::VERSION, number)
    }

    /// Appends a segment component, `seg=number`.
    pub fn segment(&self, number: u64) -> Self {
        self.with_number(types::SEGMENT, number)
    }

    /// The name that Data must have, or start with, to answer an Interest of this name.
    pub(crate) fn without_implicit_digest(&self) -> Self {
        if self.last().is_some_and(|c| c.typ == types::IMPLICIT_DIGEST) {
            self.parent()
        } else {
            self.clone()
        }
    }

    /// The bytes of every prefix, from the root to the whole name, for searching tables.
    pub(crate) fn prefix_bytes(&self) -> impl Iterator<Item = &[u8]> {
        let ends = self.components().scan(0, |end, c| {
            *end += tlv::element_len(c.typ, c.value.len());
            Some(*end)
        });
        std::iter::once(0).chain(ends).map(|end| &self.0[..end])
    }

    fn offset_of(&self, index: usize) -> usize {
        self.components().take(index).map(|c| tlv::element_len(c.typ, c.value.len())).sum()
    }
}

impl<'a> FromIterator<Component<'a>> for Name {
    fn from_iter<I: IntoIterator<Item = Component<'a>>>(components: I) -> Self {
        let mut out = Writer::new();
        components.into_iter().for_each(|c| out.bytes(c.typ, c.value));
        Self(out.finish())
    }
}

/// Lets a table keyed by names be searched with the bytes of a prefix.
impl std::borrow::Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

/// Whether a component of this type may hold `len` bytes.
fn is_valid_component(typ: u32, len: usize) -> bool {
    match typ {
        types::IMPLICIT_DIGEST | types::PARAMETERS_DIGEST => len == 32,
        _ => (1..=0xffff).contains(&typ),
    }
}

impl Value for Name {
    fn encode_value(&self, out: &mut Writer) {
        out.raw(&self.0);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        let mut rest = &value[..];
        while !rest.is_empty() {
            let header = Header::read(rest)?;
            let shortest = header.total_len() == tlv::element_len(header.typ, header.value_len);
            if !shortest || !is_valid_component(header.typ, header.value_len) {
                return Err(DecodeError::Invalid("a name component is malformed"));
            }
            rest = rest.get(header.total_len()..).ok_or(DecodeError::Truncated)?;
        }
        Ok(Self(value))
    }
}

crate::tlv_struct! {
    /// A name with its own header inside another element, as in a strategy or a key locator.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct WrappedName {
        /// The name inside the wrapper.
        7 => pub name: Name,
    }
}

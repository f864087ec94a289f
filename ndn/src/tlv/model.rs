//! Structures whose encoding follows from their fields: see [`tlv_struct!`](crate::tlv_struct).

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::{DecodeError, Header, Writer, read_number};

/// Something that can be the value of an element.
pub trait Value: Sized {
    /// Writes the value, without a type or a length.
    fn encode_value(&self, out: &mut Writer);

    /// Reads what [`Self::encode_value`] wrote.
    fn decode_value(value: Bytes) -> Result<Self, DecodeError>;

    /// The value's encoding on its own.
    fn to_value(&self) -> Bytes {
        let mut out = Writer::new();
        self.encode_value(&mut out);
        out.finish()
    }
}

/// A field of a structure: a [`Value`] once, an `Option` at most once, a `Vec` any number of
/// times, and a `bool` as an empty element that is present or not.
pub trait Field: Sized {
    /// Writes the field's elements.
    fn put(&self, typ: u32, out: &mut Writer);

    /// Reads the field from the elements of type `typ`.
    fn take(typ: u32, fields: &Fields) -> Result<Self, DecodeError>;
}

/// The elements of one structure. Their types and lengths have been checked.
#[derive(Debug)]
pub struct Fields {
    bytes: Bytes,
    elements: Vec<(u32, Range<usize>)>,
}

impl Fields {
    /// Checks that `value` is a sequence of whole elements.
    pub fn parse(value: Bytes) -> Result<Self, DecodeError> {
        let (mut elements, mut offset) = (Vec::new(), 0);
        while offset < value.len() {
            let header = Header::read(&value[offset..])?;
            elements.push((header.typ, offset + header.header_len..offset + header.total_len()));
            offset += header.total_len();
        }
        if offset == value.len() { Ok(Self { bytes: value, elements }) } else { Err(DecodeError::Truncated) }
    }

    /// The values of the elements of type `typ`, in order.
    pub fn all(&self, typ: u32) -> impl Iterator<Item = Bytes> {
        let of_type = self.elements.iter().filter(move |(found, _)| *found == typ);
        of_type.map(|(_, range)| self.bytes.slice(range.clone()))
    }
}

impl<T: Value> Field for T {
    fn put(&self, typ: u32, out: &mut Writer) {
        out.nested(typ, |out| self.encode_value(out));
    }

    fn take(typ: u32, fields: &Fields) -> Result<Self, DecodeError> {
        <Option<T> as Field>::take(typ, fields)?.ok_or(DecodeError::Missing(typ))
    }
}

impl<T: Value> Field for Option<T> {
    fn put(&self, typ: u32, out: &mut Writer) {
        self.iter().for_each(|value| value.put(typ, out));
    }

    fn take(typ: u32, fields: &Fields) -> Result<Self, DecodeError> {
        fields.all(typ).next().map(T::decode_value).transpose()
    }
}

impl<T: Value> Field for Vec<T> {
    fn put(&self, typ: u32, out: &mut Writer) {
        self.iter().for_each(|value| value.put(typ, out));
    }

    fn take(typ: u32, fields: &Fields) -> Result<Self, DecodeError> {
        fields.all(typ).map(T::decode_value).collect()
    }
}

impl Field for bool {
    fn put(&self, typ: u32, out: &mut Writer) {
        if *self {
            out.header(typ, 0);
        }
    }

    fn take(typ: u32, fields: &Fields) -> Result<Self, DecodeError> {
        Ok(fields.all(typ).next().is_some())
    }
}

impl Value for u64 {
    fn encode_value(&self, out: &mut Writer) {
        let width = match self {
            0..=0xff => 1,
            0x100..=0xffff => 2,
            0x1_0000..=0xffff_ffff => 4,
            _ => 8,
        };
        out.raw(&self.to_be_bytes()[8 - width..]);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        read_number(&value)
    }
}

macro_rules! narrow_number {
    ($($int:ty),*) => {$(
        impl Value for $int {
            fn encode_value(&self, out: &mut Writer) {
                u64::from(*self).encode_value(out);
            }

            fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
                read_number(&value)?.try_into().map_err(|_| DecodeError::Invalid("a number is too large"))
            }
        }
    )*};
}
narrow_number!(u8, u32);

/// Whole milliseconds.
impl Value for Duration {
    fn encode_value(&self, out: &mut Writer) {
        u64::try_from(self.as_millis()).unwrap_or(u64::MAX).encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        read_number(&value).map(Duration::from_millis)
    }
}

impl Value for () {
    fn encode_value(&self, _: &mut Writer) {}

    fn decode_value(_: Bytes) -> Result<Self, DecodeError> {
        Ok(())
    }
}

impl Value for Bytes {
    fn encode_value(&self, out: &mut Writer) {
        out.raw(self);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        Ok(value)
    }
}

impl<const N: usize> Value for [u8; N] {
    fn encode_value(&self, out: &mut Writer) {
        out.raw(self);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        value[..].try_into().map_err(|_| DecodeError::Invalid("a fixed-size value has the wrong length"))
    }
}

impl Value for String {
    fn encode_value(&self, out: &mut Writer) {
        out.raw(self.as_bytes());
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        String::from_utf8(value.to_vec()).map_err(|_| DecodeError::Invalid("text is not UTF-8"))
    }
}

/// Declares a structure and its [`Value`] encoding: one element type for each [`Field`].
///
/// Fields are written in the order given. Unknown elements are ignored when reading, so a later
/// release may add optional fields.
///
/// ```
/// use hydra_ndn::tlv::Value;
///
/// hydra_ndn::tlv_struct! {
///     #[derive(Debug, PartialEq)]
///     struct Reading {
///         128 => sensor: String,
///         129 => celsius: Option<u64>,
///     }
/// }
///
/// let reading = Reading { sensor: "a".into(), celsius: Some(21) };
/// assert_eq!(&reading.to_value()[..], [128, 1, b'a', 129, 1, 21]);
/// assert_eq!(Reading::decode_value(reading.to_value()), Ok(reading));
/// ```
#[macro_export]
macro_rules! tlv_struct {
    ($(
        $(#[$meta:meta])*
        $vis:vis struct $name:ident {
            $($(#[$field_meta:meta])* $typ:literal => $field_vis:vis $field:ident: $ty:ty,)*
        }
    )*) => {$(
        $(#[$meta])*
        $vis struct $name {
            $($(#[$field_meta])* $field_vis $field: $ty,)*
        }

        impl $crate::tlv::Value for $name {
            fn encode_value(&self, out: &mut $crate::tlv::Writer) {
                $($crate::tlv::Field::put(&self.$field, $typ, out);)*
            }

            fn decode_value(value: $crate::tlv::Bytes) -> ::std::result::Result<Self, $crate::tlv::DecodeError> {
                let fields = $crate::tlv::Fields::parse(value)?;
                Ok(Self { $($field: $crate::tlv::Field::take($typ, &fields)?,)* })
            }
        }
    )*};
}

/// Declares an enumeration without fields whose [`Value`] encoding is its discriminant.
#[macro_export]
macro_rules! tlv_enum {
    (
        $(#[$meta:meta])*
        $vis:vis enum $name:ident { $($(#[$variant_meta:meta])* $variant:ident = $code:literal,)* }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        $vis enum $name { $($(#[$variant_meta])* $variant = $code,)* }

        impl $crate::tlv::Value for $name {
            fn encode_value(&self, out: &mut $crate::tlv::Writer) {
                $crate::tlv::Value::encode_value(&(*self as u64), out);
            }

            fn decode_value(value: $crate::tlv::Bytes) -> ::std::result::Result<Self, $crate::tlv::DecodeError> {
                match $crate::tlv::read_number(&value)? {
                    $($code => Ok(Self::$variant),)*
                    _ => Err($crate::tlv::DecodeError::Invalid(concat!("unknown ", stringify!($name)))),
                }
            }
        }
    };
}

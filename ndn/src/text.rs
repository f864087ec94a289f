//! Types whose serde form is their text.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::str::FromStr;

pub use serde;

/// Parses inside the visitor, so that a format that knows its position reports the right line.
pub struct FromText<T>(pub PhantomData<T>);

impl<T: FromStr<Err: Display>> serde::de::Visitor<'_> for FromText<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text")
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}

/// Implements `Serialize` through `Display` and `Deserialize` through `FromStr`.
#[macro_export]
macro_rules! serde_as_text {
    ($ty:ty) => {
        impl $crate::text::serde::Serialize for $ty {
            fn serialize<S: $crate::text::serde::Serializer>(
                &self,
                out: S,
            ) -> ::std::result::Result<S::Ok, S::Error> {
                out.collect_str(self)
            }
        }

        impl<'de> $crate::text::serde::Deserialize<'de> for $ty {
            fn deserialize<D: $crate::text::serde::Deserializer<'de>>(
                input: D,
            ) -> ::std::result::Result<Self, D::Error> {
                input.deserialize_str($crate::text::FromText(::std::marker::PhantomData))
            }
        }
    };
}

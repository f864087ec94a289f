//! Wall-clock time as NDN packets carry it.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use crate::tlv::{DecodeError, Value, Writer};

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnixTime(pub u64);

impl UnixTime {
    /// Reads the system clock.
    pub fn now() -> Self {
        Self(0) + SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    /// Whole seconds since the epoch.
    pub fn secs(self) -> u64 {
        self.0 / 1000
    }

    /// How far apart two times are, whichever is later.
    pub fn distance(self, other: Self) -> Duration {
        Duration::from_millis(self.0.abs_diff(other.0))
    }

    /// The `YYYYMMDDThhmmss` form of a certificate's validity period.
    pub(crate) fn to_compact(self) -> String {
        self.timestamp().strftime("%Y%m%dT%H%M%S").to_string()
    }

    /// Parses the form of [`Self::to_compact`]. Times before 1970 become the epoch.
    pub(crate) fn from_compact(text: &str) -> Option<Self> {
        let civil = jiff::civil::DateTime::strptime("%Y%m%dT%H%M%S", text).ok()?;
        let since_epoch = civil.duration_since(jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0));
        Some(Self(u64::try_from(since_epoch.as_millis()).unwrap_or(0)))
    }

    fn timestamp(self) -> jiff::Timestamp {
        jiff::Timestamp::from_second(self.secs() as i64).unwrap_or(jiff::Timestamp::MAX)
    }
}

impl Add<Duration> for UnixTime {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(span.as_millis()).unwrap_or(u64::MAX)))
    }
}

impl Sub<Duration> for UnixTime {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(u64::try_from(span.as_millis()).unwrap_or(u64::MAX)))
    }
}

/// RFC 3339 in UTC, to the second.
impl fmt::Display for UnixTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.timestamp().fmt(f)
    }
}

impl Value for UnixTime {
    fn encode_value(&self, out: &mut Writer) {
        self.0.encode_value(out);
    }

    fn decode_value(value: Bytes) -> Result<Self, DecodeError> {
        u64::decode_value(value).map(Self)
    }
}

//! Sizes as people write and read them.

use std::fmt;
use std::str::FromStr;

/// A number of bytes, written `500Gi`, `500 GiB`, `1.5TB`, `64M` or `4096`.
/// A unit with an `i` is a power of 1024, and one without is a power of 1000.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteSize(pub u64);

const PREFIXES: [char; 6] = ['K', 'M', 'G', 'T', 'P', 'E'];

impl FromStr for ByteSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let (number, unit) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
        let unit = unit.trim_start();
        if unit == "m" || (unit.ends_with('b') && unit.starts_with(char::is_uppercase) && !unit.contains('i'))
        {
            return Err(format!(
                "{text:?} is ambiguous: it may not mean bytes; write a unit such as MB, GB or Gi"
            ));
        }
        let unit = unit.to_ascii_uppercase();
        let mut letters = unit.strip_suffix('B').unwrap_or(&unit).chars();
        let power = letters
            .next()
            .map_or(Some(0), |first| Some(PREFIXES.iter().position(|p| *p == first)? as u32 + 1));
        let scale = match letters.as_str() {
            "" => power.map(|power| 1000u64.pow(power)),
            "I" => power.map(|power| 1024u64.pow(power)),
            _ => None,
        };
        let bytes = scale.and_then(|scale| match number.parse::<u64>() {
            Ok(whole) => whole.checked_mul(scale),
            Err(_) => {
                let bytes = number.parse::<f64>().ok()? * scale as f64;
                (scale > 1 && bytes < u64::MAX as f64).then_some(bytes.round() as u64)
            }
        });
        bytes.map(Self).ok_or_else(|| format!("{text:?} is not a size such as 500Gi, 1.5 TB or 4096"))
    }
}

/// Prints a rounded size in powers of 1024, such as `1.5 GiB`.
impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.checked_ilog(1024).unwrap_or(0) {
            0 => f.pad(&format!("{} B", self.0)),
            power => {
                let scaled = self.0 as f64 / 1024f64.powi(power as i32);
                f.pad(&format!("{scaled:.1} {}iB", PREFIXES[power as usize - 1]))
            }
        }
    }
}

impl serde::Serialize for ByteSize {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_u64(self.0)
    }
}

impl<'de> serde::Deserialize<'de> for ByteSize {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_str(hydra_ndn::text::FromText(std::marker::PhantomData))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_taken_as_people_write_them() {
        let cases = [
            ("500Gi", 500 << 30),
            ("500 GiB", 500 << 30),
            ("500 GB", 500_000_000_000),
            ("500gb", 500_000_000_000),
            ("1.5T", 1_500_000_000_000),
            ("64k", 64_000),
            ("4096", 4096),
            ("12 B", 12),
        ];
        for (text, bytes) in cases {
            assert_eq!(text.parse(), Ok(ByteSize(bytes)), "{text}");
        }
        for text in ["", "Gi", "-1", "1,5G", "1.5", "500m", "500Gb", "5 pears", "99999Ei"] {
            assert!(text.parse::<ByteSize>().is_err(), "{text}");
        }
    }
}

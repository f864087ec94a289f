//! The `Range` header, by section 14 of RFC 9110.

use std::ops::Range;

use axum::http::{HeaderMap, header};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Wanted {
    Whole,
    /// The range lies within the file, and is not empty.
    Part(Range<u64>),
    Unsatisfiable,
}

impl Wanted {
    /// What a request asks of a file of `size` bytes. A malformed header is ignored, and so are several ranges.
    pub fn of(request: &HeaderMap, size: u64) -> Self {
        let header = only(request.get_all(header::RANGE).iter()).and_then(|header| header.to_str().ok());
        header.and_then(|header| Self::parse(header, size)).unwrap_or(Self::Whole)
    }

    fn parse(header: &str, size: u64) -> Option<Self> {
        let (_, ranges) = header.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
        let ranges = ranges.split(',').map(str::trim).filter(|range| !range.is_empty());
        let number = |text: &str| {
            (!text.is_empty() && text.bytes().all(|digit| digit.is_ascii_digit()))
                .then(|| text.parse().unwrap_or(u64::MAX))
        };
        let range = match only(ranges)?.split_once('-')? {
            // The end of an empty file can be asked for, but `Content-Range` has no way to describe it.
            ("", count) if size == 0 && number(count)? > 0 => return Some(Self::Whole),
            ("", count) => size.saturating_sub(number(count)?)..size,
            (first, "") => number(first)?..size,
            (first, last) => {
                let (first, last) = (number(first)?, number(last)?);
                (first <= last).then(|| first..size.min(last.saturating_add(1)))?
            }
        };
        Some(if range.is_empty() { Self::Unsatisfiable } else { Self::Part(range) })
    }
}

fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

#[cfg(test)]
mod tests {
    use super::Wanted;

    #[test]
    fn ranges_are_cut_to_the_file_and_malformed_ones_are_ignored() {
        for (header, expected) in [
            ("bytes=0-0", 0..1),
            ("bytes=90-", 90..100),
            ("BYTES=90-99999999999999999999999", 90..100),
            ("bytes=-10", 90..100),
            ("bytes=-1000", 0..100),
            ("bytes=, 1-2 ,", 1..3),
        ] {
            assert_eq!(Wanted::parse(header, 100), Some(Wanted::Part(expected)), "{header}");
        }
        for header in ["bytes=100-", "bytes=200-300", "bytes=-0"] {
            assert_eq!(Wanted::parse(header, 100), Some(Wanted::Unsatisfiable), "{header}");
        }
        for header in ["bytes=5-4", "bytes=-", "bytes=", "bytes=0-1,5-6", "bytes=+1-2", "lines=1-2", "1-2"] {
            assert_eq!(Wanted::parse(header, 100), None, "{header}");
        }
    }

    #[test]
    fn only_a_suffix_of_an_empty_file_can_be_had() {
        assert_eq!(Wanted::parse("bytes=-1", 0), Some(Wanted::Whole));
        for header in ["bytes=0-", "bytes=0-0", "bytes=-0"] {
            assert_eq!(Wanted::parse(header, 0), Some(Wanted::Unsatisfiable), "{header}");
        }
    }
}

//! Sizes and durations as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

pub use hydra_protocol::ByteSize;

/// A duration, written `200ms`, `30s`, `1h 30m` or `30d`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // The parser would read `5M` as five months.
        let months = text.trim_end().ends_with('M') || text.contains("M ");
        let parsed = humantime::parse_duration(text.trim()).ok().filter(|_| !months);
        parsed.map(Self).ok_or_else(|| format!("{text:?} is not a duration such as 30s, 5m, 12h or 30d"))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Months and years are not whole numbers of days, so 90 days would come out with odd hours.
        let (days, rest) = (self.0.as_secs() / 86_400, self.0.as_nanos() % (86_400 * 1_000_000_000));
        match (days, humantime::format_duration(Duration::from_nanos(rest as u64))) {
            (0, rest) => rest.fmt(f),
            (days, _) if rest == 0 => write!(f, "{days}d"),
            (days, rest) => write!(f, "{days}d {rest}"),
        }
    }
}

hydra_ndn::serde_as_text!(Span);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_need_a_unit_that_is_clear() {
        assert_eq!("30d".parse(), Ok(Span(Duration::from_secs(30 * 86_400))));
        assert_eq!("1h 30m".parse(), Ok(Span(Duration::from_secs(5400))));
        assert!("30".parse::<Span>().is_err());
        assert!("5M".parse::<Span>().is_err());
    }
}

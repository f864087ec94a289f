//! Kubernetes quantities as numbers. They differ from Hydra's own sizes in allowing `m` for a thousandth, and
//! exponents.

const SUFFIXES: [(&str, u64); 10] = [
    ("Ki", 1 << 10),
    ("Mi", 1 << 20),
    ("Gi", 1 << 30),
    ("Ti", 1 << 40),
    ("Pi", 1 << 50),
    ("k", 1_000),
    ("M", 1_000_000),
    ("G", 1_000_000_000),
    ("T", 1_000_000_000_000),
    ("P", 1_000_000_000_000_000),
];

/// A size as Kubernetes writes it: `500 GB` is `500G`.
pub fn canonical(size: &str) -> String {
    size.strip_suffix('B').unwrap_or(size).replacen(' ', "", 1)
}

/// The bytes in a size such as `500Gi`, to the nearest byte.
pub fn bytes(size: &str) -> Option<u64> {
    number(&canonical(size)).map(|bytes| bytes.round() as u64)
}

/// The value of a quantity such as `500m` or `2Gi`.
pub fn number(quantity: &str) -> Option<f64> {
    let suffixed =
        SUFFIXES.iter().find_map(|(suffix, unit)| Some((quantity.strip_suffix(suffix)?, *unit as f64)));
    // The API server rewrites a fractional size such as 1.1Gi in thousandths of a byte.
    let (number, unit) =
        suffixed.or(quantity.strip_suffix('m').map(|n| (n, 0.001))).unwrap_or((quantity, 1.0));
    Some(number.parse::<f64>().ok()? * unit).filter(|value| value.is_finite() && *value >= 0.0)
}

#[cfg(test)]
mod tests {
    use super::bytes;

    #[test]
    fn every_spelling_of_a_size_is_the_same_bytes() {
        for (one, other) in [
            ("1.5Gi", "1536Mi"),
            ("1.1Gi", "1181116006400m"),
            ("2k", "2000"),
            ("1e9", "1G"),
            ("500 GB", "500G"),
            ("2TiB", "2Ti"),
        ] {
            assert_eq!(bytes(one).unwrap(), bytes(other).unwrap(), "{one}");
        }
        assert_eq!(bytes("500Gi"), Some(500 << 30));
    }

    #[test]
    fn nonsense_is_no_size() {
        for text in ["", "Gi", "-1Gi", "1Gb", "inf"] {
            assert_eq!(bytes(text), None, "{text}");
        }
    }
}

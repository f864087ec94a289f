//! The web sites whose pages may read files over HTTP.

/// Every node holds the list in memory, and compares it with each request.
const MAX_ORIGINS: usize = 64;
const MAX_ORIGIN_BYTES: usize = 270;

/// Checks that each item is `*`, or an origin exactly as a browser sends it. Anything else would never match.
pub(crate) fn check_all(origins: &[String]) -> Result<(), String> {
    if origins.len() > MAX_ORIGINS {
        return Err(format!("corsOrigins: the limit is {MAX_ORIGINS} origins"));
    }
    origins.iter().filter(|origin| *origin != "*").try_for_each(|origin| {
        check(origin).map_err(|problem| {
            format!("corsOrigins: {origin:.80?} {problem}; write an origin such as https://igv.org, or \"*\"")
        })
    })
}

fn check(origin: &str) -> Result<(), &'static str> {
    let (host, default_port) = match origin.split_once("://") {
        Some(("http", host)) => (host, ":80"),
        Some(("https", host)) => (host, ":443"),
        _ => return Err("does not begin with http:// or https://"),
    };
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-._:[]".contains(c);
    if host.contains('/') {
        Err("has a path or ends with a slash")
    } else if host.contains('*') {
        Err("has a wildcard, but each site must be listed")
    } else if host.ends_with(default_port) {
        Err("has the default port, which browsers leave out")
    } else if host.is_empty() || origin.len() > MAX_ORIGIN_BYTES || !host.chars().all(is_allowed) {
        Err("does not have a host name in lower case")
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn origin_that_no_browser_would_send_is_refused() {
        let check = |origin: &str| check_all(&[origin.into()]);
        for origin in ["*", "https://igv.org", "http://127.0.0.1:8000", "http://[::1]:8080"] {
            assert_eq!(check(origin), Ok(()));
        }
        for origin in
            ["", "igv.org", "https://igv.org/", "https://*.edu", "https://IGV.org", "https://a:443", "null"]
        {
            assert!(check(origin).is_err(), "{origin}");
        }
    }
}

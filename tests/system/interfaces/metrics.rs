//! Reading names, types and labels from Prometheus's text format.

use super::Surface;

/// The labels whose value is one of a fixed set of words, which queries and alerts may depend on.
const WORDS: [&str; 4] = ["kind", "outcome", "state", "via"];

pub fn describe(surface: &mut Surface, text: &str) {
    for line in text.lines() {
        if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' ')) {
            surface.add(name, kind);
        } else if !line.starts_with('#') {
            let series = line.rsplit_once(' ').unwrap().0.trim_end_matches('}');
            let (name, labels) = series.split_once('{').unwrap_or((series, ""));
            surface.add(name, "has samples");
            for (label, value) in labels.split(',').filter_map(|pair| pair.split_once('=')) {
                let shown = if WORDS.contains(&label) { value } else { "…" };
                surface.add(name, format!("{label}={shown}"));
            }
        }
    }
}

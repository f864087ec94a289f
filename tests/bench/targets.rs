//! What the figures should come to.

use crate::figures::*;

/// One target, and how the figures stand against it.
pub struct Line {
    pub work: String,
    pub beside: &'static str,
    pub goal: String,
    pub outcome: Option<Outcome>,
}

pub struct Outcome {
    /// Hydra's figure and the other one, each with its unit.
    pub figures: [String; 2],
    pub ratio: f64,
    /// At 1 the target is just met, and more is better.
    pub attained: f64,
}

pub fn lines(figures: &Figures) -> Vec<Line> {
    let at_least = |work: &str, ours, beside, theirs: Option<f64>, least: f64| Line {
        work: work.into(),
        beside,
        goal: format!("at least {least}"),
        outcome: figures.rate(ours).zip(theirs).map(|(ours, theirs)| Outcome {
            figures: [ours, theirs].map(|rate| format!("{rate:.*} Gbit/s", if rate < 0.1 { 3 } else { 2 })),
            ratio: ours / theirs,
            attained: ours / theirs / least,
        }),
    };
    let rate = |name| figures.rate(name);
    let named = |ours, beside, theirs, least| at_least(ours, ours, beside, rate(theirs), least);
    let faster = rate(DD_ONE).into_iter().chain(rate(CURL_NGINX)).reduce(f64::max);
    let mut lines = vec![
        at_least(FETCH, FETCH, "the faster of `dd` and `curl`", faster, 0.8),
        named(FETCH_NULL, "one core's SHA-256", SHA_256, 0.6),
        named(INSERT, "three `dd` copies", DD_THREE, 0.67),
        named(REPAIR, "one `dd` copy", DD_ONE, 0.67),
        named(FETCH_NFD, "`ndnget` through it", NDNGET, 1.25),
        named(FETCH_BUILTIN, "`ndnget` through NFD", NDNGET, 2.5),
        at_least("Insert, beside the Python Hydra", SHORT_INSERT, "its insert", rate(PYTHON_INSERT), 100.0),
        at_least("Fetch, beside the Python Hydra", SHORT_FETCH, "its fetch", rate(PYTHON_FETCH), 100.0),
    ];
    lines.push(named(FETCH_OVER_TCP, "`ndnget` likewise", NDNGET_OVER_TCP, 1.25));
    for shared in [ONE_ADDRESS, ONE_ADDRESS_RELAYED] {
        lines.extend([
            named(shared.insert, "an address for each node", OWN_ADDRESSES.insert, 0.6),
            named(shared.fetch, "an address for each node", OWN_ADDRESSES.fetch, 0.6),
        ]);
    }
    lines.push(at_least(
        "Fetch through one address, beside the paper's goal",
        ONE_ADDRESS.fetch,
        "the goal",
        Some(1.0),
        1.0,
    ));
    for [curl, one, three] in FAR {
        lines.extend([named(one, "`curl`", curl, 0.9), named(three, "`curl`", curl, 1.0)]);
    }
    let spread = |name| figures.others.spread(name);
    let under = |name: &'static str, limit: f64| Line {
        work: name.into(),
        beside: "",
        goal: format!("under {limit}"),
        outcome: spread(name).map(|[.., most]| alone(most, limit / most)),
    };
    lines.extend([
        named(READERS, "one reader", ONE_READER, 0.9),
        Line {
            work: "The slowest of them, beside the fastest".into(),
            beside: "",
            goal: "at least 0.5".into(),
            outcome: figures.others.median(LEAST_SHARE).map(|share| alone(share, share / 0.5)),
        },
        small_insert(figures),
        named(LARGE_INSERT, "the usual size", INSERT, 0.85),
        named(LARGE_FETCH, "the usual size", FETCH, 0.85),
        under(LARGE_NODE_MEMORY, 256.0),
        under(LARGE_CLIENT_MEMORY, 128.0),
        named(CURL_HOLDER, "`curl` from nginx", CURL_NGINX, 0.8),
        named(NDNGET_HOLDER, "`ndnget` from `ndnserve`", NDNGET, 1.0),
        under(REFUSAL, 5.0),
    ]);
    lines
}

/// A figure that is compared with nothing but its target.
fn alone(value: f64, attained: f64) -> Outcome {
    Outcome { figures: Default::default(), ratio: value, attained }
}

fn small_insert(figures: &Figures) -> Line {
    let times = figures.others.median(SMALL_INSERT).zip(figures.others.median(TWO_WRITES));
    Line {
        work: "A 4 KiB insert, acknowledged".into(),
        beside: "two synced writes",
        goal: "at most 5, or 10 ms".into(),
        outcome: times.map(|(insert, writes)| Outcome {
            figures: [insert, writes].map(|time| format!("{time:.2} ms")),
            ratio: insert / writes,
            attained: (5.0 * writes).max(10.0) / insert,
        }),
    }
}

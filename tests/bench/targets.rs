//! The targets, and what each figure is compared with.

use crate::figures::*;

/// A target whose figures were measured in this run.
pub struct Target {
    pub work: String,
    /// The target in words, such as "at least 0.8".
    pub goal: String,
    /// The number that the goal is about. Where there is a peer, it is Hydra's figure divided by the peer's.
    pub result: f64,
    pub is_met: bool,
    pub comparison: Option<Comparison>,
}

/// Hydra's figure beside a peer's.
pub struct Comparison {
    pub peer: &'static str,
    /// Each figure has its unit.
    pub hydra_figure: String,
    pub peer_figure: String,
    /// Above 1, Hydra is the faster of the two.
    pub relative_speed: f64,
}

/// Returns the targets of the rows that were measured.
pub fn evaluate(figures: &Figures) -> Vec<Target> {
    let rate = |name| figures.rate(name);
    let beside = |ours, peer, theirs, least| transfer(ours, rate(ours), peer, rate(theirs), least);
    let faster = rate(DD_ONE).into_iter().chain(rate(CURL_NGINX)).reduce(f64::max);
    let mut targets = vec![
        transfer(FETCH, rate(FETCH), "the faster of `dd` and `curl`", faster, 0.8),
        beside(FETCH_NULL, "one core's SHA-256", SHA_256, 0.6),
        beside(INSERT, "three `dd` copies", DD_THREE, 0.67),
        beside(REPAIR, "one `dd` copy", DD_ONE, 0.67),
        beside(FETCH_NFD, "`ndnget` through that NFD", NDNGET, 1.25),
        beside(FETCH_BUILTIN, "`ndnget` through NFD", NDNGET, 2.5),
        transfer(
            "Insert, until two copies",
            rate(SHORT_INSERT),
            "the Python Hydra",
            rate(PYTHON_INSERT),
            100.0,
        ),
        transfer("Fetch of that file", rate(SHORT_FETCH), "the Python Hydra", rate(PYTHON_FETCH), 100.0),
        beside(FETCH_OVER_TCP, "`ndnget` on the same path", NDNGET_OVER_TCP, 1.25),
    ];
    for shared in [ONE_ADDRESS, ONE_ADDRESS_RELAYED] {
        targets.extend([
            beside(shared.insert, "an address for each node", OWN_ADDRESSES.insert, 0.6),
            beside(shared.fetch, "an address for each node", OWN_ADDRESSES.fetch, 0.6),
        ]);
    }
    for spread in SPREAD {
        targets.extend([
            beside(spread.insert, "a whole version", WHOLE.insert, 0.9),
            beside(spread.fetch, "a whole version", WHOLE.fetch, 0.9),
        ]);
    }
    targets.push(always_under(figures, SPREAD_NODE_MEMORY, 256.0));
    targets.push(always_under(figures, SPREAD_CLIENT_MEMORY, 192.0));
    // The Hydra paper sets this goal.
    targets.push(at_least("Fetch through one address, Gbit/s", rate(ONE_ADDRESS.fetch), 1.0));
    // With loss, the kernel's congestion control may be the limit, and Hydra opens no connections to get round that.
    for ([curl, one, three], least_for_one) in LONG_LINK.into_iter().zip([2.0, 0.9]) {
        targets.extend([beside(one, "`curl`", curl, least_for_one), beside(three, "`curl`", curl, 1.0)]);
    }
    targets.extend([
        beside(READERS, "one reader", ONE_READER, 0.9),
        at_least(SLOWEST_READER, figures.others.median(SLOWEST_READER), 0.5),
        small_insert(figures),
        beside_minio(figures, INSERTS_4_KIB, 2.0),
        beside_minio(figures, READS_4_KIB, 1.0),
        beside_minio(figures, DELETES_4_KIB, 1.0),
        beside_minio(figures, INSERTS_1_MIB, 1.0),
        no_misses(&figures.reads_after_writes),
        beside(THIS_BUILD.insert, "the first release", FIRST_RELEASE.insert, 1.0),
        beside(THIS_BUILD.fetch, "the first release", FIRST_RELEASE.fetch, 1.0),
        beside(LARGE_INSERT, "the usual size", INSERT, 0.85),
        beside(LARGE_FETCH, "the usual size", FETCH, 0.85),
        always_under(figures, LARGE_NODE_MEMORY, 256.0),
        always_under(figures, LARGE_CLIENT_MEMORY, 128.0),
        beside(CURL_HOLDER, "`curl` from nginx", CURL_NGINX, 0.8),
        beside(NDNGET_HOLDER, "`ndnget` from `ndnserve`", NDNGET, 1.0),
        always_under(figures, REFUSAL, 5.0),
        time_beside(figures, INSERT_BY_GLOB, "the library", INSERT_BY_LIBRARY, 3.0),
        time_beside(figures, LIST_ON_MOUNT, "a fetch", FETCH_FOLDER, 1.0),
        always_under(figures, MOVE_TRAFFIC, 1024.0),
        time_beside(figures, FREEING_AT_TEN_TIMES, "a tenth of the chunks", FREEING, 2.0),
    ]);
    targets.into_iter().flatten().collect()
}

fn at_least(work: &str, result: Option<f64>, least: f64) -> Option<Target> {
    let (result, goal) = (result?, format!("at least {least}"));
    Some(Target { work: work.into(), goal, result, is_met: result >= least, comparison: None })
}

/// The greatest sample must be under the limit.
fn always_under(figures: &Figures, name: &str, limit: f64) -> Option<Target> {
    let ([.., result], goal) = (figures.others.spread(name)?, format!("under {limit}"));
    Some(Target { work: name.into(), goal, result, is_met: result < limit, comparison: None })
}

/// Hydra's rate must be at least `least` times the peer's.
fn rate_beside(
    work: &str,
    peer: &'static str,
    [ours, theirs]: [f64; 2],
    least: f64,
    with_unit: fn(f64) -> String,
) -> Option<Target> {
    let (hydra_figure, peer_figure) = (with_unit(ours), with_unit(theirs));
    let comparison = Some(Comparison { peer, hydra_figure, peer_figure, relative_speed: ours / theirs });
    Some(Target { comparison, ..at_least(work, Some(ours / theirs), least)? })
}

fn transfer(
    work: &str,
    ours: Option<f64>,
    peer: &'static str,
    theirs: Option<f64>,
    least: f64,
) -> Option<Target> {
    let with_unit = |rate| format!("{rate:.*} Gbit/s", if rate < 0.1 { 3 } else { 2 });
    rate_beside(work, peer, [ours?, theirs?], least, with_unit)
}

fn beside_minio(figures: &Figures, name: &str, least: f64) -> Option<Target> {
    let rate = |store| figures.stores.get(&store)?.median(name);
    let rates = [rate(Store::Hydra)?, rate(Store::Minio)?];
    rate_beside(name, Store::Minio.name(), rates, least, |rate| format!("{rate:.0}"))
}

/// The time `ours` must be at most `most` times the time `theirs`.
fn time_beside(figures: &Figures, ours: &str, peer: &'static str, theirs: &str, most: f64) -> Option<Target> {
    let (seconds, peer_seconds) = (figures.others.median(ours)?, figures.others.median(theirs)?);
    Some(Target {
        work: ours.into(),
        goal: format!("at most {most}"),
        result: seconds / peer_seconds,
        is_met: seconds <= most * peer_seconds,
        comparison: Some(Comparison {
            peer,
            hydra_figure: format!("{seconds:.2} s"),
            peer_figure: format!("{peer_seconds:.2} s"),
            relative_speed: peer_seconds / seconds,
        }),
    })
}

fn small_insert(figures: &Figures) -> Option<Target> {
    let (insert_ms, writes_ms) = (figures.others.median(SMALL_INSERT)?, figures.others.median(TWO_WRITES)?);
    Some(Target {
        work: "One 4 KiB insert by itself".into(),
        goal: "at most 5, or 4 ms".into(),
        result: insert_ms / writes_ms,
        is_met: insert_ms <= (5.0 * writes_ms).max(4.0),
        comparison: Some(Comparison {
            peer: "two synced writes",
            hydra_figure: format!("{insert_ms:.2} ms"),
            peer_figure: format!("{writes_ms:.2} ms"),
            relative_speed: writes_ms / insert_ms,
        }),
    })
}

fn no_misses(counts: &[ReadsAfterWrites]) -> Option<Target> {
    let reads: usize = counts.iter().map(|count| count.reads).sum();
    let misses: usize = counts.iter().map(|count| count.misses).sum();
    (reads > 0).then(|| Target {
        work: format!("Misses in {reads} reads at another node straight after a write"),
        goal: "none".into(),
        result: misses as f64,
        is_met: misses == 0,
        comparison: None,
    })
}

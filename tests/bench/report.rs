//! Prints the results as Markdown tables.

use hydra_client::config::ByteSize;

use crate::figures::{Figures, PROCESS_KINDS, ReadsAfterWrites};
use crate::targets::{Comparison, Target};

/// Prints what belongs in `docs/reference/performance.md`: the figures, their peers and the method, but no target.
pub fn print_figures(figures: &Figures, targets: &[Target], runs: u8) {
    let transfer = |&(name, bytes): &(&str, u64)| {
        let [least, median, most] = figures.seconds.spread(name).unwrap();
        let rate = figures.rate(name).unwrap();
        format!("{name} | {} | {median:.2} | {least:.2} to {most:.2} | {rate:.2}", ByteSize(bytes))
    };
    print_table("Transfer | Size | Median, s | Range, s | Gbit/s", figures.transfers.iter().map(transfer));

    let other = |name| {
        let [least, median, most] = figures.others.spread(name).unwrap();
        format!("{name} | {median:.2} | {least:.2} to {most:.2}")
    };
    print_table("Figure | Median | Range", figures.others.names().map(other));

    let processor_time = |name| {
        let seconds =
            figures.processor.each_ref().map(|samples| format!("{:.2}", samples.median(name).unwrap()));
        format!("{name} | {}", seconds.join(" | "))
    };
    let header = format!("Processor seconds for each GiB | {}", PROCESS_KINDS.join(" | "));
    print_table(&header, figures.processor[0].names().map(processor_time));

    print_stores(figures);

    let count =
        |ReadsAfterWrites { after, by, reads, misses }: &_| format!("{after} | {by} | {reads} | {misses}");
    print_table(
        "Write | Read at another node | Reads | Misses",
        figures.reads_after_writes.iter().map(count),
    );

    let comparison = |target: &Target| {
        let Comparison { peer, hydra_figure, peer_figure, relative_speed } = target.comparison.as_ref()?;
        Some(format!("{} | {hydra_figure} | {peer}: {peer_figure} | {relative_speed:.2}", target.work))
    };
    print_table(
        "Work | Hydra | Peer | Hydra's speed, times the peer's",
        targets.iter().filter_map(comparison),
    );

    println!("\nWhere a row is repeated, its figure is the median of {runs}.");
    figures.methods.iter().for_each(|method| println!("\n{method}"));
    if !figures.skipped.is_empty() {
        println!("\nSkipped: {}.", figures.skipped.join("; "));
    }
}

fn print_stores(figures: &Figures) {
    let Some(first) = figures.stores.values().next() else { return };
    let row = |label: &str, cells: Vec<String>| format!("{label} | {}", cells.join(" | "));
    let medians = |name| {
        let medians = figures.stores.values().map(|samples| samples.median(name).unwrap());
        row(name, medians.map(|median| format!("{median:.*}", if median < 20.0 { 2 } else { 0 })).collect())
    };
    let header = row("Object stores", figures.stores.keys().map(|store| store.name().into()).collect());
    let set_up = row("Set-up", figures.stores.keys().map(|store| store.set_up().into()).collect());
    print_table(&header, std::iter::once(set_up).chain(first.names().map(medians)));
}

/// Prints whether each target is met. This table is for developers, and stays out of the manual.
pub fn print_targets(targets: &[Target]) {
    let row = |Target { work, goal, result, is_met, comparison }: &Target| {
        let peer = comparison.as_ref().map_or("", |comparison| comparison.peer);
        format!("{work} | {peer} | {result:.2} | {goal} | {}", if *is_met { "met" } else { "**missed**" })
    };
    print_table("Target | Divided by | Result | Goal | Verdict", targets.iter().map(row));
}

/// Prints nothing if there are no rows.
fn print_table(header: &str, rows: impl Iterator<Item = String>) {
    for (number, row) in rows.enumerate() {
        if number == 0 {
            println!("\n| {header} |\n|{}", "---|".repeat(header.split('|').count()));
        }
        println!("| {row} |");
    }
}

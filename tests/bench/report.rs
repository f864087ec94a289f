//! The figures as Markdown tables, for `docs/performance.md`.

use hydra_client::config::ByteSize;

use crate::figures::{Figures, SPENDERS};
use crate::targets::{Line, Outcome};

pub fn print(figures: &Figures, lines: &[Line]) {
    if !figures.transfers.is_empty() {
        println!("\n| Transfer | Size | Median, s | Range, s | Gbit/s |\n|---|---|---|---|---|");
    }
    for &(name, bytes) in &figures.transfers {
        let ([least, median, most], rate) =
            (figures.seconds.spread(name).unwrap(), figures.rate(name).unwrap());
        println!("| {name} | {} | {median:.2} | {least:.2} to {most:.2} | {rate:.2} |", ByteSize(bytes));
    }
    for (place, name) in figures.others.names().enumerate() {
        if place == 0 {
            println!("\n| Figure | Median | Range |\n|---|---|---|");
        }
        let [least, median, most] = figures.others.spread(name).unwrap();
        println!("| {name} | {median:.2} | {least:.2} to {most:.2} |");
    }
    for (place, name) in figures.processor[0].names().enumerate() {
        if place == 0 {
            println!("\n| Processor seconds for each GiB | {} |\n|---|---|---|---|", SPENDERS.join(" | "));
        }
        let spent =
            figures.processor.each_ref().map(|samples| format!("{:.2}", samples.median(name).unwrap()));
        println!("| {name} | {} |", spent.join(" | "));
    }

    println!("\n| Work | Hydra | Beside | Result | Target | |\n|---|---|---|---|---|---|");
    for Line { work, beside, goal, outcome } in lines {
        let Some(Outcome { figures: [ours, theirs], ratio, attained }) = outcome else { continue };
        let beside = if beside.is_empty() { String::new() } else { format!("{beside}: {theirs}") };
        let verdict = if *attained >= 1.0 { "met" } else { "**missed**" };
        println!("| {work} | {ours} | {beside} | {ratio:.2} | {goal} | {verdict} |");
    }
    if !figures.skipped.is_empty() {
        println!("\nSkipped: {}.", figures.skipped.join("; "));
    }
}

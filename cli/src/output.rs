//! Results on standard output.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::ops::Range;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Serialize;

/// How results are printed.
#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints `value` as JSON, or else `text`.
    pub fn result(self, value: &impl Serialize, text: impl Display) -> Result<()> {
        if self.json { print(escape_controls(&serde_json::to_string_pretty(value)?)) } else { print(text) }
    }

    /// Like [`Self::result`] but on standard error, for a command whose standard output is an archive.
    pub fn summary(self, value: &impl Serialize, text: impl Display) -> Result<()> {
        let text =
            if self.json { escape_controls(&serde_json::to_string_pretty(value)?) } else { text.to_string() };
        Ok(writeln!(io::stderr(), "{text}")?)
    }

    /// Like [`Self::result`], for a command that keeps running: its JSON is one line.
    pub fn event(self, value: &impl Serialize, text: impl Display) -> Result<()> {
        if self.json { print(escape_controls(&serde_json::to_string(value)?)) } else { print(text) }
    }

    /// Begins a list, whose text has this heading.
    pub fn rows(self, heading: Option<&'static str>) -> Rows {
        Rows { out: BufWriter::new(io::stdout()), json: self.json, heading, is_empty: true }
    }
}

/// A list that is printed as it comes, so that one of any length takes little memory.
pub struct Rows {
    out: BufWriter<io::Stdout>,
    json: bool,
    heading: Option<&'static str>,
    is_empty: bool,
}

impl Rows {
    pub fn add(&mut self, value: &impl Serialize, text: impl Display) -> Result<()> {
        let is_first = std::mem::take(&mut self.is_empty);
        if self.json {
            let value = escape_controls(&serde_json::to_string(value)?);
            return Ok(write!(self.out, "{}\n  {value}", if is_first { "[" } else { "," })?);
        }
        self.heading.take().map(|heading| writeln!(self.out, "{heading}")).transpose()?;
        Ok(writeln!(self.out, "{text}")?)
    }

    /// Ends the list. If it is empty and the output is text, `if_empty` is printed on standard error.
    pub fn finish(mut self, if_empty: Option<&str>) -> Result<()> {
        match (self.json, self.is_empty) {
            (true, true) => writeln!(self.out, "[]")?,
            (true, false) => writeln!(self.out, "\n]")?,
            (false, is_empty) => {
                if_empty.filter(|_| is_empty).into_iter().for_each(|note| eprintln!("{note}"))
            }
        }
        Ok(self.out.flush()?)
    }
}

/// Escapes the control characters from U+007F up. JSON allows them unescaped, but some terminals act on them.
fn escape_controls(json: &str) -> String {
    let escape =
        |c: char| if c.is_control() && c != '\n' { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    json.chars().map(escape).collect()
}

/// Like `println!`, but a closed pipe is an error and not a panic.
pub fn print(text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

/// Standard output for an archive, unless it is a terminal.
pub fn archive_stream() -> Result<BufWriter<File>> {
    ensure!(
        !io::stdout().is_terminal(),
        "an archive cannot go to a terminal; redirect standard output to a file, and give kubectl exec no -t"
    );
    // `io::stdout()` would make a system call at every newline.
    Ok(BufWriter::with_capacity(1 << 16, io::stdout().as_fd().try_clone_to_owned()?.into()))
}

/// Rows in aligned columns, the first row being the heading.
pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = std::iter::once(heading.map(String::from)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>()
    };
    rows.iter().map(|row| line(row).trim_end().to_owned()).collect::<Vec<_>>().join("\n")
}

/// Items joined by commas, or "none".
pub fn list(items: &[impl ToString]) -> String {
    if items.is_empty() {
        "none".into()
    } else {
        items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
    }
}

/// The offsets of the first byte and of the last, as in an HTTP range.
pub fn byte_range(range: &Range<u64>) -> String {
    format!("{}-{}", range.start, range.end.saturating_sub(1))
}

/// Replaces the control characters in text from someone else, so that a terminal does not act on them.
pub fn inert(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// How long `bytes` took, and the rate in bits.
pub fn speed(bytes: u64, took: Duration) -> String {
    let megabits = bytes as f64 * 8.0 / 1e6 / took.as_secs_f64();
    let rate = if megabits >= 1000.0 {
        format!("{:.2} Gbit/s", megabits / 1000.0)
    } else {
        format!("{megabits:.0} Mbit/s")
    };
    if megabits < 1.0 {
        format!("{:.2} s", took.as_secs_f64())
    } else {
        format!("{:.2} s, {rate}", took.as_secs_f64())
    }
}

/// A number and its noun, such as "1 name" or "3 names".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

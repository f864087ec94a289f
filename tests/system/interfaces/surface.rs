//! An interface as a set of statements, and the comparison with what was recorded from the release.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const RELEASE: &str = "1570e9b";
const NFD_IMAGE: &str = "ghcr.io/named-data/nfd:";
const SEPARATOR: &str = " | ";
const LINE_WIDTH: usize = 116;

/// Statements about subjects, such as commands or fields.
///
/// A statement that begins with "must" is a demand on the user: one may go, but a subject of the release may not
/// gain one. Any other is a promise to the user: one may be added, but none may go.
#[derive(Default)]
pub struct Surface(BTreeMap<String, BTreeSet<String>>);

impl Surface {
    pub fn add(&mut self, subject: &str, statement: impl AsRef<str>) {
        // The version number is meant to change, and so is the build of NFD that new federations get.
        let statement = statement.as_ref().replace(env!("CARGO_PKG_VERSION"), "VERSION");
        let words = statement
            .split_whitespace()
            .map(|word| if word.starts_with(NFD_IMAGE) { NFD_IMAGE } else { word });
        let statement = words.collect::<Vec<_>>().join(" ");
        self.0.entry(subject.trim().into()).or_default().insert(statement.replace(SEPARATOR, "|"));
    }

    /// Fails if this breaks anything in `release/NAME.txt`. With `HYDRA_RECORD` set, it writes that file first.
    #[track_caller]
    pub fn assert_keeps(&self, name: &str) {
        let path = in_checkout(&format!("tests/system/interfaces/release/{name}.txt"));
        if std::env::var_os("HYDRA_RECORD").is_some() {
            assert!(product_is_the_release(), "only the source of {RELEASE} may be recorded");
            fs::write(&path, self.to_text()).unwrap();
        }
        let release = Self::from_text(&fs::read_to_string(&path).unwrap());
        assert!(!release.0.is_empty(), "{name}.txt is empty");
        let breaks = self.breaks(&release);
        assert!(breaks.is_empty(), "this breaks the release's {name}.txt:\n{}", breaks.join("\n"));
    }

    fn breaks(&self, release: &Self) -> Vec<String> {
        let is_demand = |statement: &&String| statement.starts_with("must ");
        let mut breaks = Vec::new();
        for (subject, before) in &release.0 {
            let Some(now) = self.0.get(subject) else {
                breaks.push(format!("{subject}: it is gone"));
                continue;
            };
            let lost = before.difference(now).filter(|statement| !is_demand(statement));
            breaks.extend(lost.map(|promise| format!("{subject}: no longer true: {promise}")));
            let gained = now.difference(before).filter(is_demand);
            breaks.extend(gained.map(|demand| format!("{subject}: newly demanded: {demand}")));
        }
        breaks
    }

    /// Each subject on a line of its own, with its statements indented below it.
    fn to_text(&self) -> String {
        let mut lines = Vec::new();
        for (subject, statements) in &self.0 {
            lines.push(subject.clone());
            for statement in statements {
                let line = lines.last_mut().unwrap();
                if line.starts_with(' ') && line.len() + SEPARATOR.len() + statement.len() <= LINE_WIDTH {
                    line.extend([SEPARATOR, statement]);
                } else {
                    lines.push(format!("    {statement}"));
                }
            }
        }
        lines.join("\n") + "\n"
    }

    fn from_text(text: &str) -> Self {
        let (mut surface, mut subject) = (Self::default(), "");
        for line in text.lines() {
            match line.strip_prefix("    ") {
                Some(statements) => statements.split(SEPARATOR).for_each(|one| surface.add(subject, one)),
                None => subject = line,
            }
        }
        surface
    }
}

/// A path from the top of the repository.
pub fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

fn product_is_the_release() -> bool {
    let mut diff = Command::new("git");
    diff.current_dir(in_checkout("")).args(["diff", "--quiet", RELEASE, "--", ":(glob)*/src/**", "charts"]);
    diff.status().unwrap().success()
}

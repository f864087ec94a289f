//! The progress bar on standard error.

use std::time::Duration;

use hydra_client::Progress;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const BAR: &str = "{prefix:9} [{wide_bar}] {bytes}/{total_bytes}{msg}, {bytes_per_sec}, {eta} left";
const SPINNER: &str = "{prefix:9} {spinner} {bytes}{msg}, {bytes_per_sec}";
const COUNT: &str = "[{wide_bar}] {pos}/{len} names, {eta} left";
const OPEN_COUNT: &str = "{spinner} {pos} names";
const REDRAW_PERIOD: Duration = Duration::from_millis(100);

/// Runs `transfer` with a bar that shows `progress`, if standard error is a terminal.
pub async fn with_bar<T>(label: &'static str, progress: Progress, transfer: impl Future<Output = T>) -> T {
    let bar = ProgressBar::no_length()
        .with_style(style(SPINNER))
        .with_prefix(label)
        .with_finish(ProgressFinish::AndClear);
    let mut transfer = std::pin::pin!(transfer);
    loop {
        if let Ok(done) = tokio::time::timeout(REDRAW_PERIOD, &mut transfer).await {
            return done;
        }
        if let Some(total) = progress.total().filter(|total| bar.length() != Some(*total)) {
            bar.set_length(total);
            bar.set_style(style(BAR));
        }
        bar.set_position(progress.done().min(progress.total().unwrap_or(u64::MAX)));
        bar.set_message(count_of_files(&progress));
        bar.tick();
    }
}

fn count_of_files(progress: &Progress) -> String {
    match (progress.files_done(), progress.files_total()) {
        (done, Some(total)) if total > 1 => format!(", {done}/{total} files"),
        (done, None) if done > 1 => format!(", {done} files"),
        _ => String::new(),
    }
}

/// A bar that counts names, for a command that moves no data. It appears only on a terminal.
pub struct Counter(ProgressBar);

impl Counter {
    pub fn new(total: Option<u64>, is_shown: bool) -> Self {
        let (bar, template) = match total {
            _ if !is_shown => (ProgressBar::hidden(), OPEN_COUNT),
            Some(total) => (ProgressBar::new(total), COUNT),
            None => (ProgressBar::no_length(), OPEN_COUNT),
        };
        Self(bar.with_style(style(template)).with_finish(ProgressFinish::AndClear))
    }

    pub fn advance(&self) {
        self.0.inc(1);
    }

    /// Takes the bar away while `print` writes to the terminal.
    pub fn suspend(&self, print: impl FnOnce()) {
        self.0.suspend(print);
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the template is valid").progress_chars("=> ")
}

//! The progress bar on standard error.

use std::time::Duration;

use hydra_client::Progress;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const BAR: &str = "{prefix:9} [{wide_bar}] {bytes}/{total_bytes}{msg}, {bytes_per_sec}, {eta} left";
const SPINNER: &str = "{prefix:9} {spinner} {bytes}{msg}, {bytes_per_sec}";
const REDRAW_PERIOD: Duration = Duration::from_millis(100);

/// Runs `transfer` with a bar that shows `progress`, if standard error is a terminal.
pub async fn with_bar<T>(label: &'static str, progress: Progress, transfer: impl Future<Output = T>) -> T {
    let style = |template| {
        ProgressStyle::with_template(template).expect("the template is valid").progress_chars("=> ")
    };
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

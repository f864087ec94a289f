//! `hydra demo`: starts a federation of real processes, inserts a file, kills a holder, and fetches the file.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use hydra_client::config::ByteSize;
use hydra_client::{Client, DataPath, FetchOptions, InsertOptions, Settings};
use hydra_protocol::{FileName, NodeName};
use serde_json::json;

use crate::local::federation::{self, UpOptions};
use crate::local::layout::Layout;
use crate::output::{Output, list, print, speed};
use crate::progress::with_bar;
use crate::signals::{self, Interrupted};

const HEAL_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct DemoArgs {
    /// The file to use; five copies of it must fit in $TMPDIR [default: the hydra program itself]
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: Option<PathBuf>,
    /// Use NFD, from PATH, in place of the built-in forwarder
    #[arg(long)]
    nfd: bool,
}

pub async fn run(
    DemoArgs { file, nfd }: DemoArgs,
    data_path: Option<DataPath>,
    output: Output,
) -> Result<()> {
    let file = file.map_or_else(std::env::current_exe, Ok)?;
    let readable =
        std::fs::metadata(&file).and_then(|found| Ok(found.is_file() && File::open(&file).map(|_| true)?));
    ensure!(
        readable.with_context(|| format!("cannot read {}", file.display()))?,
        "{} is not a regular file",
        file.display()
    );

    let stop = signals::cleanup_token()?;
    let folder =
        tempfile::Builder::new().prefix("hydra-demo-").tempdir().context("cannot make a temporary folder")?;
    let dir = folder.path().canonicalize()?;
    let shown = stop
        .run_until_cancelled(show(&file, &dir, UpOptions { nodes: Some(4), nfd, data_path }, output))
        .await;
    if let Some(layout) = Layout::load(&dir)? {
        federation::down(&layout).await?;
    }
    folder.close().with_context(|| format!("cannot remove {}", dir.display()))?;
    output.result(
        &shown.ok_or(Interrupted("everything is stopped and removed".into()))??,
        "Stopped the nodes and removed their files.",
    )
}

async fn show(file: &Path, dir: &Path, wanted: UpOptions, output: Output) -> Result<serde_json::Value> {
    let say = |text: String| if output.json { Ok(()) } else { print(text) };
    say("Starting four nodes, each with its own forwarder".into())?;
    let layout = federation::up(dir, wanted).await?;
    let client = Client::connect(&Settings::load(&layout.client_settings())?).await?;

    let base = file.file_name().unwrap_or_default().to_string_lossy();
    let name: FileName = format!("/demo/{base}").parse().or_else(|_| "/demo/file".parse())?;
    say(format!("Inserting {} as {name}", file.display()))?;
    let mut options = InsertOptions::default();
    // The demo follows one set of holders.
    (options.wait_all, options.whole) = (true, true);
    let started = Instant::now();
    let inserted =
        with_bar("inserting", options.progress.clone(), client.insert(file, &name, options)).await?.file;
    let (insert_took, size) = (started.elapsed(), inserted.size);
    say(format!("  {} to three synced copies in {}", ByteSize(size), speed(size, insert_took)))?;
    say(format!("  holders: {}", list(&inserted.holders)))?;

    let victim = layout
        .members()
        .into_iter()
        .rfind(|member| inserted.holders.contains(&member.name))
        .context("no holder")?;
    say(format!("Killing {} and its forwarder", victim.name))?;
    victim.node.kill().await?;
    victim.forwarder.kill().await?;
    let killed = Instant::now();
    let heal_timeout = HEAL_TIMEOUT + insert_took * 10;
    let holders_when = async |condition: &dyn Fn(&[NodeName]) -> bool| loop {
        let holders = client.file(&name, None).await?.file.holders;
        if condition(&holders) {
            return Ok(holders);
        }
        if killed.elapsed() > heal_timeout {
            bail!("the file is still on {} after {heal_timeout:.0?}", list(&holders));
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    };
    holders_when(&|holders| !holders.contains(&victim.name)).await?;
    say(format!(
        "  after {:.1} s it has missed three heartbeats; making the copy again",
        killed.elapsed().as_secs_f64()
    ))?;
    let healed = holders_when(&|holders| holders.len() >= 3).await?;
    let heal_took = killed.elapsed();
    say(format!("  after {:.1} s the holders are {}", heal_took.as_secs_f64(), list(&healed)))?;

    say(format!("Fetching {name}"))?;
    let (copy, options, started) = (dir.join("fetched"), FetchOptions::default(), Instant::now());
    with_bar("fetching", options.progress.clone(), client.fetch(&name, &copy, options)).await?;
    let fetch_took = started.elapsed();
    say(format!("  {} to disk in {}", ByteSize(size), speed(size, fetch_took)))?;
    let original = file.to_owned();
    ensure!(
        tokio::task::spawn_blocking(move || same_bytes(&original, &copy)).await??,
        "the fetched file differs from the original"
    );
    say(format!("  identical to the original, byte for byte (SHA-256 {})", inserted.sha256))?;

    Ok(json!({
        "name": name, "size": size, "sha256": inserted.sha256, "holders": inserted.holders,
        "killed": victim.name, "holders_after": healed, "insert_seconds": insert_took.as_secs_f64(),
        "heal_seconds": heal_took.as_secs_f64(), "fetch_seconds": fetch_took.as_secs_f64(),
    }))
}

fn same_bytes(a: &Path, b: &Path) -> Result<bool> {
    let open = |path| File::open(path).map(|file| BufReader::with_capacity(1 << 20, file));
    let (mut a, mut b) = (open(a)?, open(b)?);
    loop {
        let (left, right) = (a.fill_buf()?, b.fill_buf()?);
        let len = left.len().min(right.len());
        if len == 0 || left[..len] != right[..len] {
            return Ok(left.is_empty() && right.is_empty());
        }
        a.consume(len);
        b.consume(len);
    }
}

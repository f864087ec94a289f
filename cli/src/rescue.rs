//! `hydra fsck` and `hydra export`, which work on the folders of nodes that are stopped or held.

use std::fs::File;
use std::io::{BufWriter, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use hydra_client::OutputStream;
use hydra_client::config::ByteSize;
use hydra_node::rescue::{self, Casualty, Exported, Mending};
use hydra_protocol::Namespace;
use hydra_protocol::tree::TreeError;

use crate::keys::SecretArgs;
use crate::output::{Output, archive_stream};
use crate::signals::interruptible;
use crate::usage_error::WrongUsage;

/// The text names this many of the versions that only other nodes hold.
const ELSEWHERE_IN_TEXT: usize = 20;

#[derive(clap::Args)]
pub struct FsckArgs {
    /// The node's folder, which holds label.yaml and packs/
    dir: PathBuf,
    /// Replace the index with one made from the packs
    #[arg(long)]
    repair: bool,
    /// As --repair, for a folder that came from a backup: the node also starts a new log
    #[arg(long)]
    restored: bool,
}

// If DIR itself took several values, the parser would not allow an option between it and INTO.
#[derive(clap::Args)]
#[command(
    override_usage = "hydra export [OPTIONS] <DIR>... <INTO>",
    after_help = "\
A large version is spread over several nodes, so give the folder of every node that you have.

Examples:
  hydra export /mnt/node1 /mnt/node2 /mnt/node3 rescued
  hydra export /data - --prefix /lab > lab.tar"
)]
pub struct ExportArgs {
    /// A node's folder, which holds label.yaml and packs/. The folders of other nodes may follow it
    dir: PathBuf,
    /// Last, the folder to write the files to, or, for a tar archive, - for standard output or a pipe or device
    #[arg(required = true, value_name = "INTO")]
    rest: Vec<PathBuf>,
    /// Export only the files under this prefix
    #[arg(long, default_value = "/")]
    prefix: Namespace,
    #[command(flatten)]
    secret: SecretArgs,
}

pub fn fsck(FsckArgs { dir, repair, restored }: FsckArgs, output: Output) -> Result<()> {
    let mending = match (restored, repair) {
        (true, _) => Mending::Restored,
        (_, true) => Mending::Index,
        _ => Mending::None,
    };
    let found = rescue::fsck(&dir, mending).with_context(|| format!("cannot check {}", dir.display()))?;
    let index = match (mending, found.index_is_good) {
        (Mending::None, true) => "good",
        (Mending::None, false) => "lost or damaged",
        _ => "rebuilt",
    };
    output.result(
        &found,
        format_args!(
            "node    {}\npacks   {}, of which {} unreadable\nindex   {index}\nlog     {}\ncopies  {} intact, {} damaged{}{}",
            found.node,
            ByteSize(found.pack_bytes),
            ByteSize(found.unreadable_bytes),
            if found.log_is_whole { "whole" } else { "damaged" },
            found.intact,
            found.damaged.len(),
            if found.extents > 0 { format!("; {} of them are extents", found.extents) } else { String::new() },
            lines(&found.damaged),
        ),
    )?;
    if mending == Mending::None {
        ensure!(found.index_is_good, "the index is lost or damaged; add --repair to rebuild it");
        ensure!(
            found.damaged.is_empty() && found.log_is_whole,
            "the folder is damaged; add --repair, and the node fetches what it lacks when it starts"
        );
    } else if !found.damaged.is_empty() || !found.log_is_whole {
        eprintln!("The node fetches what it lacks from the others when it starts.");
    }
    Ok(())
}

pub async fn export(mut args: ExportArgs, output: Output) -> Result<()> {
    let into = args.rest.pop().expect("the parser requires it");
    if into != args.dir && into.join("label.yaml").exists() && into.join("packs").is_dir() {
        let problem = "is a node's folder; end the command with the folder to write to";
        bail!(WrongUsage::new(format_args!("{} {problem}", into.display())));
    }
    let kept = match into.as_os_str() == "-" || OutputStream::at(&into).is_some() {
        true => "the archive is incomplete".into(),
        false => {
            format!("the files in {} are whole, apart from hidden ones named .hydra-*", into.display())
        }
    };
    interruptible(|| kept, async {
        tokio::task::spawn_blocking(move || write_out(args, into, output)).await?
    })
    .await
}

fn write_out(
    ExportArgs { dir, rest, prefix, secret }: ExportArgs,
    into: PathBuf,
    output: Output,
) -> Result<()> {
    let dirs: Vec<&Path> = [&dir].into_iter().chain(&rest).map(PathBuf::as_path).collect();
    let (key, is_dash) = (secret.load_for_reading()?, into.as_os_str() == "-");
    let stream = OutputStream::at(&into).filter(|_| !is_dash);
    let uses_standard_output = is_dash || stream.as_ref().is_some_and(OutputStream::is_standard_output);
    let archive = match stream {
        Some(stream) => Some(open_archive(&stream, &into)?),
        None => is_dash.then(archive_stream).transpose()?,
    };
    let is_archive = archive.is_some();
    let done = match archive {
        Some(archive) => {
            rescue::export_archive_of_folders(&dirs, &prefix, archive, key.as_ref(), |warning| {
                eprintln!("warning: {warning}")
            })
        }
        None => rescue::export_folders(&dirs, &prefix, &into, key.as_ref()),
    };
    let mut done = done.with_context(|| match rest.is_empty() {
        true => format!("cannot export {}", dir.display()),
        false => "cannot export".into(),
    })?;
    if let Some(error) = secret.decryption_error() {
        let unopened = done.failed.iter_mut().filter(|file| file.problem == TreeError::WrongKey.to_string());
        unopened.for_each(|file| file.problem.clone_from(&error));
    }
    let text = format!(
        "exported {} files ({}) to {}; {} more are only on other nodes{}{}",
        done.files,
        ByteSize(done.bytes),
        if is_dash { "standard output".into() } else { into.to_string_lossy() },
        done.elsewhere,
        lines_for_elsewhere(&done),
        lines(&done.failed),
    );
    if uses_standard_output { output.summary(&done, text) } else { output.result(&done, text) }?;
    if done.catalogue_is_damaged {
        eprintln!("A folder's catalogue is damaged, so files that had been deleted may be among these.");
    }
    ensure!(done.failed.is_empty(), "{} files could not be exported", done.failed.len());
    ensure!(
        !is_archive || !done.catalogue_is_damaged,
        "the archive may lack files of which no record is left"
    );
    Ok(())
}

fn open_archive(stream: &OutputStream, path: &Path) -> Result<BufWriter<File>> {
    let file = stream.open().with_context(|| format!("cannot write {}", path.display()))?;
    ensure!(!file.is_terminal(), "an archive cannot go to a terminal, and {} is one", path.display());
    Ok(BufWriter::with_capacity(1 << 16, file))
}

fn lines_for_elsewhere(done: &Exported) -> String {
    let named = done.only_elsewhere.iter().take(ELSEWHERE_IN_TEXT);
    let mut lines: String = named.map(|file| format!("\n  {}: {}", file.name, file.describe())).collect();
    if let Some(more @ 1..) = done.elsewhere.checked_sub(ELSEWHERE_IN_TEXT as u64) {
        lines += &format!("\n  and {more} more on other nodes; use --json or --prefix to see them");
    }
    lines
}

fn lines(failures: &[Casualty]) -> String {
    failures.iter().map(|Casualty { name, problem }| format!("\n  {name}: {problem}")).collect()
}

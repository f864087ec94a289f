//! `hydra insert`.

mod advice;
mod one;
mod report;
mod several;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use hydra_client::{InsertOptions, name_under};
use hydra_protocol::FileName;
use one::{Insert, is_standard_input};
pub use report::{holders_of, report_pruning};

use crate::connect::ConnectArgs;
use crate::keys::SecretArgs;
use crate::output::{Output, inert};
use crate::usage_error::WrongUsage;

#[derive(clap::Args)]
#[command(
    override_usage = "hydra insert [OPTIONS] <PATH> <NAME>\n       hydra insert [OPTIONS] <PATH>... <PREFIX>/",
    after_help = "\
A name is written once. The same bytes again are a success, and an insert that was interrupted sends only the rest.
If NAME ends with /, it is a prefix, and the files keep their names under it. A single directory takes NAME itself.

Examples:
  hydra insert reads.bam /lab/run7/reads.bam
  hydra insert *.bam *.bai /lab/run7/
  hydra insert results /lab/run7/results --follow-links --exclude '*.tmp'
  hydra insert results /lab/run7/results --new-version --subject 'with lane 4'
  hydra insert patients /lab/patients --encrypt
  zcat reads.fq.gz | hydra insert - /lab/run7/reads.fq"
)]
pub struct InsertArgs {
    /// The files or directories to publish, or - for standard input; then the name in the federation, such as
    /// /lab/reads.bam, or a prefix, such as /lab/
    // The parser would allow no option between a list of paths and a separate name.
    #[arg(required = true, value_name = "PATH", value_hint = clap::ValueHint::AnyPath)]
    operands: Vec<PathBuf>,
    /// Publish what the symbolic links in a directory lead to, in place of the links
    #[arg(short = 'L', long)]
    follow_links: bool,
    /// Leave out what matches, as rsync does: '*.tmp', '.git/' or '/scratch'; may be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Say what would be published, replaced and pruned, and send nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// How many copies to keep [default: the federation's policy, usually 3]
    #[arg(long, value_name = "N")]
    copies: Option<u8>,
    /// Which copies must be synced to disk before the command returns
    #[arg(long, default_value = "min")]
    wait: Wait,
    /// Have each holder store all of it, instead of spreading a large version over the nodes
    #[arg(long)]
    whole: bool,
    /// Add a version if the name exists
    #[arg(long)]
    new_version: bool,
    /// How many versions of the name to keep from now on, or all; the oldest are deleted [default: as
    /// before, or else the federation's policy]
    #[arg(long, value_name = "N", value_parser = parse_keep)]
    keep: Option<u32>,
    /// A line about it
    #[arg(long)]
    subject: Option<String>,
    /// What kind of content it is [default: guessed from its extension]
    #[arg(long, value_name = "TYPE", value_parser = parse_media_type)]
    media_type: Option<String>,
    /// The name that it was derived from
    #[arg(long, value_name = "NAME")]
    parent: Option<FileName>,
    /// Encrypt its content, and the names inside it, and print the capability that reads it
    #[arg(long)]
    encrypt: bool,
    /// Publish it in the clear although the version before is encrypted
    #[arg(long, conflicts_with = "encrypt")]
    no_encrypt: bool,
    /// Encrypt it with another secret than the version before
    #[arg(long, requires = "encrypt")]
    new_secret: bool,
    #[command(flatten)]
    secret: SecretArgs,
}

fn parse_media_type(text: &str) -> Result<String, &'static str> {
    text.contains('/').then(|| text.into()).ok_or("a media type has a slash in it, as in text/csv")
}

fn parse_keep(text: &str) -> Result<u32, &'static str> {
    let count = text.parse().ok().filter(|count| *count > 0);
    count.or((text == "all").then_some(0)).ok_or("write a number from 1, or all")
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Wait {
    /// The policy's minimum, usually 2; the rest follow by themselves
    Min,
    /// Every one
    All,
}

pub async fn run(args: InsertArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    let Some((last, paths @ [_, ..])) = args.operands.split_last() else {
        bail!(WrongUsage::new(
            "a <NAME> is required after the path, as in \"hydra insert reads.bam /lab/reads.bam\""
        ));
    };
    // A lone slash is refused as a prefix too, because it may be what is left of `"$UNSET/"`.
    let typed = last.to_str().ok_or_else(|| WrongUsage::new("the name is not valid UTF-8"))?;
    let name = &typed.parse().map_err(WrongUsage::new)?;
    let (options, ends_with_slash) = (args.options(name)?, typed.ends_with('/'));
    let insert = Insert { options, is_dry_run: args.dry_run, connect, output };
    match paths {
        // A glob may have matched only a file that is to be left out.
        [path] if ends_with_slash && !args.exclude.is_empty() && path.is_file() => {
            insert.several(paths, name, true).await
        }
        [path] if ends_with_slash && (is_standard_input(path) || !path.is_dir()) => {
            let path_to_name = if is_standard_input(path) { Path::new("/dev/stdin") } else { path };
            let below = name_under(&name.into(), path_to_name)
                .map_err(WrongUsage::new)
                .with_context(|| format!("cannot insert {} under {name}/", inert(&path.to_string_lossy())))?;
            insert.one(path, &below, Some(name)).await
        }
        [path] => insert.one(path, name, ends_with_slash.then_some(name)).await,
        paths if paths.iter().any(|path| is_standard_input(path)) => {
            let advice = "insert it by itself, and give its whole name";
            bail!(WrongUsage::new(format_args!("standard input has no name to keep under {name}/; {advice}")))
        }
        paths => insert.several(paths, name, ends_with_slash).await,
    }
}

impl InsertArgs {
    fn options(&self, name: &FileName) -> Result<InsertOptions> {
        let mut options = InsertOptions::default();
        (options.copies, options.wait_all, options.whole) = (self.copies, self.wait == Wait::All, self.whole);
        (options.new_version, options.keep, options.in_the_clear) =
            (self.new_version, self.keep, self.no_encrypt);
        (options.subject, options.media_type) = (self.subject.clone(), self.media_type.clone());
        options.parent = self.parent.clone();
        (options.follow_links, options.exclude) = (self.follow_links, self.exclude.clone());
        if self.encrypt {
            options.new_secret = self.new_secret;
            options.secret =
                if self.dry_run { self.secret.load_or_pretend()? } else { self.secret.load_or_make()? };
        } else if self.secret.was_typed() && !self.no_encrypt {
            bail!("cannot insert {name}: --secret-file does nothing by itself; add --encrypt");
        }
        Ok(options)
    }
}

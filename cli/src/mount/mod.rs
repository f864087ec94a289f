//! `hydra mount`: the federation, a prefix or one version as a read-only file system.

mod filesystem;
mod folder;
mod inodes;
mod look_ahead;
mod node;
mod read_ahead;
mod state;
mod view;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs, io};

use anyhow::{Context, Result, anyhow, ensure};
use fuser::{Config, MountOption, Session};
use hydra_client::config::{ByteSize, user_cache_dir};
use hydra_client::{Cache, Error};
use rustix::io::Errno;
use serde_json::json;
use tokio_util::task::AbortOnDropHandle;

use crate::connect::ConnectArgs;
use crate::output::Output;
use crate::signals::cleanup_token;
use crate::target::{Place, ReadArgs, Target};

/// The kernel tries a failed read twice, so a program waits about twice this long for an error.
const READ_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(
    allow_missing_positional = true,
    after_help = "\
It runs until Ctrl-C, or until the folder is unmounted. Reads fetch and verify only the chunks that they touch.

Examples:
  hydra mount ~/hydra
  hydra mount /lab/run7 run7 --version 1797853105583"
)]
pub struct MountArgs {
    /// A prefix, a published name, a path inside one, or a capability
    #[arg(default_value = "/", value_parser = Target::parser())]
    name: Target,
    /// The empty folder to mount it on; it is made if need be
    #[arg(value_hint = clap::ValueHint::DirPath)]
    dir: PathBuf,
    /// The most disk that fetched chunks take; 0 keeps them in memory alone
    #[arg(long, value_name = "SIZE", default_value = "1GiB")]
    cache_size: ByteSize,
    /// Where they are kept, in a nameless file that goes with the mount [default: ~/.cache/hydra]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    #[command(flatten)]
    read: ReadArgs,
}

pub async fn run(args: MountArgs, connect: &ConnectArgs, output: Output) -> Result<()> {
    serve(&args, connect, output)
        .await
        .with_context(|| format!("cannot mount {} on {}", args.name, args.dir.display()))
}

async fn serve(
    MountArgs { name, dir, cache_size, cache_dir, read }: &MountArgs,
    connect: &ConnectArgs,
    output: Output,
) -> Result<()> {
    check_fuse()?;
    let cache_dir = cache_dir.clone().unwrap_or_else(user_cache_dir);
    let cache = match cache_size.0 {
        0 => Cache::default(),
        size => Cache::with_disk(&cache_dir, size)
            .with_context(|| format!("cannot keep a cache in {}", cache_dir.display()))?,
    };
    let (mut options, client) = (read.options(name)?, connect.client().await?);
    (options.cache, options.patience) = (Some(cache.clone()), Some(READ_TIMEOUT));
    let mut top = name.place(&client, &options).await.map_err(|cause| read.secret.explain(cause))?;
    if let Place::Inside(opened) = &mut top {
        match opened.follow().await {
            Ok(found) => **opened = found,
            Err(Error::NotAFile(link)) => eprintln!("warning: {name} is {link}"),
            Err(cause) => return Err(cause.into()),
        }
    }
    if let Some(error) = read.secret.read_error() {
        eprintln!("warning: {error}; what is encrypted will not open");
    }
    prepare(dir)?;

    let mut config = Config::default();
    let source = MountOption::FSName("hydra".into());
    config.mount_options = vec![
        source,
        MountOption::RO,
        MountOption::NoDev,
        MountOption::NoSuid,
        MountOption::DefaultPermissions,
    ];
    let stop = cleanup_token()?;
    let state = Arc::new(state::State::new(view::View::new(client, options, top)));
    let mut session = Session::new(filesystem::HydraFs::new(state.clone()), dir, &config).map_err(explain)?;
    let kernel = session.notifier();
    let _trimming = AbortOnDropHandle::new(tokio::spawn(async move { state.trim(kernel).await }));
    let mut unmounter = session.unmount_callable();
    let running = tokio::task::spawn_blocking(|| session.run());
    let event = json!({"event": "mounted", "dir": dir.to_string_lossy()});
    let served = async {
        output.event(&event, format_args!("mounted {name} on {}; Ctrl-C unmounts it", dir.display()))?;
        anyhow::Ok(stop.run_until_cancelled(running).await.transpose()?.transpose()?)
    };
    let served = served.await;
    unmounter
        .unmount()
        .context("it is still mounted; leave the folder, then run \"fusermount3 -u\" on it")?;
    served?;
    let received = cache.received_bytes();
    output.event(
        &json!({"event": "unmounted", "received_bytes": received}),
        format_args!("unmounted; {} were fetched", ByteSize(received)),
    )
}

fn check_fuse() -> Result<()> {
    match fs::File::options().read(true).write(true).open("/dev/fuse") {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Err(anyhow!(
            "this machine has no FUSE: /dev/fuse is missing; install fuse3 and run \"modprobe fuse\", or give the container \
             that device. \"hydra fetch\" and \"hydra sync\" need none"
        )),
        // Other errors do not count, because a setuid fusermount may be able to open the device when this user
        // cannot.
        _ => Ok(()),
    }
}

fn explain(cause: io::Error) -> anyhow::Error {
    let path = env::var_os("PATH").unwrap_or_default();
    let has_helper = env::split_paths(&path)
        .any(|dir| dir.join("fusermount3").exists() || dir.join("fusermount").exists());
    let advice =
        if has_helper { "check that you may use /dev/fuse" } else { "install fuse3, which has fusermount3" };
    anyhow!("FUSE refused ({}); {advice}", cause.to_string().trim_end())
}

fn prepare(dir: &Path) -> Result<()> {
    match fs::read_dir(dir) {
        Ok(mut entries) => ensure!(
            entries.next().is_none(),
            "the folder is not empty, and the mount would hide what is in it"
        ),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            ensure!(!dir.is_symlink(), "that is a symbolic link to nothing; name a folder");
            fs::create_dir_all(dir).context("the folder does not exist, and cannot be made")?;
        }
        Err(cause) if cause.kind() == io::ErrorKind::NotADirectory => {
            return Err(anyhow!(
                "that is a file, or lies below one; name an empty folder, even to mount a single file"
            ));
        }
        Err(cause) if Errno::from_io_error(&cause) == Some(Errno::NOTCONN) => {
            return Err(anyhow!(
                "an earlier mount was killed there; run \"fusermount3 -u {}\"",
                dir.display()
            ));
        }
        Err(cause) => return Err(cause.into()),
    }
    Ok(())
}

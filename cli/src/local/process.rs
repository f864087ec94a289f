//! A background process that outlives the command that started it.
//!
//! The process has its own pid file, locked, as its standard input. The lock lasts exactly as long as the process, so
//! a stale pid is never mistaken for a live one, and is never sent a signal.

use std::fs::{self, File, TryLockError};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::{Instant, sleep};

const STOP_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Process {
    pid_file: PathBuf,
    log_file: PathBuf,
}

impl Process {
    pub fn at(folder: &Path, role: &str) -> Self {
        Self { pid_file: folder.join(format!("{role}.pid")), log_file: folder.join(format!("{role}.log")) }
    }

    /// Its id, if it is running.
    pub fn pid(&self) -> Option<u32> {
        let is_locked =
            matches!(File::open(&self.pid_file).ok()?.try_lock_shared(), Err(TryLockError::WouldBlock));
        fs::read_to_string(&self.pid_file).ok().filter(|_| is_locked)?.trim().parse().ok()
    }

    pub fn start(&self, mut command: std::process::Command) -> Result<()> {
        let lock = File::create(&self.pid_file)
            .with_context(|| format!("cannot write {}", self.pid_file.display()))?;
        lock.lock()?;
        let log = File::options().create(true).append(true).open(&self.log_file)?;
        // The process gets its own group, so that Ctrl-C reaches only the command that started it.
        command.stdin(lock).stdout(log.try_clone()?).stderr(log).process_group(0);
        let program = command.get_program().to_owned();
        let child = tokio::process::Command::from(command)
            .spawn()
            .with_context(|| format!("cannot run {}", program.display()))?;
        Ok(fs::write(&self.pid_file, child.id().unwrap_or_default().to_string())?)
    }

    /// Asks it to stop, and kills it if it will not.
    pub async fn stop(&self) -> Result<()> {
        // A paused process must be resumed before it can handle SIGTERM.
        self.signal(Signal::TERM);
        self.signal(Signal::CONT);
        if self.has_ended().await { Ok(()) } else { self.kill().await }
    }

    pub async fn kill(&self) -> Result<()> {
        self.signal(Signal::KILL);
        ensure!(self.has_ended().await, "the process in {} does not end", self.pid_file.display());
        Ok(())
    }

    /// The path of its log and the last lines in it, for an error message.
    pub fn log_tail(&self) -> String {
        let log = fs::read_to_string(&self.log_file).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        format!(
            "{} ends:\n  {}",
            self.log_file.display(),
            lines[lines.len().saturating_sub(5)..].join("\n  ")
        )
    }

    fn signal(&self, signal: Signal) {
        if let Some(pid) = self.pid().and_then(|pid| Pid::from_raw(pid as i32)) {
            let _may_have_just_ended = kill_process(pid, signal);
        }
    }

    async fn has_ended(&self) -> bool {
        let deadline = Instant::now() + STOP_TIMEOUT;
        while self.pid().is_some() && Instant::now() < deadline {
            sleep(Duration::from_millis(10)).await;
        }
        self.pid().is_none()
    }
}

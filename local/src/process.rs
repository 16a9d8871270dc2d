//! A child process that cannot outlive this one.
//!
//! Each child shares a new process group with a guard: a shell that waits for the end of a pipe from us, and then
//! kills the group. The kernel closes that pipe even when we die of `kill -9` or exit without running destructors.
//! The separate group also keeps a terminal's Ctrl-C from the child, so that we choose the order of stopping.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, kill_process_group, setrlimit};

const GUARD_SCRIPT: &str = "trap '' HUP INT TERM; read -r _; kill -9 0";
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// A running program, killed with its descendants on drop.
#[derive(Debug)]
pub struct Process {
    child: Child,
    guard: Child,
    log_path: PathBuf,
    log_start: u64,
}

impl Process {
    /// Starts `command`, appending both its output streams to the file `log_path`.
    pub fn spawn(command: &mut Command, log_path: &Path) -> io::Result<Self> {
        raise_open_files_limit();
        let log = OpenOptions::new().create(true).append(true).open(log_path)?;
        let log_start = log.metadata()?.len();
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let mut guard = Command::new("/bin/sh")
            .args(["-c", GUARD_SCRIPT])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        match command.process_group(Pid::from_child(&guard).as_raw_nonzero().get()).spawn() {
            Ok(child) => Ok(Self { child, guard, log_path: log_path.to_owned(), log_start }),
            Err(error) => guard.wait().and(Err(error)),
        }
    }

    /// The id of the program's own process.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Sends a signal, unless the program has ended.
    pub fn signal(&mut self, signal: Signal) {
        if self.exit_status().is_none() {
            // The child is not reaped yet, so its id is still ours and the call has no way to fail.
            let _ = kill_process(Pid::from_child(&self.child), signal);
        }
    }

    /// How the program ended, or `None` while it runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    /// Waits for the program to end. `None` means that it still runs after `timeout`.
    pub fn wait(&mut self, timeout: Duration) -> Option<ExitStatus> {
        let started = Instant::now();
        while self.exit_status().is_none() && started.elapsed() < timeout {
            std::thread::sleep(POLL_INTERVAL);
        }
        self.exit_status()
    }

    /// Kills the program and its descendants as `kill -9` does, and waits until it is gone.
    pub fn kill(&mut self) {
        // The guard is reaped only on drop, which keeps the group's id from being reused.
        let _ = kill_process_group(Pid::from_child(&self.guard), Signal::KILL);
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// All that this run of the program has printed.
    pub fn log(&self) -> String {
        let mut bytes = Vec::new();
        let read = File::open(&self.log_path).and_then(|mut file| {
            file.seek(SeekFrom::Start(self.log_start))?;
            file.read_to_end(&mut bytes)
        });
        match read {
            Ok(_) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) => format!("cannot read {}: {error}", self.log_path.display()),
        }
    }

    /// The last `lines` lines of [`log`](Self::log).
    pub fn log_tail(&self, lines: usize) -> String {
        let log = self.log();
        log.lines().skip(log.lines().count().saturating_sub(lines)).collect::<Vec<_>>().join("\n")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let _ = self.guard.wait();
    }
}

/// Children inherit the limit. MongoDB holds two files a collection and aborts when it runs out.
fn raise_open_files_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS reports no hard limit, yet refuses large values.
    for wanted in [1 << 20, 1 << 16, 10_240] {
        let wanted = maximum.map_or(wanted, |maximum| maximum.min(wanted));
        let enough = current.is_none_or(|current| current >= wanted);
        if enough || setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).is_ok() {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sleeper(dir: &Path) -> Process {
        Process::spawn(Command::new("sleep").arg("60"), &dir.join("log")).unwrap()
    }

    #[test]
    fn the_end_of_the_pipe_kills_even_a_frozen_child() {
        let dir = tempfile::tempdir().unwrap();
        let mut process = sleeper(dir.path());
        process.signal(Signal::STOP);
        assert_eq!(process.wait(Duration::from_millis(100)), None);
        drop(process.guard.stdin.take());
        assert!(process.wait(Duration::from_secs(10)).is_some());
    }

    #[test]
    fn drop_kills_the_child() {
        let dir = tempfile::tempdir().unwrap();
        let pid = Pid::from_child(&sleeper(dir.path()).child);
        assert!(rustix::process::test_kill_process(pid).is_err());
    }

    #[test]
    fn the_log_holds_only_this_run() {
        let dir = tempfile::tempdir().unwrap();
        for word in ["first", "second"] {
            let mut process = Process::spawn(Command::new("echo").arg(word), &dir.path().join("log")).unwrap();
            assert!(process.wait(Duration::from_secs(10)).unwrap().success());
            assert_eq!(process.log(), format!("{word}\n"));
        }
    }
}

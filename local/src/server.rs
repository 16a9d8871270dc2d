//! One Kafka broker or one `mongod`, which can be killed and started again on the same port and data.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use crate::process::POLL_INTERVAL;
use crate::{Process, Signal};

/// Generous, since recovery after a crash reads data, and the machine may be busy.
const START_TIMEOUT: Duration = Duration::from_secs(180);
const STOP_TIMEOUT: Duration = Duration::from_secs(20);

/// A server on loopback. Dropping it kills it; [`stop`](Self::stop) is the gentle way.
#[derive(Debug)]
pub struct Server {
    name: &'static str,
    ready_line: &'static str,
    port: u16,
    log_path: PathBuf,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    command: Command,
    process: Option<Process>,
}

impl Server {
    /// A server that is not running yet, and that prints `ready_line` once it serves clients.
    pub(crate) fn new(name: &'static str, ready_line: &'static str, port: u16, dir: &Path, command: Command) -> Self {
        let state = Mutex::new(State { command, process: None });
        let log_path = dir.join("server.log");
        // Nothing else bounds the log of a folder that is used again and again.
        std::fs::remove_file(&log_path).ok();
        Self { name, ready_line, port, log_path, state }
    }

    /// The port that clients connect to.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The process id, while it runs.
    pub fn pid(&self) -> Option<u32> {
        self.state().process.as_mut().and_then(|process| process.exit_status().is_none().then(|| process.pid()))
    }

    /// The file that holds its output.
    pub fn log_path(&self) -> &Path {
        &self.log_path
    }

    /// Starts it unless it runs, and waits until it serves clients.
    pub fn start(&self) -> Result<()> {
        self.launch()?;
        self.wait_until_ready()
    }

    /// Kills it as `kill -9` does.
    pub fn kill(&self) {
        self.state().process = None;
    }

    /// Asks it to shut down, and kills it if that takes too long.
    pub fn stop(&self) {
        if let Some(mut process) = self.state().process.take() {
            process.signal(Signal::TERM);
            process.wait(STOP_TIMEOUT);
        }
    }

    /// Sends a signal, such as [`Signal::STOP`] to freeze it.
    pub fn signal(&self, signal: Signal) {
        if let Some(process) = &mut self.state().process {
            process.signal(signal);
        }
    }

    pub(crate) fn launch(&self) -> Result<()> {
        if self.pid().is_none() {
            let mut state = self.state();
            let process = Process::spawn(&mut state.command, &self.log_path);
            state.process = Some(process.with_context(|| format!("cannot start {}", self.name))?);
        }
        Ok(())
    }

    pub(crate) fn wait_until_ready(&self) -> Result<()> {
        let (name, log_path) = (self.name, self.log_path.display());
        let mut state = self.state();
        let process = state.process.as_mut().with_context(|| format!("{name} was stopped as it started"))?;
        let started = Instant::now();
        while !process.log().contains(self.ready_line) {
            if let Some(status) = process.wait(POLL_INTERVAL * 5) {
                bail!("{name} ended as it started ({status}). The end of {log_path}:\n{}", process.log_tail(20));
            }
            if started.elapsed() > START_TIMEOUT {
                bail!("{name} is not ready after {START_TIMEOUT:?}. The end of {log_path}:\n{}", process.log_tail(20));
            }
        }
        Ok(())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

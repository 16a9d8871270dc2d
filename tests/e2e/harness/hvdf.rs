//! The real binary as a child process: killed on drop, and its log shown when the test fails.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::ops::Deref;
use std::path::PathBuf;
use std::process::{Command, ExitStatus};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use hvdf_local::{Process, Signal};
use tempfile::TempDir;

use super::{DEADLINE, Http, eventually, eventually_eq, scratch_dir};

/// A command line. It can be started any number of times.
#[derive(Clone)]
pub(crate) struct Launch {
    program: PathBuf,
    args: Vec<OsString>,
    settings: Vec<String>,
    env: Vec<(OsString, OsString)>,
}

/// What a command that ran to its end left behind.
#[derive(Debug)]
pub(crate) struct Output {
    pub(crate) status: ExitStatus,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Launch {
    /// `hvdf` with exactly these arguments. For a service, [`Bed::command`](super::Bed::command) is the usual way.
    pub(crate) fn new(args: &[&str]) -> Self {
        let args = args.iter().map(Into::into).collect();
        Self { program: env!("CARGO_BIN_EXE_hvdf").into(), args, settings: vec![], env: vec![] }
    }

    /// Runs the program `examples/{name}.rs` in place of `hvdf`.
    pub(crate) fn example(self, name: &str) -> Self {
        let program = self.program.with_file_name("examples").join(name);
        assert!(program.exists(), "a filter on targets leaves examples out: `cargo build --example {name}` first");
        self.program(program)
    }

    pub(crate) fn program(self, program: impl Into<PathBuf>) -> Self {
        Self { program: program.into(), ..self }
    }

    pub(crate) fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.args.push(arg.as_ref().into());
        self
    }

    /// Adds `--set path=value`, in place of an earlier value of that path.
    pub(crate) fn set(self, setting: impl AsRef<str>) -> Self {
        let setting = setting.as_ref();
        let mut launch = self.unset(setting.split_once('=').expect("path=value").0);
        launch.settings.push(setting.into());
        launch
    }

    /// Takes back a `--set`, so that a file or the environment decides.
    pub(crate) fn unset(mut self, path: &str) -> Self {
        self.settings.retain(|setting| setting.split('=').next() != Some(path));
        self
    }

    pub(crate) fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.env.push((name.into(), value.as_ref().into()));
        self
    }

    /// Starts a service and waits until it listens. It need not be ready: see [`Hvdf::await_ready`].
    #[track_caller]
    pub(crate) fn start(&self) -> Hvdf {
        let mut hvdf = self.spawn();
        let url_after = |log: &str, label: &str| Some(log.split_once(label)?.1.split_once('\n')?.0.trim().to_owned());
        let admin_url = eventually("hvdf to listen", || {
            let ended = hvdf.exit_status();
            url_after(&hvdf.log(), ": admin on ").or_else(|| ended.map(|status| panic!("hvdf ended: {status}")))
        });
        hvdf.admin = Http::new(&admin_url);
        hvdf.api = Http::new(&url_after(&hvdf.log(), ": listening on ").unwrap_or_default());
        hvdf
    }

    /// Starts the command and waits for nothing.
    pub(crate) fn spawn(&self) -> Hvdf {
        self.spawn_as(Command::new(&self.program), scratch_dir())
    }

    /// Runs the command to its end.
    #[track_caller]
    pub(crate) fn output(&self) -> Output {
        self.output_with_stdin(b"")
    }

    #[track_caller]
    pub(crate) fn output_with_stdin(&self, stdin: &[u8]) -> Output {
        let dir = scratch_dir();
        let (stdin_path, stdout_path) = (dir.path().join("stdin"), dir.path().join("stdout"));
        fs::write(&stdin_path, stdin).unwrap();
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", r#"exec <"$1" >"$2"; shift 2; exec "$@""#, "sh"]).args([
            &stdin_path,
            &stdout_path,
            &self.program,
        ]);
        let hvdf = self.spawn_as(shell, dir);
        let status = hvdf.wait(DEADLINE).expect("the command did not end");
        Output { status, stdout: fs::read_to_string(stdout_path).unwrap(), stderr: hvdf.log() }
    }

    fn spawn_as(&self, mut command: Command, dir: TempDir) -> Hvdf {
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"HVDF_")) {
            command.env_remove(name);
        }
        command.args(&self.args).args(self.settings.iter().flat_map(|setting| ["--set", setting]));
        let process = Process::spawn(command.envs(self.env.iter().cloned()), &dir.path().join("log")).unwrap();
        Hvdf { api: Http::new(""), admin: Http::new(""), launch: self.clone(), process: Mutex::new(process), _dir: dir }
    }
}

/// A running `hvdf`. It dereferences to its API: `hvdf.get(…)`, `hvdf.url`; and `hvdf.admin.get(…)`.
pub(crate) struct Hvdf {
    api: Http,
    pub(crate) admin: Http,
    launch: Launch,
    process: Mutex<Process>,
    _dir: TempDir,
}

impl Hvdf {
    pub(crate) fn pid(&self) -> u32 {
        self.process().pid()
    }

    /// Its standard output and standard error so far.
    pub(crate) fn log(&self) -> String {
        self.process().log()
    }

    #[track_caller]
    pub(crate) fn await_log(&self, text: &str) {
        eventually(&format!("`{text}` in the log"), || self.log().contains(text).then_some(()));
    }

    #[track_caller]
    pub(crate) fn await_ready(&self) {
        eventually_eq("/ready", 200, || self.admin.get("/ready").status);
    }

    /// The sum of a metric over its series whose line contains every one of `labels`, such as `reason="rule"`.
    #[track_caller]
    pub(crate) fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let text = self.admin.get("/metrics").expect(200).text;
        let series = text.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
        let chosen = series.filter(|line| labels.iter().all(|label| line.contains(label)));
        chosen.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
    }

    /// Sends a signal: [`Signal::STOP`] freezes it, [`Signal::CONT`] wakes it.
    pub(crate) fn signal(&self, signal: Signal) {
        self.process().signal(signal);
    }

    /// Whether SIGSTOP has taken effect.
    pub(crate) fn is_frozen(&self) -> bool {
        fs::read_to_string(format!("/proc/{}/status", self.pid())).is_ok_and(|status| status.contains("T (stopped)"))
    }

    /// `kill -9`.
    pub(crate) fn kill(&self) {
        self.process().kill();
    }

    /// Sends SIGTERM, and waits for the end.
    #[track_caller]
    pub(crate) fn stop(&self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait(DEADLINE).expect("hvdf did not end on SIGTERM")
    }

    /// Kills it if it runs, and starts the same command line. Free ports are chosen anew.
    #[track_caller]
    pub(crate) fn restart(&mut self) {
        self.kill();
        *self = self.launch.start();
    }

    /// How it ended, or `None` if it still runs after `timeout`.
    pub(crate) fn wait(&self, timeout: Duration) -> Option<ExitStatus> {
        self.process().wait(timeout)
    }

    pub(crate) fn exit_status(&self) -> Option<ExitStatus> {
        self.process().exit_status()
    }

    fn process(&self) -> MutexGuard<'_, Process> {
        self.process.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Deref for Hvdf {
    type Target = Http;

    fn deref(&self) -> &Http {
        &self.api
    }
}

impl Drop for Hvdf {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let process = self.process();
            eprintln!("---- the end of the log of hvdf {:?} ----\n{}", self.launch.args, process.log_tail(40));
        }
    }
}

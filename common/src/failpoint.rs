//! Faults that hvdf's own tests switch on with the environment variables `FAILPOINT` and `FAILPOINT_FILE`.
//!
//! Some of them break the promise on purpose. So they exist only in a debug build with the cargo feature `failpoints`,
//! which nothing but this workspace's tests enables.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustix::process::{Signal, getpid, kill_process};

const ARE_BUILT: bool = cfg!(all(feature = "failpoints", debug_assertions));
/// SIGSTOP may be handed to another thread, and the sender runs on until that one has been scheduled.
const TIME_TO_FREEZE: Duration = Duration::from_millis(250);

/// Whether `FAILPOINT` is `name`.
#[inline]
pub fn is_set(name: &str) -> bool {
    chosen() == Some(name)
}

/// With `FAILPOINT=name:N`, the process kills itself with SIGKILL the Nth time that it gets here.
///
/// With `FAILPOINT_FILE=path`, a test can choose a failpoint while the process runs. If that file holds `name:kill` or
/// `name:freeze`, the first process to get here removes it, and sends itself SIGKILL or SIGSTOP.
#[inline]
pub fn crash_at(name: &str) {
    if !ARE_BUILT {
        return;
    }
    let signal = if is_fatal_pass(name) { Some(Signal::KILL) } else { take_signal_from_file(name) };
    if let Some(signal) = signal {
        let _ = kill_process(getpid(), signal);
        std::thread::sleep(TIME_TO_FREEZE);
    }
}

fn is_fatal_pass(name: &str) -> bool {
    static PASSES: AtomicU64 = AtomicU64::new(0);

    let Some((chosen_name, fatal_pass)) = chosen().and_then(|value| value.split_once(':')) else { return false };
    chosen_name == name && fatal_pass.parse() == Ok(PASSES.fetch_add(1, Ordering::Relaxed) + 1)
}

fn take_signal_from_file(name: &str) -> Option<Signal> {
    static FILE: LazyLock<Option<PathBuf>> = LazyLock::new(|| std::env::var_os("FAILPOINT_FILE").map(PathBuf::from));

    let file = FILE.as_ref()?;
    let signal = match std::fs::read_to_string(file).ok()?.strip_prefix(name)? {
        ":kill" => Signal::KILL,
        ":freeze" => Signal::STOP,
        _ => return None,
    };
    std::fs::remove_file(file).is_ok().then_some(signal)
}

#[inline]
fn chosen() -> Option<&'static str> {
    static CHOSEN: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("FAILPOINT").ok());

    if ARE_BUILT { CHOSEN.as_deref() } else { None }
}

//! Faults that hvdf's own tests switch on with the environment variable `FAILPOINT`.
//!
//! Some of them break the promise on purpose. So they exist only in a debug build with the cargo feature `failpoints`,
//! which nothing but this workspace's tests enables.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use rustix::process::{Signal, getpid, kill_process};

const ARE_BUILT: bool = cfg!(all(feature = "failpoints", debug_assertions));

/// Whether `FAILPOINT` is `name`.
#[inline]
pub fn is_set(name: &str) -> bool {
    chosen() == Some(name)
}

/// With `FAILPOINT=name:N`, the process kills itself with SIGKILL the Nth time that it gets here. With
/// `FAILPOINT=name:N:freeze`, it stops itself with SIGSTOP.
pub fn crash_at(name: &str) {
    static PASSES: AtomicU64 = AtomicU64::new(0);

    let Some((chosen_name, when)) = chosen().and_then(|value| value.split_once(':')) else { return };
    let (fatal_pass, signal) = when.strip_suffix(":freeze").map_or((when, Signal::KILL), |pass| (pass, Signal::STOP));
    if chosen_name == name && fatal_pass.parse() == Ok(PASSES.fetch_add(1, Ordering::Relaxed) + 1) {
        let _ = kill_process(getpid(), signal);
    }
}

#[inline]
fn chosen() -> Option<&'static str> {
    static CHOSEN: LazyLock<Option<String>> = LazyLock::new(|| std::env::var("FAILPOINT").ok());

    if ARE_BUILT { CHOSEN.as_deref() } else { None }
}

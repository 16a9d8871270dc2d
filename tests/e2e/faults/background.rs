//! Work that goes on beside the faults.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// Repeats each job on a thread of its own until `faults` returns or panics. A job that has begun runs to its end.
pub(super) fn repeat_during(jobs: &[&(dyn Fn() + Sync)], pause: Duration, faults: impl FnOnce()) {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _over = SetOnDrop(&is_over);
        for job in jobs {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    job();
                    std::thread::sleep(pause);
                }
            });
        }
        faults();
    });
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

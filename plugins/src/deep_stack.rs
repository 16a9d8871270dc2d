//! Compilers of expressions and schemas recurse as deeply as their input nests. The input's size is bounded, and this
//! stack holds the deepest input of that size, so that no configuration can end the process.

use hvdf_common::panic_message;

/// Address space: only what is touched becomes memory.
const STACK_BYTES: usize = 256 << 20;

pub(crate) fn on_deep_stack<T: Send>(work: impl FnOnce() -> Result<T, String> + Send) -> Result<T, String> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("compile".into()).stack_size(STACK_BYTES);
        let running = thread.spawn_scoped(scope, work).map_err(|error| format!("cannot be compiled now: {error}"))?;
        running.join().map_err(|panic| panic_message(&*panic))?
    })
}

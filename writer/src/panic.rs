//! Keeps a plugin's panic from ending the task that called it.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use hvdf_common::panic_message;

/// Awaits a plugin's code, and turns its panic into a reason.
pub(crate) async fn catch_panic_async<T>(work: impl Future<Output = T>) -> Result<T, String> {
    AssertUnwindSafe(work).catch_unwind().await.map_err(|panic| panic_message(&*panic))
}

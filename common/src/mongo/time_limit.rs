//! The time limit on MongoDB's replies.
//!
//! The driver has no socket timeout. It notices a server that is gone, but a command on one connection that has gone
//! silent, as behind a firewall that forgot it, would wait for many minutes.

use std::io;
use std::time::Duration;

use mongodb::error::Error;

/// How long a command may go without a reply. A write that is given up may still be applied, like a frozen writer's.
pub(super) const REPLY_TIMEOUT: Duration = Duration::from_secs(20);

/// Awaits an operation of the driver for at most [`REPLY_TIMEOUT`].
///
/// The driver's documentation advises against dropping its futures. Here that is the point: its pool closes a
/// connection that comes back in the middle of a command, and nothing else would.
pub(super) async fn in_time<T>(operation: impl IntoFuture<Output = Result<T, Error>>) -> Result<T, Error> {
    match tokio::time::timeout(REPLY_TIMEOUT, operation).await {
        Ok(outcome) => outcome,
        Err(_) => {
            let message = format!("no reply within {} s", REPLY_TIMEOUT.as_secs());
            Err(io::Error::new(io::ErrorKind::TimedOut, message).into())
        }
    }
}

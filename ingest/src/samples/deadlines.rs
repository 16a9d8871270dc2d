//! Keeps a request within the time that its client waits. A client that gives up sends its samples again, and without
//! an idempotency key both copies are stored.

use std::time::Duration;

use hvdf_runtime::{ApiError, ErrorKind};
use tokio::time::{Instant, timeout_at};

/// Telegraf gives up after 5 s. This leaves time for the network, and for a busy process to answer within 4 s.
const ANSWER_TIME: Duration = Duration::from_millis(3700);
/// Samples that went to Kafka any later could well be acknowledged after the 503 that makes the client repeat them.
const PUBLISH_START_TIME: Duration = Duration::from_millis(3200);

/// The default has none, which leaves Kafka's own time limit and `ingest.wait_timeout`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Deadlines {
    /// When the request arrived, if its wait for the writers is to end early.
    arrived: Option<Instant>,
    /// When its body had been read, if its wait for Kafka is to end early too. An upload's own time does not count, or
    /// a client on a slow link would never get through.
    body_read: Option<Instant>,
}

impl Deadlines {
    /// For a wait that the client did not ask for. Ending it is harmless, since Kafka has the samples.
    pub(crate) fn short_wait(arrived: Instant) -> Self {
        Self { arrived: Some(arrived), body_read: None }
    }

    /// For a client that is known to send again, and so loses nothing by an early 503.
    pub(crate) fn short_request(arrived: Instant, body_read: Instant) -> Self {
        Self { arrived: Some(arrived), body_read: Some(body_read) }
    }

    /// Runs the steps up to Kafka's acknowledgement.
    pub(super) async fn until_acknowledged<T>(
        self,
        steps: impl Future<Output = Result<T, ApiError>>,
    ) -> Result<T, ApiError> {
        let Some(body_read) = self.body_read else { return steps.await };
        let late = |_| {
            ApiError::new(ErrorKind::Unavailable, "Kafka has not acknowledged the samples in time; send them again")
        };
        timeout_at(body_read + ANSWER_TIME, steps).await.map_err(late)?
    }

    /// Refuses to begin publishing when too little time is left.
    pub(super) fn check_publish_start(self) -> Result<(), ApiError> {
        if self.body_read.is_some_and(|body_read| body_read.elapsed() > PUBLISH_START_TIME) {
            let message = "the channels' topics were not ready in time, and nothing was published; send it again";
            return Err(ApiError::new(ErrorKind::Unavailable, message));
        }
        Ok(())
    }

    /// How long a wait for the writers that begins now may take.
    pub(super) fn wait_time(self, wait_timeout: Duration) -> Duration {
        self.arrived.map_or(wait_timeout, |arrived| wait_timeout.min(ANSWER_TIME.saturating_sub(arrived.elapsed())))
    }
}

//! Times out a client that stalls or trickles, while it sends a body or takes an answer.
//!
//! Only time spent waiting for the client counts, so our own slowness is never held against it.
//!
//! A sender's bytes show as they come. A reader's do not: its system takes a buffer's worth, and asks for more only when
//! most of that has been read. So a reader may save up time, and is waited for as long as the slowest allowed one would
//! need for what it has been given.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use hyper::body::{Frame, SizeHint};
use tokio::time::{Instant, Sleep};

/// What a byte earns: a client that moves 1,000 bytes a second never runs out.
const CREDIT_PER_BYTE: Duration = Duration::from_millis(1);
/// How many timeouts a reader can save up. At the default that is 300 kB at the least speed, and Linux shows a steady
/// reader's progress in steps of up to 200 kB.
const READER_TIMEOUTS: u32 = 10;

/// The time that a client may still keep us waiting. It starts at the timeout. Waiting spends it, and bytes earn it.
pub(super) struct ClientTimer {
    max_credit: Duration,
    credit: Duration,
    waiting: Option<Pin<Box<Sleep>>>,
}

impl ClientTimer {
    pub(super) fn for_sender(timeout: Duration) -> Self {
        Self { max_credit: timeout, credit: timeout, waiting: None }
    }

    pub(super) fn for_reader(timeout: Duration) -> Self {
        Self { max_credit: timeout.saturating_mul(READER_TIMEOUTS), credit: timeout, waiting: None }
    }

    pub(super) fn progress(&mut self, bytes: usize) {
        if let Some(sleep) = self.waiting.take() {
            self.credit = sleep.deadline().saturating_duration_since(Instant::now());
        }
        let earned = CREDIT_PER_BYTE.saturating_mul(bytes.try_into().unwrap_or(u32::MAX));
        self.credit = self.max_credit.min(self.credit.saturating_add(earned));
    }

    /// Called while the client is not ready. It gives an error once the time is spent.
    pub(super) fn poll_spent(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        let sleep = self.waiting.get_or_insert_with(|| Box::pin(tokio::time::sleep(self.credit)));
        sleep.as_mut().poll(cx).map(|()| io::Error::new(io::ErrorKind::TimedOut, "the client is too slow"))
    }
}

/// A request's body that fails when its sender is too slow, and notes that it did.
pub(super) struct TimedBody {
    pub(super) inner: Body,
    pub(super) timer: ClientTimer,
    pub(super) timed_out: Arc<AtomicBool>,
}

impl HttpBody for TimedBody {
    type Data = Bytes;
    type Error = axum::BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        match Pin::new(&mut self.inner).poll_frame(cx) {
            Poll::Ready(Some(Ok(frame))) => {
                self.timer.progress(frame.data_ref().map_or(0, Bytes::len));
                Poll::Ready(Some(Ok(frame)))
            }
            Poll::Ready(end) => Poll::Ready(end.map(|result| result.map_err(axum::Error::into_inner))),
            Poll::Pending => self.timer.poll_spent(cx).map(|error| {
                self.timed_out.store(true, Ordering::Relaxed);
                Some(Err(error.into()))
            }),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}

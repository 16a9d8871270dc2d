//! An answer that is held back while it is small, and streamed once it is not.
//!
//! A failure while it is held back gets its proper status. One after that cannot pass for success: the body ends in
//! a line that no JSON or CSV parser accepts, and the connection breaks without the last chunk.

use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use hvdf_common::criteria::failed_read;
use hvdf_common::plugin::read::ReadError;
use hvdf_runtime::{ApiError, ErrorKind};
use tokio::sync::{mpsc, oneshot};
use tracing::Instrument;

use super::Format;
use crate::admission::ReadPermit;

const HELD_BYTES: usize = 2 << 20;
const CHUNK_BYTES: usize = 128 << 10;
const QUEUED_CHUNKS: usize = 2;
/// The server drops what it has not written yet when a body fails, and that includes the reason.
const FLUSH_TIME: Duration = Duration::from_millis(100);
const BROKEN_STREAMS: &str = "hvdf_query_broken_streams_total";

/// What produces an answer's body. It is dropped when the client leaves.
pub(crate) trait Work: Send + 'static {
    /// Whether the client sent a filter or a projection, and so may be the cause if MongoDB refuses the read.
    fn has_expressions(&self) -> bool;

    fn write(self, answer: &mut Answer) -> impl Future<Output = Result<(), ReadError>> + Send;
}

pub(crate) struct Answer {
    /// What has not been sent of the body.
    pub(crate) bytes: Vec<u8>,
    /// They can be changed while the answer [is held](Self::is_held).
    pub(crate) headers: HeaderMap,
    head: Option<oneshot::Sender<Result<Head, ApiError>>>,
    chunks: mpsc::Sender<Chunk>,
}

enum Head {
    Whole(HeaderMap, Vec<u8>),
    Streamed(HeaderMap),
}

enum Chunk {
    More(Bytes),
    /// Only this ends a body well, so that work that merely stops, as in a panic or a shutdown, breaks it.
    Last(Bytes),
}

pub(crate) fn describe_metrics() {
    metrics::describe_counter!(BROKEN_STREAMS, "Answers that failed after their status was sent.");
    metrics::counter!(BROKEN_STREAMS).increment(0);
}

/// Runs the work, which keeps its `permit` until the body has been handed over.
pub(crate) async fn respond(work: impl Work, format: Format, permit: ReadPermit) -> Result<Response, ApiError> {
    let ((head, sent_head), (chunks, sent_chunks)) = (oneshot::channel(), mpsc::channel(QUEUED_CHUNKS));
    let headers = HeaderMap::from_iter([
        (header::CONTENT_TYPE, HeaderValue::from_static(format.content_type())),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    ]);
    let mut answer = Answer { bytes: Vec::new(), headers, head: Some(head), chunks: chunks.clone() };
    let task = async move {
        let has_expressions = work.has_expressions();
        let outcome = tokio::select! {
            outcome = work.write(&mut answer) => outcome.map_err(|error| failed_read(error, has_expressions)),
            () = chunks.closed() => return,
        };
        answer.finish(outcome).await;
        drop(permit);
    };
    tokio::spawn(task.in_current_span());
    Ok(match sent_head.await.map_err(|_| ApiError::new(ErrorKind::Internal, "the read stopped unexpectedly"))?? {
        Head::Whole(headers, body) => (headers, Body::from(body)).into_response(),
        Head::Streamed(headers) => (headers, stream(sent_chunks)).into_response(),
    })
}

fn stream(chunks: mpsc::Receiver<Chunk>) -> Body {
    Body::from_stream(futures_util::stream::unfold(Some(chunks), |chunks| async {
        let mut chunks = chunks?;
        Some(match chunks.recv().await {
            Some(Chunk::More(bytes)) => (Ok(bytes), Some(chunks)),
            Some(Chunk::Last(bytes)) => (Ok(bytes), None),
            None => {
                tokio::time::sleep(FLUSH_TIME).await;
                (Err(std::io::Error::other("the answer is incomplete")), None)
            }
        })
    }))
}

impl Answer {
    /// Whether nothing has been sent yet.
    pub(crate) fn is_held(&self) -> bool {
        self.head.is_some()
    }

    /// Whether it is time to [`send`](Self::send).
    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.bytes.len() >= if self.is_held() { HELD_BYTES } else { CHUNK_BYTES }
    }

    /// Sends the headers and the bytes so far, and waits while the client is behind.
    pub(crate) async fn send(&mut self) {
        if let Some(head) = self.head.take() {
            head.send(Ok(Head::Streamed(std::mem::take(&mut self.headers)))).ok();
        }
        let bytes = std::mem::replace(&mut self.bytes, Vec::with_capacity(CHUNK_BYTES + CHUNK_BYTES / 8));
        self.chunks.send(Chunk::More(bytes.into())).await.ok();
    }

    async fn finish(mut self, outcome: Result<(), ApiError>) {
        if let Some(head) = self.head {
            head.send(outcome.map(|()| Head::Whole(self.headers, self.bytes))).ok();
            return;
        }
        let last = match outcome {
            Ok(()) => Chunk::Last(self.bytes.into()),
            Err(error) => {
                tracing::warn!(error = ?error.to_string(), "an answer broke off");
                metrics::counter!(BROKEN_STREAMS).increment(1);
                // The quote stays open.
                let reason = error.to_string().replace(|c: char| c == '"' || c.is_control(), " ");
                self.bytes.extend_from_slice(format!("\"INCOMPLETE: {reason}").as_bytes());
                Chunk::More(self.bytes.into())
            }
        };
        self.chunks.send(last).await.ok();
    }
}

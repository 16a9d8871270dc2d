//! Serves one connection, from its first request to a close that lets the client read the last answer.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::client_timer::ClientTimer;
use crate::{ApiError, ErrorBody, ErrorKind};

/// The request line and the headers together.
const MAX_HEAD_BYTES: usize = 128 * 1024;
/// A connection keeps its read buffer, and hyper would let a large body grow that to 400 KiB.
const BUFFER_BYTES: usize = MAX_HEAD_BYTES + 8 * 1024;
/// How long a closing connection waits for more of a body that nobody reads.
const LINGER: Duration = Duration::from_secs(2);

/// What the connections of one port share.
pub(super) struct Port {
    pub(super) router: Router,
    pub(super) client_timeout: Duration,
    pub(super) url_bytes: usize,
}

impl Port {
    pub(super) async fn serve<S>(&self, stream: S, peer: SocketAddr, stopping: CancellationToken)
    where
        S: AsyncRead + AsyncWrite + Unpin + Send,
    {
        let timer = ClientTimer::for_reader(self.client_timeout);
        let mut stream = ClientStream { inner: stream, timer, withheld: false, timed_out: false };
        // A copy, because a clone of the URI would keep hyper from using its read buffer again.
        let last_path = Mutex::new(String::new());
        let service = hyper::service::service_fn(|mut request: hyper::Request<Incoming>| {
            request.uri().path().clone_into(&mut last_path.lock());
            request.extensions_mut().insert(ConnectInfo(peer));
            self.router.clone().oneshot(request)
        });
        let served = {
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(self.client_timeout).max_header_size(MAX_HEAD_BYTES);
            http.max_buf_size(BUFFER_BYTES);
            let mut connection = pin!(http.serve_connection(TokioIo::new(&mut stream), service));
            match stopping.run_until_cancelled(connection.as_mut()).await {
                Some(served) => served,
                None => {
                    connection.as_mut().graceful_shutdown();
                    connection.await
                }
            }
        };
        let refusal = match served {
            Ok(()) => String::new(),
            Err(error) if stream.withheld => self.refusal(&error),
            // Closing without TLS's goodbye lets the client tell that an answer was cut short.
            Err(_) if stream.timed_out => return super::observe::report_slow_reader(peer, &last_path.lock()),
            Err(error) => return tracing::debug!(%peer, %error, "a connection ended early"),
        };
        let _ = timeout(self.client_timeout, close(stream.inner, &refusal, &stopping)).await;
    }

    /// Our answer to a request that hyper could not parse.
    fn refusal(&self, cause: &hyper::Error) -> String {
        let error = if cause.is_parse_too_large() {
            let limits = format!("{} bytes of URL or {MAX_HEAD_BYTES} bytes of headers", self.url_bytes);
            ApiError::new(ErrorKind::TooLarge, format!("the request has more than {limits}; send samples as the body"))
        } else {
            let advice = "percent-encode spaces, quotes, < and > in the URL";
            ApiError::new(ErrorKind::BadParameter, format!("the request is not valid HTTP/1.1 ({cause}); {advice}"))
        };
        super::observe::count_error(error.kind());
        let status = error.status();
        let body = serde_json::to_string(&ErrorBody::from(error)).unwrap_or_default();
        let headers = format!("connection: close\r\ncontent-type: application/json\r\ncontent-length: {}", body.len());
        format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}")
    }
}

/// Closing a socket with unread input resets it, and the client loses our refusal. So the input is read first.
async fn close<S>(mut stream: S, refusal: &str, stopping: &CancellationToken) -> io::Result<()>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    stream.write_all(refusal.as_bytes()).await?;
    stream.shutdown().await?;
    let mut unread = vec![0; 16 * 1024];
    while let Some(Ok(Ok(1..))) = stopping.run_until_cancelled(timeout(LINGER, stream.read(&mut unread))).await {}
    Ok(())
}

/// The stream as hyper sees it: writes time out, and closing is left to us.
struct ClientStream<S> {
    inner: S,
    timer: ClientTimer,
    /// Whether hyper wrote an answer of its own, which was held back.
    withheld: bool,
    /// Whether a write failed because the client was too slow.
    timed_out: bool,
}

impl<S> ClientStream<S> {
    fn poll_timeout<T>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
        let error = ready!(self.timer.poll_spent(cx));
        self.timed_out = true;
        Poll::Ready(Err(error))
    }
}

/// Whether these bytes are hyper's answer to a request that it cannot parse. It has no body, and hyper has no hook
/// to give it one. Every refusal of ours has a body.
fn is_bare_refusal(bytes: &[u8]) -> bool {
    const EMPTY: &[u8] = b"\r\ncontent-length: 0\r\n";
    ["HTTP/1.1 400 ", "HTTP/1.1 414 ", "HTTP/1.1 431 "].iter().any(|status| bytes.starts_with(status.as_bytes()))
        && bytes.len() < 160
        && bytes.ends_with(b"\r\n\r\n")
        && bytes.windows(EMPTY.len()).any(|window| window == EMPTY)
}

impl<S: AsyncRead + Unpin> AsyncRead for ClientStream<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(cx, buf)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for ClientStream<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if let [only] = bufs
            && is_bare_refusal(only)
        {
            self.withheld = true;
            return Poll::Ready(Ok(only.len()));
        }
        match Pin::new(&mut self.inner).poll_write_vectored(cx, bufs) {
            Poll::Ready(written) => Poll::Ready(written.inspect(|bytes| self.timer.progress(*bytes))),
            Poll::Pending => self.poll_timeout(cx),
        }
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.inner).poll_flush(cx) {
            Poll::Ready(flushed) => {
                self.timer.progress(0);
                Poll::Ready(flushed)
            }
            Poll::Pending => self.poll_timeout(cx),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(cx)
    }
}

//! How a port treats clients and handlers that misbehave, with routes made for the purpose.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, Bytes};
use axum::routing::{get, post};
use hvdf_runtime::settings::{Role, Sources};
use hvdf_runtime::{ApiError, ErrorKind, Ports, Routers, Running, Service, Settings};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{Notify, oneshot};
use tokio::time::{sleep, timeout};

const DEADLINE: Duration = Duration::from_secs(60);
const IMPATIENT: (&str, &str) = ("limits.client_timeout", "300ms");

async fn serve(service: Service, overrides: &[(&str, &str)]) -> Running {
    let mut sources = Sources::default();
    let all = [("http.port", "0"), ("http.admin_port", "0")].iter().chain(overrides);
    sources.overrides = all.map(|(path, value)| ((*path).into(), (*value).into())).collect();
    let settings = Settings::load(Role::Server, &sources).unwrap().settings;
    Ports::bind(Role::Server, &settings).await.unwrap().serve(Routers::new(service, &settings).unwrap(), &settings)
}

fn toy() -> Service {
    let endless =
        async || Body::from_stream(futures_util::stream::repeat(Ok::<_, ApiError>(Bytes::from(vec![0; 65_536]))));
    let router = Router::new()
        .route("/echo", post(async |body: Bytes| body))
        .route("/refuse", post(async || ApiError::new(ErrorKind::TooLarge, "too much")))
        .route("/panic", get(async || -> () { panic!("on purpose") }))
        .route("/endless", get(endless));
    Service { router, ..Service::default() }
}

async fn send(url: &str, start: &str) -> TcpStream {
    let mut stream = TcpStream::connect(url.split('/').nth(2).unwrap()).await.unwrap();
    stream.write_all(start.as_bytes()).await.unwrap();
    stream
}

fn head(method_and_path: &str, body_bytes: usize) -> String {
    format!(
        "{method_and_path} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\ncontent-length: {body_bytes}\r\n\r\n"
    )
}

/// All that the server sends until it closes the connection.
async fn answer(mut stream: impl AsyncReadExt + Unpin) -> String {
    let mut text = String::new();
    timeout(DEADLINE, stream.read_to_string(&mut text)).await.unwrap().unwrap();
    text
}

#[track_caller]
fn assert_error(answer: &str, status: u16, name: &str) {
    assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{answer:.500}");
    let body: serde_json::Value = serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap();
    assert_eq!(body["_errorType"], name);
}

#[tokio::test]
async fn every_failure_has_our_error_body() {
    let server = serve(toy(), &[]).await;
    let url_of = |bytes: usize| format!("POST /echo?{}", "x".repeat(bytes));
    let cases = [
        ("GET /nowhere", 404, "NOT_FOUND"),
        ("GET /echo", 405, "METHOD_NOT_ALLOWED"),
        ("GET /panic", 500, "INTERNAL"),
        ("POST /echo?sample={a: 1}", 400, "BAD_PARAMETER"),
        (&url_of(62_000), 413, "TOO_LARGE"),
        (&url_of(70_000), 413, "TOO_LARGE"),
        (&url_of(3_000_000), 413, "TOO_LARGE"),
    ];
    for (request, status, name) in cases {
        let answer = answer(send(server.api_url().unwrap(), &head(request, 0)).await).await;
        assert_error(&answer, status, name);
        assert_eq!(answer.contains("allow: POST"), status == 405);
    }
}

#[tokio::test]
async fn a_client_that_sends_all_of_a_refused_body_still_reads_the_refusal() {
    let server = serve(toy(), &[]).await;
    let body = vec![b' '; 20_000_000];
    let mut stream = send(server.api_url().unwrap(), &head("POST /refuse", body.len())).await;
    stream.write_all(&body).await.unwrap();
    assert_error(&answer(stream).await, 413, "TOO_LARGE");
}

#[tokio::test]
async fn a_client_that_stalls_or_trickles_is_timed_out() {
    let server = serve(toy(), &[IMPATIENT]).await;
    let url = server.api_url().unwrap();
    assert_eq!(answer(send(url, "POST /echo HTTP/1.1\r\nhost: loc").await).await, "");
    assert_error(&answer(send(url, &head("POST /echo", 10)).await).await, 408, "REQUEST_TIMEOUT");

    let (reading, mut writing) = send(url, &head("POST /echo", 1_000_000)).await.into_split();
    tokio::spawn(async move {
        while writing.write_all(b" ").await.is_ok() {
            sleep(Duration::from_millis(50)).await;
        }
    });
    assert_error(&answer(reading).await, 408, "REQUEST_TIMEOUT");
}

#[tokio::test]
async fn a_client_that_reads_nothing_gives_up_its_place_to_the_next() {
    let server = serve(toy(), &[IMPATIENT, ("limits.connections", "1")]).await;
    let url = server.api_url().unwrap();
    let mut stalled = send(url, &head("GET /endless", 0)).await;
    assert_error(&answer(send(url, &head("GET /nowhere", 0)).await).await, 404, "NOT_FOUND");
    // The second was answered only after the first was closed, so the endless answer now has an end.
    timeout(DEADLINE, tokio::io::copy(&mut stalled, &mut tokio::io::sink())).await.unwrap().ok();
}

#[tokio::test]
async fn a_steady_reader_is_not_cut_off_although_buffers_hide_its_progress() {
    // At this speed the client's own buffer takes over two timeouts to empty, and a third of a full send buffer over ten.
    const BYTES_A_STEP: usize = 10_000;
    const STEP: Duration = Duration::from_millis(100);
    const SLOW_STEPS: usize = 60;
    let server = serve(toy(), &[("limits.client_timeout", "500ms")]).await;
    let mut stream = send(server.api_url().unwrap(), &head("GET /endless", 0)).await;
    for _ in 0..SLOW_STEPS {
        stream.read_exact(&mut [0; BYTES_A_STEP]).await.unwrap();
        sleep(STEP).await;
    }
    let more_than_buffers_hold = 20_000_000;
    let copied = tokio::io::copy(&mut stream.take(more_than_buffers_hold), &mut tokio::io::sink()).await;
    assert_eq!(copied.unwrap(), more_than_buffers_hold);
}

#[tokio::test]
async fn a_route_that_nobody_declared_is_closed() {
    let tokens = "[{token: one, access: admin, feeds: [a]}, {token: all, access: admin, feeds: ['*']}]";
    let server = serve(toy(), &[("auth.tokens", tokens)]).await;
    for (token, status) in [("none", 401), ("one", 403), ("all", 200)] {
        let request = head("POST /echo?feed=a", 0).replace("host:", &format!("authorization: Bearer {token}\r\nhost:"));
        let answer = answer(send(server.api_url().unwrap(), &request).await).await;
        assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{answer}");
    }
}

#[tokio::test]
async fn a_stop_answers_requests_under_way_and_then_flushes() {
    let (entered, (flush, mut flushed)) = (Arc::new(Notify::new()), oneshot::channel());
    let notify = entered.clone();
    let handler = async move |body: Body| {
        notify.notify_one();
        axum::body::to_bytes(body, 10).await.unwrap()
    };
    let stop = Box::pin(async move { flush.send(()).unwrap() });
    let server = serve(Service { router: Router::new().route("/echo", post(handler)), stop, ..toy() }, &[]).await;
    let admin_url = server.admin_url().to_owned();
    let mut under_way = send(server.api_url().unwrap(), &head("POST /echo", 2)).await;
    entered.notified().await;

    let stopped = tokio::spawn(server.stop());
    assert!(answer(send(&admin_url, &head("GET /ready", 0)).await).await.starts_with("HTTP/1.1 503 "));
    assert!(flushed.try_recv().is_err());
    under_way.write_all(b"ok").await.unwrap();
    assert!(answer(under_way).await.ends_with("\r\n\r\nok"));
    timeout(DEADLINE, stopped).await.unwrap().unwrap();
    assert_eq!(flushed.try_recv(), Ok(()));
}

//! The load generator: prepared bodies over several connections, on one thread. It speaks just enough HTTP,
//! because it shares the cores with all that it measures.

use std::cell::Cell;
use std::io::IoSlice;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::harness::{DEADLINE, Http};

const PAUSE_WHEN_REFUSED: Duration = Duration::from_millis(20);

/// When requests are sent, and when they end.
#[derive(Clone, Copy)]
pub(crate) enum Pace {
    /// Each body once, as fast as answers come.
    Once,
    /// Each body once, on a timetable. A request that is sent late counts from when it was due.
    Every(Duration),
    /// The bodies round and round, as fast as answers come.
    For(Duration),
}

/// How long a client keeps its connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Connection {
    KeptAlive,
    OneRequest,
}

pub(crate) struct Load<'a> {
    pub(crate) server: &'a Http,
    pub(crate) method: &'a str,
    pub(crate) path: &'a str,
    pub(crate) bodies: &'a [Vec<u8>],
    pub(crate) clients: u16,
    pub(crate) connection: Connection,
    pub(crate) pace: Pace,
}

impl<'a> Load<'a> {
    /// Posts each body once, over connections that are kept alive.
    pub(crate) fn post(server: &'a Http, path: &'a str, bodies: &'a [Vec<u8>], clients: u16) -> Self {
        Self { server, method: "POST", path, bodies, clients, connection: Connection::KeptAlive, pace: Pace::Once }
    }

    /// Sends the requests, and gives the time that each took.
    pub(crate) fn run(&self) -> Vec<Duration> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (next, started) = (Cell::new(0), Instant::now());
        runtime.block_on(join_all((0..self.clients).map(|_| self.client(&next, started)))).concat()
    }

    async fn client(&self, next: &Cell<usize>, started: Instant) -> Vec<Duration> {
        let mut kept = None;
        let head = format!("{} {} HTTP/1.1\r\nhost: {}\r\n", self.method, self.path, self.server.address());
        let (mut answer, mut latencies) = (Vec::with_capacity(64 * 1024), Vec::new());
        loop {
            let n = next.replace(next.get() + 1);
            let due = match self.pace {
                Pace::For(duration) if started.elapsed() >= duration => return latencies,
                Pace::Once | Pace::Every(_) if n >= self.bodies.len() => return latencies,
                Pace::Once | Pace::For(_) => Instant::now(),
                Pace::Every(interval) => {
                    let due = started + interval * n as u32;
                    tokio::time::sleep_until(due.into()).await;
                    due
                }
            };
            let body = &self.bodies[n % self.bodies.len()];
            let length = format!("content-length: {}\r\n\r\n", body.len());
            let mut stream = match kept.take() {
                Some(stream) => stream,
                None => self.connect().await,
            };
            let exchange = async {
                while !send(&mut stream, [head.as_bytes(), length.as_bytes(), body], &mut answer).await {
                    tokio::time::sleep(PAUSE_WHEN_REFUSED).await;
                }
            };
            tokio::time::timeout(DEADLINE, exchange).await.expect("a request got no answer");
            latencies.push(due.elapsed());
            if self.connection == Connection::KeptAlive {
                kept = Some(stream);
            }
        }
    }

    async fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(self.server.address()).await.unwrap();
        stream.set_nodelay(true).unwrap();
        stream
    }
}

/// Whether the request was accepted. Backpressure gives `false`, and any other refusal ends the benchmark.
async fn send(stream: &mut TcpStream, parts: [&[u8]; 3], answer: &mut Vec<u8>) -> bool {
    let mut slices = parts.map(IoSlice::new);
    let mut unsent = &mut slices[..];
    while !unsent.is_empty() {
        let sent = stream.write_vectored(unsent).await.unwrap();
        IoSlice::advance_slices(&mut unsent, sent);
    }
    answer.clear();
    while answer_length(answer).is_none_or(|length| answer.len() < length) {
        assert!(stream.read_buf(answer).await.unwrap() > 0, "the server closed the connection");
    }
    match &answer[9..12] {
        b"200" | b"204" => true,
        b"429" => false,
        _ => panic!("a request failed: {:.1000}", String::from_utf8_lossy(answer)),
    }
}

/// The length of the whole answer, once its head is there.
fn answer_length(answer: &[u8]) -> Option<usize> {
    let head_length = memchr::memmem::find(answer, b"\r\n\r\n")? + 4;
    let head = std::str::from_utf8(&answer[..head_length]).unwrap();
    if head.starts_with("HTTP/1.1 204") {
        return Some(head_length);
    }
    let body_length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse::<usize>().ok());
    Some(
        head_length
            + body_length
                .unwrap_or_else(|| panic!("an answer has no length: {:.1000}", String::from_utf8_lossy(answer))),
    )
}

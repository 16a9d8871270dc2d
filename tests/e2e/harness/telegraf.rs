//! A client that behaves as Telegraf's outputs `influxdb`, `influxdb_v2` and `influxdb_v3` do by default: what they
//! send, how long they wait, which statuses make them drop a batch or keep it, and what they log.

use std::io::{Cursor, Write};
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use reqwest::blocking::Body;

use super::{Call, Http, Reply, eventually};

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum TelegrafOutput {
    V1,
    V2,
    V3,
}

impl TelegrafOutput {
    pub(crate) const ALL: [Self; 3] = [Self::V1, Self::V2, Self::V3];
}

pub(crate) struct Telegraf {
    output: TelegrafOutput,
    server: Http,
    feed: String,
    pub(crate) token: String,
    /// The lines that the next flush sends.
    pub(crate) buffer: Vec<String>,
    /// A line for each request that failed: its status and the cause that Telegraf would show, or why it has no answer.
    pub(crate) log: Vec<String>,
}

impl Telegraf {
    pub(crate) fn new(output: TelegrafOutput, server: &Http, feed: &str) -> Self {
        Self { output, server: server.clone(), feed: feed.into(), token: String::new(), buffer: vec![], log: vec![] }
    }

    /// Adds `lines` to the buffer and sends that once. What is to be sent again stays in it.
    pub(crate) fn flush(&mut self, lines: &str) {
        let mut batch = std::mem::take(&mut self.buffer);
        batch.extend(lines.lines().map(str::to_owned));
        self.send(&batch, 0);
    }

    /// Flushes until the buffer is empty.
    #[track_caller]
    pub(crate) fn drain(&mut self, lines: &str) {
        self.flush(lines);
        eventually("Telegraf's buffer to empty", || {
            self.flush("");
            self.buffer.is_empty().then_some(())
        });
    }

    fn send(&mut self, batch: &[String], halvings: usize) {
        use TelegrafOutput::{V1, V2, V3};
        if batch.is_empty() {
            return;
        }
        let reply = match self.post(batch) {
            Ok(reply) => reply,
            Err(error) => {
                self.log.push(format!("no answer: {error:?}"));
                return self.buffer.extend_from_slice(batch);
            }
        };
        if reply.status == 204 || (self.output != V1 && reply.status / 100 == 2) {
            return;
        }
        self.log.push(format!("{} {}", reply.status, self.cause(&reply)));
        match (self.output, reply.status) {
            (V2, 413) if batch.len() > 1 => self.send_halves(batch, halvings),
            (V3, 413) if halvings == 0 => self.send_halves(batch, halvings),
            (V2 | V3, 401 | 403 | 413 | 429) => self.buffer.extend_from_slice(batch),
            (_, 400..500) => {}
            _ => self.buffer.extend_from_slice(batch),
        }
    }

    fn send_halves(&mut self, batch: &[String], halvings: usize) {
        let (first, second) = batch.split_at(batch.len() / 2);
        self.send(first, halvings + 1);
        self.send(second, halvings + 1);
    }

    fn post(&self, batch: &[String]) -> reqwest::Result<Reply> {
        let post = |path: &str| self.server.request("POST", &format!("{path}={}", self.feed));
        let request = match self.output {
            TelegrafOutput::V1 => post("/write?db").basic_auth("telegraf", Some(&self.token)),
            TelegrafOutput::V2 => {
                post("/api/v2/write?org=&bucket").header("authorization", format!("Token {}", self.token))
            }
            TelegrafOutput::V3 => post("/api/v3/write_lp?db").bearer_auth(&self.token),
        };
        let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
        batch.iter().for_each(|line| writeln!(gzip, "{line}").unwrap());
        request
            .header("user-agent", "Telegraf/1.38.0 Go/1.26.0")
            .header("content-type", "text/plain; charset=utf-8")
            .header("content-encoding", "gzip")
            // A reader, so that the body is chunked and has no Content-Length.
            .body(Body::new(Cursor::new(gzip.finish().unwrap())))
            .timeout(TIMEOUT)
            .try_call()
    }

    fn cause(&self, reply: &Reply) -> String {
        let body = reply.json();
        let field = |name: &str| body[name].as_str().unwrap_or_default().to_owned();
        match self.output {
            TelegrafOutput::V2 => format!("{}: {}", field("code"), field("message")),
            _ => field("error"),
        }
    }
}

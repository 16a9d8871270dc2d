//! The producers. Each insists until what it took is acknowledged on every channel. So at the end, exactly the samples
//! below [`Traffic::sent`] must be stored.

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use reqwest::blocking::RequestBuilder;

use super::background::repeat_during;
use super::samples::{DELETED_SOURCE, Samples, latest_ts};
use crate::harness::*;

const PAUSE: Duration = Duration::from_millis(50);
/// The direct producer sends for this long and then rests as long, since only a batch without its records stays in
/// columns.
const DIRECT_BURST: Duration = Duration::from_millis(500);
/// One request in this many is sent again although it was answered, as if the answer had been lost.
const REPEAT_EVERY: u64 = 5;
const SMALL_REQUEST_SAMPLES: u64 = 10;
/// Enough for each partition's share to travel as columns.
const LARGE_REQUEST_SAMPLES: u64 = 160;
/// Odd, and no multiple of [`REPEAT_EVERY`], so that both ingests get large requests, and some of those are repeated.
const LARGE_EVERY: u64 = 11;

pub(super) struct Traffic<'a> {
    pub(super) samples: Samples,
    bed: &'a Bed,
    channels: &'a [&'a str],
    ingests: [Http; 2],
    requests: Mutex<Requests>,
    acknowledged: AtomicU64,
    retried: AtomicU64,
    repeated: AtomicU64,
    deleted: AtomicU64,
}

/// Requests are numbered, also those of the direct producer.
#[derive(Default)]
struct Requests {
    next: u64,
    unacknowledged: BTreeSet<u64>,
}

impl<'a> Traffic<'a> {
    pub(super) fn new(bed: &'a Bed, samples: Samples, channels: &'a [&'a str], ingests: [Http; 2]) -> Self {
        let [acknowledged, retried, repeated, deleted] = Default::default();
        Self { samples, bed, channels, ingests, requests: Mutex::default(), acknowledged, retried, repeated, deleted }
    }

    /// No sample from this number on has been sent.
    pub(super) fn sent(&self) -> u64 {
        samples_of(self.requests.lock().unwrap().next).start
    }

    /// Every sample below this number is acknowledged on every channel.
    pub(super) fn acknowledged_below(&self) -> u64 {
        let requests = self.requests.lock().unwrap();
        samples_of(*requests.unacknowledged.first().unwrap_or(&requests.next)).start
    }

    /// Runs two REST producers and a direct one while `faults` runs, and then until all is acknowledged.
    pub(super) fn during(&self, faults: impl FnOnce()) {
        let producer = self.bed.producer_with(&[("reconnect.backoff.max.ms", "1000")]);
        let post = || self.send_next(|request| self.channels.iter().for_each(|channel| self.post(channel, request)));
        let started = Instant::now();
        let produce = || {
            if started.elapsed().as_millis() / DIRECT_BURST.as_millis() % 2 == 1 {
                return;
            }
            self.send_next(|request| {
                for n in samples_of(request) {
                    let (source, json) = (self.samples.get(n).source, self.samples.json(n).to_string());
                    let record = Record { key: Some(source.as_bytes()), ..Record::of(&json) };
                    self.channels.iter().for_each(|channel| producer.enqueue(&self.bed.topic(channel), record));
                }
                producer.flush();
            });
        };
        repeat_during(&[&post, &post, &produce], PAUSE, faults);
    }

    /// Waits until ingest has accepted several more requests.
    #[track_caller]
    pub(super) fn await_acknowledgements(&self) {
        let enough = self.acknowledged.load(Relaxed) + 10;
        eventually("ingest to accept requests", || (self.acknowledged.load(Relaxed) >= enough).then_some(()));
    }

    /// Posts a sample of [`DELETED_SOURCE`] among the newest, and deletes it.
    pub(super) fn post_and_delete(&self, channel: &str) {
        let number = self.deleted.fetch_add(1, Relaxed);
        let path = self.bed.path(&format!("{channel}/data"));
        let body = json!([{"ts": latest_ts(self.sent()), "source": DELETED_SOURCE}]).to_string();
        let key = format!("deleted-{number}");
        let post = |ingest: &Http| ingest.request("POST", &path).header("Idempotency-Key", &key).body(body.clone());
        let ids = self.insist(number, post).expect(200).json();
        let path = format!("{path}/{}", ids[0]["$oid"].as_str().unwrap());
        self.insist(number, |ingest| ingest.request("DELETE", &path)).expect(204);
    }

    fn send_next(&self, send: impl FnOnce(u64)) {
        let mut requests = self.requests.lock().unwrap();
        let request = requests.next;
        requests.next += 1;
        requests.unacknowledged.insert(request);
        drop(requests);
        send(request);
        self.requests.lock().unwrap().unacknowledged.remove(&request);
    }

    fn post(&self, channel: &str, request: u64) {
        let path = self.bed.path(&format!("{channel}/data"));
        let body = Value::from_iter(samples_of(request).map(|n| self.samples.json(n))).to_string();
        let key = format!("request-{request}");
        let post = |ingest: &Http| ingest.request("POST", &path).header("Idempotency-Key", &key).body(body.clone());
        let ids = self.insist(request, post).expect(200).text;
        self.acknowledged.fetch_add(1, Relaxed);
        if request.is_multiple_of(REPEAT_EVERY) {
            assert_eq!(self.insist(request + 1, post).expect(200).text, ids, "the same key must give the same ids");
            self.repeated.fetch_add(1, Relaxed);
        }
    }

    /// Tries the ingests in turn until one takes the request. An even `turn` starts with the first.
    fn insist(&self, mut turn: u64, request: impl Fn(&Http) -> RequestBuilder) -> Reply {
        let started = Instant::now();
        loop {
            match request(&self.ingests[turn as usize % 2]).try_call() {
                Ok(reply) if ![429, 503].contains(&reply.status) => return reply,
                refusal => assert!(started.elapsed() < DEADLINE * 2, "no ingest takes the request: {refusal:?}"),
            }
            turn += 1;
            self.retried.fetch_add(1, Relaxed);
            std::thread::sleep(PAUSE);
        }
    }
}

/// The numbers of a request's samples.
fn samples_of(request: u64) -> Range<u64> {
    let first = |request: u64| {
        let large = request / LARGE_EVERY;
        large * LARGE_REQUEST_SAMPLES + (request - large) * SMALL_REQUEST_SAMPLES
    };
    first(request)..first(request + 1)
}

impl fmt::Display for Traffic<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { acknowledged, retried, repeated, deleted, .. } = self;
        write!(f, "{} samples a channel; ", self.sent())?;
        write!(f, "{acknowledged:?} requests, {retried:?} retries, {repeated:?} repeats, {deleted:?} deletes")
    }
}

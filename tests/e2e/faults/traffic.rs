//! The producers. Sample `n` is a function of the seed and `n`, and each producer insists until what it took is
//! acknowledged on every channel. So at the end, exactly the samples below [`Traffic::sent`] must be stored.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::harness::*;

const REST_PRODUCERS: usize = 2;
const PAUSE: Duration = Duration::from_millis(50);
/// One request in this many is sent again although it was answered, as if the answer had been lost.
const REPEAT_EVERY: u64 = 5;

#[derive(Debug, PartialEq)]
pub(super) struct Sample {
    pub(super) ts: i64,
    pub(super) source: String,
    pub(super) value: i64,
}

pub(super) struct Traffic<'a> {
    bed: &'a Bed,
    seed: u64,
    channels: &'a [&'a str],
    request_samples: u64,
    ingests: [Http; 2],
    stopping: AtomicBool,
    next: AtomicU64,
    acknowledged: AtomicU64,
    retried: AtomicU64,
    repeated: AtomicU64,
}

impl<'a> Traffic<'a> {
    pub(super) fn new(
        bed: &'a Bed,
        seed: u64,
        channels: &'a [&'a str],
        request_samples: u64,
        ingests: [Http; 2],
    ) -> Self {
        let [next, acknowledged, retried, repeated] = Default::default();
        Self {
            bed,
            seed,
            channels,
            request_samples,
            ingests,
            stopping: false.into(),
            next,
            acknowledged,
            retried,
            repeated,
        }
    }

    /// Times come out of order, and some samples share their source and millisecond.
    pub(super) fn sample(&self, n: u64) -> Sample {
        let mut random = SmallRng::seed_from_u64(self.seed.rotate_left(32) ^ n);
        let ts = 1_700_000_000_000 + (n as i64 - random.random_range(0..200)) * 20;
        Sample { ts, source: format!("s{}", random.random_range(0..16)), value: random.random_range(-1000..1_000_000) }
    }

    pub(super) fn sent(&self) -> u64 {
        self.next.load(Relaxed)
    }

    /// Produces while `faults` runs, and then until all is acknowledged.
    pub(super) fn during(&self, faults: impl FnOnce()) {
        struct StopOnDrop<'a>(&'a AtomicBool);
        impl Drop for StopOnDrop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        std::thread::scope(|scope| {
            let _stop = StopOnDrop(&self.stopping);
            for _ in 0..REST_PRODUCERS {
                scope.spawn(|| self.take_samples(|channel, numbers| self.post(channel, numbers)));
            }
            scope.spawn(|| self.produce_directly());
            faults();
        });
    }

    /// Waits until ingest has accepted several more requests.
    #[track_caller]
    pub(super) fn await_acknowledgements(&self) {
        let enough = self.acknowledged.load(Relaxed) + 10;
        eventually("ingest to accept requests", || (self.acknowledged.load(Relaxed) >= enough).then_some(()));
    }

    fn take_samples(&self, send: impl Fn(&str, Range<u64>)) {
        while !self.stopping.load(Relaxed) {
            let first = self.next.fetch_add(self.request_samples, Relaxed);
            for channel in self.channels {
                send(channel, first..first + self.request_samples);
            }
            std::thread::sleep(PAUSE);
        }
    }

    fn post(&self, channel: &str, numbers: Range<u64>) {
        let (request, path) = (numbers.start / self.request_samples, self.bed.path(&format!("{channel}/data")));
        let body = Value::from_iter(numbers.map(|n| self.json(n))).to_string();
        // Each try goes to the other ingest.
        let mut ingests = self.ingests.iter().cycle().skip(request as usize % 2);
        let mut insist = || {
            let started = Instant::now();
            loop {
                let post = ingests.next().unwrap().request("POST", &path).body(body.clone());
                match post.header("Idempotency-Key", format!("request-{request}")).try_call() {
                    Ok(reply) if ![429, 503].contains(&reply.status) => return reply.expect(200).text,
                    refusal => assert!(started.elapsed() < DEADLINE * 2, "no ingest takes the request: {refusal:?}"),
                }
                self.retried.fetch_add(1, Relaxed);
                std::thread::sleep(PAUSE);
            }
        };
        let ids = insist();
        self.acknowledged.fetch_add(1, Relaxed);
        if request.is_multiple_of(REPEAT_EVERY) {
            assert_eq!(insist(), ids, "the same key must give the same ids");
            self.repeated.fetch_add(1, Relaxed);
        }
    }

    fn produce_directly(&self) {
        let producer = self.bed.producer_with(&[("reconnect.backoff.max.ms", "1000")]);
        self.take_samples(|channel, numbers| {
            for n in numbers {
                let (source, json) = (self.sample(n).source, self.json(n).to_string());
                producer
                    .enqueue(&self.bed.topic(channel), Record { key: Some(source.as_bytes()), ..Record::of(&json) });
            }
        });
        producer.flush();
    }

    fn json(&self, n: u64) -> Value {
        let Sample { ts, source, value } = self.sample(n);
        json!({"ts": ts, "source": source, "data": {"n": n, "v": value}})
    }
}

impl fmt::Display for Traffic<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { next, acknowledged, retried, repeated, .. } = self;
        write!(f, "{next:?} samples a channel; {acknowledged:?} requests, {retried:?} retries, {repeated:?} repeats")
    }
}

//! A fresh ingest, writer and channel for one run, with one batch through it already.

use std::time::{Duration, Instant};

use bson::{Document, doc};
use futures_util::TryStreamExt;
use serde_json::{Map, Value, json};

use crate::Bench;
use crate::harness::{Bed, Call, DEADLINE, Hvdf, Record, block_on, eventually};
use crate::load::{Load, Pace};
use crate::meter::{Meter, Run};
use crate::options::Options;
use crate::query::Query;
use crate::workload::{CHANNEL, Format, ROLLED_UP, Workload, host};

/// The clients that send line protocol, to hvdf and to the databases.
pub(crate) const LINE_CLIENTS: u16 = 4;
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(10);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Storage {
    Raw,
    Packed,
    Rollup,
    /// Rollups, with columns in Kafka.
    RollupFromColumns,
}

impl Storage {
    /// A channel's configuration, with what the options add to it.
    pub(crate) fn config(self, options: &Options) -> Value {
        let op = |op| json!({"type": op, "config": {format!("data.{ROLLED_UP}"): true}});
        let rollup = json!({"document_period": {"hours": 1}, "rollup_ops": (["min", "max", "count", "total"].map(op))});
        let rollup = json!({"type": "rollup", "config": rollup});
        let mut config = match self {
            Self::Raw => json!({"storage": {"type": "raw", "config": options.storage.clone().unwrap_or_default()}}),
            Self::Packed => json!({"storage": {"type": "packed"}}),
            Self::Rollup => json!({"storage": rollup}),
            Self::RollupFromColumns => json!({"storage": rollup, "topic": {"format": "columns"}}),
        };
        if let (Self::Raw, Some(keys)) = (self, &options.index) {
            let indexes = json!({"indexes": [{"keys": keys, "options": {"name": "extra"}}]});
            config["tasks"] = json!([{"type": "ensure_indexes", "period": {"seconds": 3}, "config": indexes}]);
        }
        merge(config.as_object_mut().unwrap(), options.config.clone().unwrap_or_default());
        config
    }
}

/// Objects are merged key by key, null removes a key, and any other value replaces it.
fn merge(config: &mut Map<String, Value>, changes: Map<String, Value>) {
    for (key, change) in changes {
        match change {
            Value::Null => drop(config.remove(&key)),
            Value::Object(changes) => {
                let mut inner = config.get(&key).and_then(Value::as_object).cloned().unwrap_or_default();
                merge(&mut inner, changes);
                config.insert(key, inner.into());
            }
            value => drop(config.insert(key, value)),
        }
    }
}

pub(crate) struct Rig<'a> {
    pub(crate) ingest: Hvdf,
    pub(crate) writer: Hvdf,
    pub(crate) bed: Bed,
    pub(crate) bench: &'a Bench,
    pub(crate) workload: &'a Workload,
    pub(crate) storage: Storage,
}

impl<'a> Rig<'a> {
    /// For the workload of JSON.
    pub(crate) fn new(bench: &'a Bench, storage: Storage) -> Self {
        Self::with_workload(bench, storage, &bench.workload)
    }

    pub(crate) fn with_workload(bench: &'a Bench, storage: Storage, workload: &'a Workload) -> Self {
        let bed = Bed::on(bench.services.clone());
        let ingest = start(bench, &bed, "ingest");
        ingest.await_ready();
        ingest.put(&bed.path(&format!("{CHANNEL}/config")), storage.config(&bench.options)).expect(204);
        let rig = Self { ingest, writer: start(bench, &bed, "writer"), bed, bench, workload, storage };
        let first = rig.ingest.request("POST", &rig.post_path()).query(&[("wait", "true")]);
        first.body(workload.first_body().to_vec()).call().expect(match workload.format {
            Format::Json => 200,
            Format::Lines => 204,
        });
        if storage == Storage::Raw && bench.options.index.is_some() {
            let has_index = || block_on(rig.slices()[0].list_index_names()).unwrap().contains(&"extra".into());
            eventually("the index", || has_index().then_some(()));
        }
        rig
    }

    /// The route that takes the workload's format.
    fn post_path(&self) -> String {
        match self.workload.format {
            Format::Json => self.data_path(),
            Format::Lines => format!("/write?db={}", self.bed.feed),
        }
    }

    pub(crate) fn data_path(&self) -> String {
        self.bed.path(&format!("{CHANNEL}/data"))
    }

    pub(crate) fn meter(&self) -> Meter {
        Meter::start(&self.bed.services, &[("ingest", self.ingest.pid()), ("writer", self.writer.pid())])
    }

    /// Posts batches as fast as ingest takes them.
    pub(crate) fn post(&self, batches: usize) {
        self.post_bodies(self.workload.bodies(batches), Pace::Once);
    }

    pub(crate) fn post_bodies(&self, bodies: &[Vec<u8>], pace: Pace) {
        let clients = match self.workload.format {
            Format::Json => self.bench.options.connections,
            Format::Lines => LINE_CLIENTS,
        };
        Load { pace, ..Load::post(&self.ingest, &self.post_path(), bodies, clients) }.run();
    }

    /// Stops the clock once `samples` beside the first batch are stored, and then checks them.
    pub(crate) fn finish(&self, meter: Meter, samples: usize) -> Run {
        let all = self.workload.samples(1) + samples;
        self.await_stored(all);
        let run = meter.stop(samples);
        Run { query_peak_mib: self.check(all), ..run }
    }

    /// Waits until the channel has `samples`, by a count that costs next to nothing.
    pub(crate) fn await_stored(&self, samples: usize) {
        match self.storage {
            Storage::Raw => self.await_raw(samples),
            Storage::Packed => drop(await_samples(samples, || stored_by(&self.writer))),
            Storage::Rollup | Storage::RollupFromColumns => self.await_rollups(samples),
        }
    }

    /// Counts in earnest. Where that takes a query process, this gives its peak memory in MiB.
    pub(crate) fn check(&self, samples: usize) -> Option<f64> {
        match self.storage {
            Storage::Raw => assert_eq!(self.bed.count(CHANNEL) as usize, samples, "the stored samples"),
            Storage::Packed => {
                let query = Query::start(self.bench, &self.bed, self.workload.format);
                query.check_channel(CHANNEL, samples, self.workload.total(samples));
                return Some(query.peak_mib());
            }
            Storage::Rollup | Storage::RollupFromColumns => {
                let stored = (self.rollup_sum("count", 0), self.rollup_sum("total", 0));
                assert_eq!(stored, (samples as i64, self.workload.total(samples)), "the rollups' count and total");
            }
        }
        None
    }

    pub(crate) fn slices(&self) -> Vec<mongodb::Collection<Document>> {
        self.bed.slices(CHANNEL).iter().map(|slice| self.bed.feed_db().collection(slice)).collect()
    }

    fn await_raw(&self, samples: usize) {
        let count = |slice: &mongodb::Collection<Document>| block_on(slice.estimated_document_count()).unwrap();
        let (mut slices, mut before) = (self.slices(), 0);
        await_samples(samples, || {
            let now = slices.iter().map(count).sum::<u64>() as usize;
            if std::mem::replace(&mut before, now) == now {
                slices = self.slices();
            }
            now
        });
    }

    fn await_rollups(&self, samples: usize) {
        // Summing all rollups again and again would take a good part of a core, so the last hour is awaited first.
        let shape = self.workload.shape;
        let last_hour = (samples - 1) / shape.samples_an_hour() * shape.samples_an_hour();
        await_samples(samples - last_hour, || self.rollup_sum("count", shape.ts(last_hour)) as usize);
        await_samples(samples, || self.rollup_sum("count", 0) as usize);
    }

    /// The sum of one operation's results over the rollups from a time on.
    fn rollup_sum(&self, op: &str, from_ms: i64) -> i64 {
        let from = doc! {"$match": {"_id.ts": {"$gte": from_ms}}};
        let sum = doc! {"$group": {"_id": null, "sum": {"$sum": {"$toLong": format!("$data.{ROLLED_UP}.{op}")}}}};
        let of_slice = |slice: &mongodb::Collection<Document>| {
            let group =
                block_on(async { slice.aggregate([from.clone(), sum.clone()]).await?.try_next().await }).unwrap();
            group.map_or(0, |group| group.get_i64("sum").unwrap())
        };
        self.slices().iter().map(of_slice).sum()
    }
}

pub(crate) fn start(bench: &Bench, bed: &Bed, command: &str) -> Hvdf {
    // A drain holds its writer still while the backlog grows, and the group must not give up on it.
    let launch = bed.command(command).set("kafka.properties.session.timeout.ms=120000");
    let launch = if command == "writer" { launch } else { launch.unset("kafka.properties.session.timeout.ms") };
    let launch = bench.options.binary.iter().fold(launch, |launch, binary| launch.program(binary));
    bench.options.set.iter().fold(launch, |launch, setting| launch.set(setting)).start()
}

/// The samples that a writer has stored. A batch that it has retried counts again.
pub(crate) fn stored_by(writer: &Hvdf) -> usize {
    writer.metric("hvdf_writer_samples_stored_total", &[]) as usize
}

/// Sends one sample a record, keyed by its source, as a direct producer does.
pub(crate) fn produce(bed: &Bed, workload: &Workload, samples: std::ops::Range<usize>) {
    let producer = bed.producer_with(&[("queue.buffering.max.messages", "1000000"), ("batch.size", "262144")]);
    let (topic, mut json) = (bed.topic(CHANNEL), Vec::new());
    for n in samples {
        json.clear();
        workload.write_json(n, &mut json);
        producer.enqueue(&topic, Record { key: Some(host(workload.shape.source(n)).as_bytes()), ..Record::of(&json) });
    }
    producer.flush();
}

/// Polls until `count` reaches `samples`, for as long as it keeps rising, and gives the last count.
pub(crate) fn await_samples(samples: usize, mut count: impl FnMut() -> usize) -> usize {
    let started = Instant::now();
    let first = count();
    let (mut seen, mut changed) = (first, started);
    while seen < samples {
        // A poll takes CPU time from the run, so polls are frequent only near its end.
        let mut interval = MIN_POLL_INTERVAL;
        if seen > first {
            let time_left = (changed - started).mul_f64((samples - seen) as f64 / (seen - first) as f64);
            interval = (time_left / 4).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL);
        }
        std::thread::sleep(interval);
        match count() {
            now if now > seen => (seen, changed) = (now, Instant::now()),
            _ => assert!(changed.elapsed() < DEADLINE * 2, "stuck at {seen} of {samples} samples"),
        }
    }
    seen
}

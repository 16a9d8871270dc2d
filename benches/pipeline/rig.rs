//! A fresh ingest, writer and channel for one run, with one batch through it already.

use std::time::{Duration, Instant};

use bson::{Document, doc};
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use crate::Bench;
use crate::harness::{Bed, Call, DEADLINE, Hvdf, Record, block_on, eventually};
use crate::load::{Load, Pace};
use crate::meter::Meter;
use crate::workload::{BATCH_SAMPLES, ROLLED_UP, Workload};

pub(crate) const CHANNEL: &str = "cpu";
const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub(crate) struct Rig<'a> {
    pub(crate) ingest: Hvdf,
    pub(crate) writer: Hvdf,
    pub(crate) bed: Bed,
    pub(crate) bench: &'a Bench,
}

impl<'a> Rig<'a> {
    pub(crate) fn raw(bench: &'a Bench) -> Self {
        let options = &bench.options;
        let mut config = json!({"storage": {"type": "raw", "config": options.storage.clone().unwrap_or_default()}});
        let Some(keys) = &options.index else { return Self::new(bench, config) };
        let indexes = json!({"indexes": [{"keys": keys, "options": {"name": "extra"}}]});
        config["tasks"] = json!([{"type": "ensure_indexes", "period": {"seconds": 3}, "config": indexes}]);
        let rig = Self::new(bench, config);
        let has_index = || block_on(rig.slices()[0].list_index_names()).unwrap().contains(&"extra".into());
        eventually("the index", || has_index().then_some(()));
        rig
    }

    pub(crate) fn packed(bench: &'a Bench) -> Self {
        Self::new(bench, json!({"storage": {"type": "packed"}}))
    }

    pub(crate) fn rollup(bench: &'a Bench) -> Self {
        let op = |op| json!({"type": op, "config": {format!("data.{ROLLED_UP}"): true}});
        let config = json!({"document_period": {"hours": 1}, "rollup_ops": (["min", "max", "count", "total"].map(op))});
        Self::new(bench, json!({"storage": {"type": "rollup", "config": config}}))
    }

    fn new(bench: &'a Bench, mut config: Value) -> Self {
        config.as_object_mut().unwrap().extend(bench.options.config.clone().unwrap_or_default());
        let bed = Bed::on(bench.services.clone());
        let ingest = start(bench, &bed, "ingest");
        ingest.await_ready();
        ingest.put(&bed.path(&format!("{CHANNEL}/config")), config).expect(204);
        let rig = Self { ingest, writer: start(bench, &bed, "writer"), bed, bench };
        let first = rig.ingest.request("POST", &format!("{}?wait=true", rig.data_path()));
        first.body(bench.workload.first_body().to_vec()).call().expect(200);
        rig
    }

    pub(crate) fn data_path(&self) -> String {
        self.bed.path(&format!("{CHANNEL}/data"))
    }

    pub(crate) fn meter(&self) -> Meter {
        Meter::start(&self.bed.services, &[("ingest", self.ingest.pid()), ("writer", self.writer.pid())])
    }

    /// Posts batches as fast as ingest takes them.
    pub(crate) fn post(&self, batches: usize) {
        let (bodies, connections) = (self.bench.workload.bodies(batches), self.bench.options.connections);
        Load { server: &self.ingest, method: "POST", path: &self.data_path(), bodies, connections, pace: Pace::Once }
            .run();
    }

    pub(crate) fn slices(&self) -> Vec<mongodb::Collection<Document>> {
        self.bed.slices(CHANNEL).iter().map(|slice| self.bed.feed_db().collection(slice)).collect()
    }

    /// Waits until `samples` beside the first batch are stored, by a count that costs MongoDB next to nothing.
    pub(crate) fn await_raw(&self, samples: usize) {
        let count = |slice: &mongodb::Collection<Document>| block_on(slice.estimated_document_count()).unwrap();
        let (mut slices, mut before) = (self.slices(), 0);
        await_samples(BATCH_SAMPLES + samples, || {
            let now = slices.iter().map(count).sum::<u64>() as usize;
            if std::mem::replace(&mut before, now) == now {
                slices = self.slices();
            }
            now
        });
    }

    /// Counts in earnest.
    pub(crate) fn check_raw(&self, samples: usize) {
        assert_eq!(self.bed.count(CHANNEL) as usize, BATCH_SAMPLES + samples, "the stored samples");
    }

    /// The sum of one operation's results over the rollups from a time on.
    pub(crate) fn rollup_sum(&self, op: &str, from_ms: i64) -> i64 {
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

/// Sends one sample a record, keyed by its source, as a direct producer does.
pub(crate) fn produce(bed: &Bed, workload: &Workload, samples: std::ops::Range<usize>) {
    let producer = bed.producer_with(&[("queue.buffering.max.messages", "1000000"), ("batch.size", "262144")]);
    let (topic, mut json) = (bed.topic(CHANNEL), Vec::new());
    for n in samples {
        json.clear();
        workload.write_json(n, &mut json);
        producer.enqueue(&topic, Record { key: Some(Workload::source(n).as_bytes()), ..Record::of(&json) });
    }
    producer.flush();
}

/// Polls until `count` reaches `samples`, for as long as it keeps rising, and gives the last count.
pub(crate) fn await_samples(samples: usize, mut count: impl FnMut() -> usize) -> usize {
    let (mut seen, mut changed) = (0, Instant::now());
    loop {
        match count() {
            now if now >= samples => return now,
            now if now > seen => (seen, changed) = (now, Instant::now()),
            _ => assert!(changed.elapsed() < DEADLINE * 2, "stuck at {seen} of {samples} samples"),
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}

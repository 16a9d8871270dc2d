//! The cases that send JSON. Each sets up untimed, stops its clock when MongoDB has the last sample, and then checks
//! the counts.

use std::io::Read;
use std::time::Duration;

use bson::{RawDocumentBuf, doc};

use crate::Bench;
use crate::harness::{Bed, DEADLINE, Record, Signal, block_on};
use crate::load::{Connection, Load, Pace};
use crate::meter::{Latency, Meter, Run};
use crate::rig::{self, Rig, Storage, await_samples};
use crate::workload::{BATCH_SAMPLES, ONCE_A_SAMPLE};

pub(crate) const MANY_CLIENTS: u16 = 64;
const SINGLE_BODIES: usize = 200_000;

pub(crate) fn drain(bench: &Bench, batches: usize) -> Run {
    drain_backlog(bench, Storage::Raw, batches * BATCH_SAMPLES, |rig| rig.post(batches))
}

pub(crate) fn direct(bench: &Bench, storage: Storage, batches: usize) -> Run {
    let samples = batches * BATCH_SAMPLES;
    let numbers = BATCH_SAMPLES..BATCH_SAMPLES + samples;
    drain_backlog(bench, storage, samples, |rig| rig::produce(&rig.bed, &bench.workload, numbers))
}

/// The writer is frozen while the backlog is published, so the clock covers the whole drain and no start-up.
fn drain_backlog(bench: &Bench, storage: Storage, samples: usize, publish: impl FnOnce(&Rig)) -> Run {
    let rig = Rig::new(bench, storage);
    rig.writer.signal(Signal::STOP);
    publish(&rig);
    let meter = Meter::start(&bench.services, &[("writer", rig.writer.pid())]);
    rig.writer.signal(Signal::CONT);
    rig.finish(meter, samples)
}

/// Its point is the writer's memory. The clock covers the writer's start, and the making of the collections.
pub(crate) fn many_channels(bench: &Bench) -> Run {
    const CHANNELS: usize = 1000;
    let bed = Bed::on(bench.services.clone());
    let (producer, topics) = (bed.producer(), bed.create_channel_topics(CHANNELS, 4));
    for topic in &topics {
        for partition in [0, 1] {
            producer.enqueue(topic, Record { partition: Some(partition), ..Record::of(bench.workload.first_body()) });
        }
    }
    producer.flush();
    let (writer, samples) = (rig::start(bench, &bed, "writer"), CHANNELS * 2 * BATCH_SAMPLES);
    let meter = Meter::start_at_once(&bench.services, &[("writer", writer.pid())]);
    await_samples(samples, || {
        std::thread::sleep(Duration::from_millis(200));
        rig::stored_by(&writer)
    });
    let run = meter.stop(samples);
    let count = |number| {
        let collection = bed.feed_db().collection::<RawDocumentBuf>(&format!("c{number}_raw_"));
        block_on(collection.count_documents(doc! {})).unwrap() as usize
    };
    // The metric counts a batch again where it was retried, so the last may still be on their way.
    assert_eq!(await_samples(samples, || (0..CHANNELS).map(count).sum()), samples, "the stored samples");
    run
}

/// Also gives the loaded channel, for the cases that read.
pub(crate) fn http(bench: &Bench, storage: Storage, batches: usize) -> (Rig<'_>, Run) {
    let rig = Rig::new(bench, storage);
    let meter = rig.meter();
    rig.post(batches);
    let run = rig.finish(meter, batches * BATCH_SAMPLES);
    (rig, run)
}

/// As [`http`], but each request has a connection of its own.
pub(crate) fn reconnect(bench: &Bench, storage: Storage, batches: usize) -> Run {
    let rig = Rig::new(bench, storage);
    let path = rig.data_path();
    let load = Load::post(&rig.ingest, &path, bench.workload.bodies(batches), bench.options.connections);
    let meter = rig.meter();
    Load { connection: Connection::OneRequest, ..load }.run();
    rig.finish(meter, batches * BATCH_SAMPLES)
}

/// The runs of `/ping` and of one sample a request, on the same ingest.
pub(crate) fn single(bench: &Bench) -> (Run, Run) {
    let rig = Rig::new(bench, Storage::Raw);
    let pace = Pace::For(Duration::from_secs(bench.options.seconds));
    let meter = rig.meter();
    let pings = Load { method: "GET", pace, ..Load::post(&rig.ingest.admin, "/ping", &[vec![]], MANY_CLIENTS) }.run();
    let ping = meter.stop(pings.len());

    let bodies = single_bodies(bench, SINGLE_BODIES.min(bench.options.batches() * BATCH_SAMPLES));
    let meter = rig.meter();
    let posts = Load { pace, ..Load::post(&rig.ingest, &rig.data_path(), &bodies, MANY_CLIENTS) }.run();
    (ping, rig.finish(meter, posts.len()))
}

/// A body for each of the samples after the first batch.
pub(crate) fn single_bodies(bench: &Bench, samples: usize) -> Vec<Vec<u8>> {
    let body = |n| {
        let mut json = Vec::new();
        bench.workload.write_json(BATCH_SAMPLES + n, &mut json);
        json
    };
    (0..samples).map(body).collect()
}

/// With `wait=true` the answer comes once the batch is readable, so a request's time is an upper bound.
pub(crate) fn latency(bench: &Bench, storage: Storage, batches: usize, samples_a_second: f64) -> Run {
    let rig = Rig::new(bench, storage);
    let pace = Pace::Every(Duration::from_secs_f64(BATCH_SAMPLES as f64 / samples_a_second));
    let (path, bodies) = (&format!("{}?wait=true", rig.data_path()), bench.workload.bodies(batches));
    let meter = rig.meter();
    let times = Load { pace, ..Load::post(&rig.ingest, path, bodies, MANY_CLIENTS) }.run();
    let run = rig.finish(meter, batches * BATCH_SAMPLES);
    Run { latency: Some(Latency::of(times)), ..run }
}

pub(crate) fn read(rig: &Rig, batches: usize) -> Run {
    let (query, samples) = (rig::start(rig.bench, &rig.bed, "query"), batches * BATCH_SAMPLES);
    query.get(&rig.data_path()).expect(200);
    let meter = Meter::start(&rig.bed.services, &[("query", query.pid())]);
    let request = query.request("GET", &format!("{}?limit={samples}", rig.data_path())).timeout(DEADLINE * 10);
    let mut answer = request.send().unwrap().error_for_status().unwrap();
    let (mut buffer, mut seen) = (vec![0; 1 << 20], 0);
    while let length @ 1.. = answer.read(&mut buffer).unwrap() {
        seen += memchr::memchr_iter(ONCE_A_SAMPLE, &buffer[..length]).count();
    }
    assert_eq!(seen, samples, "the samples read");
    meter.stop(samples)
}

/// The same samples in the same order, left as raw BSON.
pub(crate) fn bare_cursor(rig: &Rig, batches: usize) -> Run {
    let (slices, samples, mut seen) = (rig.slices(), batches * BATCH_SAMPLES, 0);
    let meter = Meter::start(&rig.bed.services, &[]);
    for slice in slices.iter().rev().map(mongodb::Collection::clone_with_type::<RawDocumentBuf>) {
        let mut cursor = block_on(slice.find(doc! {}).sort(doc! {"_id": -1})).unwrap();
        block_on(async {
            while seen < samples && cursor.advance().await.unwrap() {
                std::hint::black_box(cursor.current());
                seen += 1;
            }
        });
    }
    assert_eq!(seen, samples, "the samples read");
    meter.stop(samples)
}

//! The cases. Each sets up untimed, stops its clock when MongoDB has the last sample, and then checks the counts.

use std::io::Read;
use std::time::Duration;

use bson::{RawDocumentBuf, doc};

use crate::Bench;
use crate::harness::{Bed, DEADLINE, Record, Signal, block_on};
use crate::load::{Load, Pace};
use crate::meter::{Latency, Meter, Run};
use crate::rig::{self, Rig, await_samples};
use crate::workload::{self, BATCH_SAMPLES, ONCE_A_SAMPLE, SAMPLES_AN_HOUR};

const MANY_CONNECTIONS: u16 = 64;
const SINGLE_BODIES: usize = 200_000;

pub(crate) fn drain(bench: &Bench, batches: usize) -> Run {
    drain_backlog(bench, batches * BATCH_SAMPLES, |rig| rig.post(batches))
}

pub(crate) fn direct(bench: &Bench, batches: usize) -> Run {
    let samples = batches * BATCH_SAMPLES;
    drain_backlog(bench, samples, |rig| rig::produce(&rig.bed, &bench.workload, BATCH_SAMPLES..BATCH_SAMPLES + samples))
}

/// The writer is frozen while the backlog is published, so the clock covers the whole drain and no start-up.
fn drain_backlog(bench: &Bench, samples: usize, publish: impl FnOnce(&Rig)) -> Run {
    let rig = Rig::raw(bench);
    rig.writer.signal(Signal::STOP);
    publish(&rig);
    let meter = Meter::start(&bench.services, &[("writer", rig.writer.pid())]);
    rig.writer.signal(Signal::CONT);
    finish_raw(&rig, meter, samples)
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
        writer.metric("hvdf_writer_samples_stored_total", &[]) as usize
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
pub(crate) fn http(bench: &Bench, batches: usize) -> (Rig<'_>, Run) {
    let rig = Rig::raw(bench);
    let meter = rig.meter();
    rig.post(batches);
    let run = finish_raw(&rig, meter, batches * BATCH_SAMPLES);
    (rig, run)
}

pub(crate) fn rollup(bench: &Bench, batches: usize) -> Run {
    let (rig, all) = (Rig::rollup(bench), (batches + 1) * BATCH_SAMPLES);
    let meter = rig.meter();
    rig.post(batches);
    // Summing all rollups again and again would take a good part of a core, so the last hour is awaited first.
    let last_hour = (all - 1) / SAMPLES_AN_HOUR * SAMPLES_AN_HOUR;
    await_samples(all - last_hour, || rig.rollup_sum("count", workload::ts(last_hour)) as usize);
    await_samples(all, || rig.rollup_sum("count", 0) as usize);
    let run = meter.stop(batches * BATCH_SAMPLES);
    assert_eq!((rig.rollup_sum("count", 0), rig.rollup_sum("total", 0)), (all as i64, bench.workload.total(all)));
    run
}

/// The runs of `/ping` and of one sample a request, on the same ingest.
pub(crate) fn single(bench: &Bench) -> (Run, Run) {
    let rig = Rig::raw(bench);
    let (connections, pace) = (MANY_CONNECTIONS, Pace::For(Duration::from_secs(bench.options.seconds)));
    let meter = rig.meter();
    let pings =
        Load { server: &rig.ingest.admin, method: "GET", path: "/ping", bodies: &[vec![]], connections, pace }.run();
    let ping = meter.stop(pings.len());

    let body = |n| {
        let mut json = Vec::new();
        bench.workload.write_json(BATCH_SAMPLES + n, &mut json);
        json
    };
    let bodies: &Vec<_> = &(0..SINGLE_BODIES.min(bench.options.batches() * BATCH_SAMPLES)).map(body).collect();
    let meter = rig.meter();
    let posts = Load { server: &rig.ingest, method: "POST", path: &rig.data_path(), bodies, connections, pace }.run();
    (ping, finish_raw(&rig, meter, posts.len()))
}

/// With `wait=true` the answer comes once the batch is readable, so a request's time is an upper bound.
pub(crate) fn latency(bench: &Bench, batches: usize, samples_a_second: f64) -> Run {
    let rig = Rig::raw(bench);
    let pace = Pace::Every(Duration::from_secs_f64(BATCH_SAMPLES as f64 / samples_a_second));
    let (path, bodies) = (&format!("{}?wait=true", rig.data_path()), bench.workload.bodies(batches));
    let meter = rig.meter();
    let mut times =
        Load { server: &rig.ingest, method: "POST", path, bodies, connections: MANY_CONNECTIONS, pace }.run();
    let run = finish_raw(&rig, meter, batches * BATCH_SAMPLES);
    times.sort();
    let percentile = |percent: usize| times[(times.len() * percent).div_ceil(100) - 1];
    Run { latency: Some(Latency { median: percentile(50), p99: percentile(99) }), ..run }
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

fn finish_raw(rig: &Rig, meter: Meter, samples: usize) -> Run {
    rig.await_raw(samples);
    let run = meter.stop(samples);
    rig.check_raw(samples);
    run
}

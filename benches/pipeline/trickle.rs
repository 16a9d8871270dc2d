//! Many packed channels that each get a few samples now and then. The point is memory and CPU time, not the rate.

use std::time::Duration;

use serde_json::Value;

use crate::cases::MANY_CLIENTS;
use crate::harness::{Bed, DEADLINE, Http, poll_for};
use crate::load::{Load, Pace};
use crate::meter::{Meter, Run};
use crate::query::Query;
use crate::rig::{self, Storage, await_samples, stored_by};
use crate::workload::{Format, Shape, Workload};
use crate::{Bench, packed};

const PARTITIONS: i32 = 4;
/// A broker takes long to open thousands of partitions.
const TOPICS_DEADLINE: Duration = DEADLINE.saturating_mul(5);
const CONFIGURING_THREADS: usize = 8;
const SOURCES: usize = 10;
const TICK: Duration = Duration::from_secs(2);
/// Enough that the packer starts while the channels still trickle.
const TICKS: usize = 12;

/// Each tick, every channel gets a request with one sample of each of its sources. The first tick is not timed.
pub(crate) fn measure(bench: &Bench, channels: usize) -> Run {
    let workload = Workload::generate(Shape { sources: SOURCES, tick_ms: TICK.as_millis() as i64 }, Format::Lines, 0);
    let names: Vec<_> = (0..channels).map(|number| format!("c{number}")).collect();
    let mut bodies = Vec::new();
    for tick in 0..=TICKS {
        for name in &names {
            let mut body = Vec::new();
            (tick * SOURCES..(tick + 1) * SOURCES).for_each(|n| workload.write_line(name, n, &mut body));
            bodies.push(body);
        }
    }
    let (first_tick, later_ticks) = bodies.split_at(channels);

    let bed = Bed::on(bench.services.clone());
    bed.create_channel_topics(channels, PARTITIONS);
    let ingest = rig::start(bench, &bed, "ingest");
    ingest.await_ready();
    let config_paths: Vec<_> = names.iter().map(|name| bed.path(&format!("{name}/config"))).collect();
    configure(&ingest, &config_paths, &Storage::Packed.config(&bench.options));
    let writer = rig::start(bench, &bed, "writer");
    let path = format!("/write?db={}", bed.feed);
    Load::post(&ingest, &path, first_tick, MANY_CLIENTS).run();
    await_samples(channels * SOURCES, || stored_by(&writer));

    let samples_a_channel = (TICKS + 1) * SOURCES;
    let timed_samples = channels * TICKS * SOURCES;
    let meter = Meter::start_at_once(&bench.services, &[("ingest", ingest.pid()), ("writer", writer.pid())]);
    Load { pace: Pace::Every(TICK / channels as u32), ..Load::post(&ingest, &path, later_ticks, MANY_CLIENTS) }.run();
    await_samples(channels * samples_a_channel, || stored_by(&writer));
    let mut run = meter.stop(timed_samples);
    // The channels that were written last are packed last. Starting with them saves polls.
    let slices: Vec<_> = names.iter().rev().map(|name| bed.feed_db().collection(&format!("{name}_raw_"))).collect();
    packed::await_packer(&bench.services, &writer, &slices, &mut run, timed_samples);

    let query = Query::start(bench, &bed, Format::Lines);
    for name in &names {
        query.check_channel(name, samples_a_channel, workload.total(samples_a_channel));
    }
    Run { query_peak_mib: Some(query.peak_mib()), ..run }
}

fn configure(ingest: &Http, paths: &[String], config: &Value) {
    let put = |path: &String| {
        // Ingest answers 503 until a new topic's partitions have their leader.
        let reply = poll_for(TOPICS_DEADLINE, || Some(ingest.put(path, config)).filter(|reply| reply.status != 503));
        reply.unwrap_or_else(|| ingest.put(path, config)).expect(204);
    };
    std::thread::scope(|scope| {
        for share in paths.chunks(paths.len().div_ceil(CONFIGURING_THREADS)) {
            scope.spawn(move || share.iter().for_each(put));
        }
    });
}

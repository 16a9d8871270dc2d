//! Many packed channels that each get a few samples now and then. The point is memory and CPU time, not the rate.

use std::time::Duration;

use crate::cases::MANY_CLIENTS;
use crate::harness::{Bed, Call, DEADLINE, Reply, poll_for};
use crate::load::{Load, Pace};
use crate::meter::{Meter, Run};
use crate::query::Query;
use crate::rig::{self, Storage, await_samples, stored_by};
use crate::workload::{Format, Shape, Workload};
use crate::{Bench, packed};

/// The case `channels` shows what more partitions cost.
const PARTITIONS: i32 = 1;
/// A broker takes long to open a thousand topics.
const TOPICS_DEADLINE: Duration = DEADLINE.saturating_mul(5);
const SET_UP_THREADS: usize = 8;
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
    let (path, config) = (format!("/write?db={}", bed.feed), Storage::Packed.config(&bench.options));
    set_up(channels, |number| ingest.put(&bed.path(&format!("{}/config", names[number])), &config));
    // With a key, so that a request that timed out can be sent again.
    set_up(channels, |number| {
        ingest.request("POST", &path).header("Idempotency-Key", "first").body(first_tick[number].clone()).call()
    });
    let writer = rig::start(bench, &bed, "writer");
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

/// Makes a request for each channel. Ingest answers 503 until the broker has opened the channel's topic.
fn set_up(channels: usize, request: impl Fn(usize) -> Reply + Sync) {
    let insist = &|number| {
        let reply = poll_for(TOPICS_DEADLINE, || Some(request(number)).filter(|reply| reply.status != 503));
        reply.unwrap_or_else(|| request(number)).expect(204);
    };
    std::thread::scope(|scope| {
        for first in 0..SET_UP_THREADS {
            scope.spawn(move || (first..channels).step_by(SET_UP_THREADS).for_each(insist));
        }
    });
}

//! The benchmark: the real binary, a real Kafka and a real MongoDB, all on this machine. Linux only.
//!
//! `cargo bench --bench pipeline -- --help` lists the options. A sample counts once it is in MongoDB, and every
//! run checks its counts. Each pass measures the bare driver and then every case, so that figures which are
//! compared were taken side by side.

mod cases;
mod connector;
mod conversions;
mod databases;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/e2e/harness/mod.rs"]
mod harness;
mod limit;
mod lines;
mod load;
mod meter;
mod operations;
mod options;
mod packed;
mod query;
mod questions;
mod reads;
mod report;
mod rig;
mod trickle;
mod workload;

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use crate::databases::Databases;
use crate::harness::Services;
use crate::limit::Limit;
use crate::lines::{Lines, Sources};
use crate::options::{Case, Options};
use crate::query::Query;
use crate::questions::Question;
use crate::report::{Figure, Report};
use crate::rig::{Rig, Storage};
use crate::workload::{BATCH_SAMPLES, Format, Shape, Workload};

/// Rollups and packed storage need more samples for a run of some seconds, and latency for a run that meets MongoDB's evictions.
const LONG_FACTOR: usize = 3;
const CONNECTOR_FACTOR: usize = 2;
const SCALE_FACTOR: usize = 10;
/// One sample a request is slow, so that case sends this part of the samples.
const SINGLE_DIVISOR: usize = 5;

/// What every case works with.
struct Bench {
    options: Options,
    services: Arc<Services>,
    /// JSON from 100 sources.
    workload: Workload,
}

fn main() {
    let options = Options::from_command_line();
    let databases = options.databases.then(|| Databases::install(&options));
    let is_tenfold = options.wants_any(&[Case::Scale, Case::PackedScale]);
    let factor = if is_tenfold { SCALE_FACTOR } else { LONG_FACTOR.max(CONNECTOR_FACTOR) };
    let workload = Workload::generate(Shape::FEW_SOURCES, Format::Json, options.batches() * factor);
    let mongod: Vec<_> = options.mongod.iter().map(String::as_str).collect();
    let services = Services::at("", "").with_mongo(&mongod).with_kafka(|kafka| {
        kafka.light = false;
        kafka.properties.clear();
    });
    let bench = Bench { options, services: Arc::new(services), workload };

    let mut report = Report::default();
    // A case that fails still leaves the tables of those before it.
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        run_passes(&bench, databases.as_ref(), &mut report);
        run_once(&bench, &mut report);
    }));
    report.print(&bench.options);
    if let Err(panic) = outcome {
        resume_unwind(panic);
    }
}

fn run_passes(bench: &Bench, databases: Option<&Databases>, report: &mut Report) {
    let options = &bench.options;
    let mut line_loads = Vec::new();
    for (case, sources) in [(Case::Lines, Sources::Few), (Case::ManySources, Sources::Many)] {
        if options.wants_any(&[case, Case::ReadsDuringLoad]) {
            line_loads.push(Lines::generate(options, sources));
        }
    }
    warm_up(bench);
    let limit = options.wants(Case::Limit).then(|| Limit::tune(bench));
    for pass in 1..=options.runs {
        eprintln!("Pass {pass} of {}", options.runs);
        if let Some(limit) = &limit {
            report.add(Figure::Limit, limit.measure(bench, options.batches()));
        }
        run_rollups(bench, report);
        run_packed(bench, report);
        if options.wants(Case::Conversions) {
            conversions::measure(bench, options.batches() * LONG_FACTOR, report);
        }
        run_drains(bench, report);
        run_raw(bench, limit.as_ref(), report);
        for lines in &line_loads {
            lines.measure(bench, report);
            if let Some(databases) = databases {
                databases.measure(bench, lines, report);
            }
        }
    }
}

/// A young JVM spends more time compiling Kafka than running it.
fn warm_up(bench: &Bench) {
    let (rounds, batches) = (bench.options.warm_ups, bench.options.batches());
    for round in 1..=rounds {
        eprintln!("Warm-up {round} of {rounds}");
        cases::single(bench);
        cases::http(bench, Storage::Rollup, batches * LONG_FACTOR);
    }
    if rounds > 0 {
        cases::http(bench, Storage::Raw, batches);
    }
}

fn run_rollups(bench: &Bench, report: &mut Report) {
    let batches = bench.options.batches() * LONG_FACTOR;
    if bench.options.wants(Case::Rollup) {
        report.add(Figure::Rollup, cases::http(bench, Storage::Rollup, batches).1);
    }
    if bench.options.wants(Case::RollupColumns) {
        report.add(Figure::RollupColumns, cases::http(bench, Storage::RollupFromColumns, batches).1);
    }
}

fn run_packed(bench: &Bench, report: &mut Report) {
    let (options, batches) = (&bench.options, bench.options.batches() * LONG_FACTOR);
    if options.wants(Case::Packed) {
        let rig = Rig::new(bench, Storage::Packed);
        let meter = rig.meter();
        rig.post(batches);
        report.add(Figure::Packed, packed::finish(&rig, meter, batches * BATCH_SAMPLES));
        add_space_and_reads(rig, batches, Figure::Packed, report);
        let (rig, run) = cases::http(bench, Storage::Raw, batches);
        report.add(Figure::RawBesidePacked, run);
        add_space_and_reads(rig, batches, Figure::RawBesidePacked, report);
    } else if options.wants_any(&[Case::PackedHttp, Case::PackedLatency]) {
        report.add(Figure::Packed, cases::http(bench, Storage::Packed, batches).1);
    }
    if options.wants(Case::PackedReconnect) {
        report.add(Figure::PackedReconnect, cases::reconnect(bench, Storage::Packed, batches));
    }
    if options.wants(Case::PackedLatency) {
        let half_rate = report.last_rate(Figure::Packed) / 2.0;
        report.add(Figure::PackedLatency, cases::latency(bench, Storage::Packed, batches, half_rate));
    }
    if options.wants(Case::PackedScale) {
        report.add(Figure::PackedShort, cases::http(bench, Storage::Packed, options.batches()).1);
        report.add(Figure::PackedTenfold, cases::http(bench, Storage::Packed, options.batches() * SCALE_FACTOR).1);
    }
}

fn add_space_and_reads(rig: Rig, batches: usize, figure: Figure, report: &mut Report) {
    let samples = rig.workload.samples(batches + 1);
    report.add_space(figure, packed::space(&rig, samples));
    let query = Query::start(rig.bench, &rig.bed, Format::Json);
    report.add_reads(figure, reads::at_rest(&query, rig.workload, samples, &Question::DASHBOARD, reads::ASKINGS));
    report.add_query_peak(figure, query.peak_mib());
}

fn run_drains(bench: &Bench, report: &mut Report) {
    let (options, batches) = (&bench.options, bench.options.batches());
    if options.wants_any(&[Case::Drain, Case::Scale]) {
        report.add(Figure::Drain, cases::drain(bench, batches));
    }
    if options.wants(Case::Direct) {
        report.add(Figure::Direct, cases::direct(bench, Storage::Raw, batches));
    }
    if options.wants(Case::PackedDirect) {
        report.add(Figure::PackedDirect, cases::direct(bench, Storage::Packed, batches * LONG_FACTOR));
    }
    if options.connector {
        report.add(Figure::Connector, connector::measure(bench, batches * CONNECTOR_FACTOR));
    }
}

fn run_raw(bench: &Bench, limit: Option<&Limit>, report: &mut Report) {
    let (options, batches) = (&bench.options, bench.options.batches());
    if options.wants_any(&[Case::Http, Case::Read, Case::Latency, Case::Scale]) {
        let (rig, run) = cases::http(bench, Storage::Raw, batches);
        report.add(Figure::Http, run);
        if options.wants_any(&[Case::Read, Case::Scale]) {
            // The channel also has the batch that warmed it up.
            report.add(Figure::Cursor, cases::bare_cursor(&rig, batches + 1));
            report.add(Figure::Read, cases::read(&rig, batches + 1));
            report.add(Figure::Page, cases::read(&rig, batches));
        }
    }
    if options.wants(Case::Latency) {
        let half_rate = report.last_rate(Figure::Http) / 2.0;
        report.add(Figure::Latency, cases::latency(bench, Storage::Raw, batches * LONG_FACTOR, half_rate));
    }
    if options.wants(Case::Scale) {
        if let Some(limit) = limit {
            report.add(Figure::LimitTenfold, limit.measure(bench, batches * SCALE_FACTOR));
        }
        report.add(Figure::DrainTenfold, cases::drain(bench, batches * SCALE_FACTOR));
        let (rig, run) = cases::http(bench, Storage::Raw, batches * SCALE_FACTOR);
        report.add(Figure::HttpTenfold, run);
        report.add(Figure::ReadTenfold, cases::read(&rig, batches * SCALE_FACTOR + 1));
    }
    if options.wants(Case::Single) {
        let (ping, single) = cases::single(bench);
        report.add(Figure::Ping, ping);
        report.add(Figure::Single, single);
    }
}

/// The slow cases, whose point is space, memory or a ratio of their own. Those that make many topics come last, since they leave Kafka busy.
fn run_once(bench: &Bench, report: &mut Report) {
    let options = &bench.options;
    if options.wants(Case::PackedSingle) {
        let (run, space) = packed::single(bench, options.batches() * BATCH_SAMPLES / SINGLE_DIVISOR);
        report.add(Figure::PackedSingle, run);
        report.add_space(Figure::PackedSingle, space);
    }
    if options.wants(Case::MillionSources) {
        Lines::generate(options, Sources::Million).measure(bench, report);
    }
    if options.wants(Case::Operations) {
        for sources in [Sources::Few, Sources::Many] {
            operations::measure(bench, sources, report);
        }
    }
    if options.wants(Case::Trickle) {
        report.add(Figure::Trickle, trickle::measure(bench, options.batches()));
    }
    if options.wants(Case::Channels) {
        report.add(Figure::Channels, cases::many_channels(bench));
    }
}

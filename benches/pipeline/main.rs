//! The benchmark: the real binary, a real Kafka and a real MongoDB, all on this machine. Linux only.
//!
//! `cargo bench --bench pipeline -- --help` lists the options. A sample counts once it is in MongoDB, and every
//! run checks its counts. Each pass measures the bare driver and then every case, so that figures which are
//! compared were taken side by side.

mod cases;
mod connector;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/e2e/harness/mod.rs"]
mod harness;
mod limit;
mod load;
mod meter;
mod packed;
mod questions;
mod report;
mod rig;
mod workload;

use std::path::PathBuf;
use std::sync::Arc;

use clap::{Parser, ValueEnum};
use serde_json::{Map, Value};

use crate::harness::Services;
use crate::limit::Limit;
use crate::report::{Figure, Report};
use crate::workload::{BATCH_SAMPLES, Workload};

/// Rollups and packed storage need more samples for a run of some seconds, and latency for a run that meets MongoDB's evictions.
const LONG_FACTOR: usize = 3;
const CONNECTOR_FACTOR: usize = 2;
const SCALE_FACTOR: usize = 10;
const WARM_UPS: usize = 6;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Case {
    /// MongoDB's own limit: ready-made BSON, inserted by the bare driver
    Limit,
    /// A writer drains a backlog that ingest published
    Drain,
    /// A writer drains direct producers' JSON, one sample a record
    Direct,
    /// HTTP to MongoDB in batches of 1,000
    Http,
    /// The same into hourly rollups, with three times the samples
    Rollup,
    /// The same into packed storage, with three times the samples; then its space and four reads, beside those of raw
    Packed,
    /// One sample a request on 64 connections, against /ping
    Single,
    /// POST to readable, at half the rate of `http`, with three times the samples
    Latency,
    /// Reading the samples as JSON, against a bare cursor
    Read,
    /// A writer starts on a backlog in 1,000 channels of four partitions, once
    Channels,
    /// `drain`, `http`, `read` and any `limit` again, with ten times the samples
    Scale,
}

/// Measures hvdf against MongoDB's own limit, and prints Markdown tables.
#[derive(Debug, Parser)]
struct Options {
    /// The cases to run [default: all]
    #[arg(value_delimiter = ',')]
    cases: Vec<Case>,
    /// Passes over all cases, of which the median is reported
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    runs: u32,
    /// Samples a run, rounded up to whole batches
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    samples: u32,
    /// How long `single` sends, and how long it pings
    #[arg(long, default_value_t = 3)]
    seconds: u64,
    /// Connections that send batches
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..))]
    connections: u16,
    /// Also runs MongoDB's Kafka connector, with twice the samples, of which the second half is timed
    #[arg(long)]
    connector: bool,
    /// The raw storage's configuration, such as '{"clustered": false}'
    #[arg(long, value_name = "JSON", value_parser = object)]
    storage: Option<Map<String, Value>>,
    /// One more index on raw channels, such as '{"source": 1, "ts": -1}'
    #[arg(long, value_name = "JSON", value_parser = object)]
    index: Option<Map<String, Value>>,
    /// More keys for every channel's configuration, such as '{"topic": {"partitions": 2}}'
    #[arg(long, value_name = "JSON", value_parser = object)]
    config: Option<Map<String, Value>>,
    /// A setting for every hvdf process
    #[arg(long, value_name = "PATH=VALUE")]
    set: Vec<String>,
    /// An argument for mongod, such as --mongod=--wiredTigerCacheSizeGB=2
    #[arg(long, value_name = "ARGUMENT", allow_hyphen_values = true)]
    mongod: Vec<String>,
    /// The limit's batch size and batches in flight, such as 10000,4 [default: the best of a trial]
    #[arg(long, value_name = "SIZE,COUNT", value_parser = limit::Shape::parse)]
    limit_shape: Option<limit::Shape>,
    /// Another build of hvdf to measure
    #[arg(long)]
    binary: Option<PathBuf>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn object(text: &str) -> serde_json::Result<Map<String, Value>> {
    serde_json::from_str(text)
}

impl Options {
    fn wants(&self, case: Case) -> bool {
        self.cases.is_empty() || self.cases.contains(&case)
    }

    fn batches(&self) -> usize {
        (self.samples as usize).div_ceil(BATCH_SAMPLES)
    }
}

/// What every case works with.
struct Bench {
    options: Options,
    services: Arc<Services>,
    workload: Workload,
}

fn main() {
    let options = Options::parse();
    let factor = if options.wants(Case::Scale) { SCALE_FACTOR } else { LONG_FACTOR.max(CONNECTOR_FACTOR) };
    let workload = Workload::generate(options.batches() * factor);
    let mongod: Vec<_> = options.mongod.iter().map(String::as_str).collect();
    let services = Services::at("", "").with_mongo(&mongod).with_kafka(|kafka| {
        kafka.light = false;
        kafka.properties.clear();
    });
    let bench = Bench { options, services: Arc::new(services), workload };
    let (options, batches) = (&bench.options, bench.options.batches());

    eprintln!("Warming up");
    // A young JVM spends more time compiling Kafka than running it.
    for _ in 0..WARM_UPS {
        cases::single(&bench);
        cases::rollup(&bench, batches * LONG_FACTOR);
    }
    cases::http(&bench, batches);
    let limit = options.wants(Case::Limit).then(|| Limit::tune(&bench));
    let mut report = Report::default();
    for pass in 1..=options.runs {
        eprintln!("Pass {pass} of {}", options.runs);
        run_pass(&bench, limit.as_ref(), &mut report);
    }
    if options.wants(Case::Channels) {
        report.add(Figure::Channels, cases::many_channels(&bench));
    }
    report.print(options);
}

fn run_pass(bench: &Bench, limit: Option<&Limit>, report: &mut Report) {
    let (options, batches) = (&bench.options, bench.options.batches());
    let wants_any = |cases: &[Case]| cases.iter().any(|case| options.wants(*case));
    if let Some(limit) = limit {
        report.add(Figure::Limit, limit.measure(bench, batches));
    }
    if options.wants(Case::Rollup) {
        report.add(Figure::Rollup, cases::rollup(bench, batches * LONG_FACTOR));
    }
    if options.wants(Case::Packed) {
        let (batches, samples) = (batches * LONG_FACTOR, (batches * LONG_FACTOR + 1) * BATCH_SAMPLES);
        let (rig, run) = packed::http(bench, batches);
        report.add(Figure::Packed, run);
        report.add_storage("packed", packed::space(&rig, samples), questions::ask(&rig, samples));
        drop(rig);
        let (rig, run) = cases::http(bench, batches);
        report.add(Figure::RawBesidePacked, run);
        report.add_storage("raw", packed::space(&rig, samples), questions::ask(&rig, samples));
    }
    if wants_any(&[Case::Drain, Case::Scale]) {
        report.add(Figure::Drain, cases::drain(bench, batches));
    }
    if options.wants(Case::Direct) {
        report.add(Figure::Direct, cases::direct(bench, batches));
    }
    if options.connector {
        report.add(Figure::Connector, connector::measure(bench, batches * CONNECTOR_FACTOR));
    }
    if wants_any(&[Case::Http, Case::Read, Case::Latency, Case::Scale]) {
        let (rig, run) = cases::http(bench, batches);
        let top_rate = run.rate;
        report.add(Figure::Http, run);
        if wants_any(&[Case::Read, Case::Scale]) {
            // The channel also has the batch that warmed it up.
            report.add(Figure::Cursor, cases::bare_cursor(&rig, batches + 1));
            report.add(Figure::Read, cases::read(&rig, batches + 1));
            report.add(Figure::Page, cases::read(&rig, batches));
        }
        drop(rig);
        if options.wants(Case::Latency) {
            report.add(Figure::Latency, cases::latency(bench, batches * LONG_FACTOR, top_rate / 2.0));
        }
    }
    if options.wants(Case::Scale) {
        if let Some(limit) = limit {
            report.add(Figure::LimitTenfold, limit.measure(bench, batches * SCALE_FACTOR));
        }
        report.add(Figure::DrainTenfold, cases::drain(bench, batches * SCALE_FACTOR));
        let (rig, run) = cases::http(bench, batches * SCALE_FACTOR);
        report.add(Figure::HttpTenfold, run);
        report.add(Figure::ReadTenfold, cases::read(&rig, batches * SCALE_FACTOR + 1));
    }
    if options.wants(Case::Single) {
        let (ping, single) = cases::single(bench);
        report.add(Figure::Ping, ping);
        report.add(Figure::Single, single);
    }
}

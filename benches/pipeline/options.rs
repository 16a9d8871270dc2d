//! The command line: the cases and the options.

use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, ValueEnum};
use serde_json::{Map, Value};

use crate::limit;
use crate::workload::BATCH_SAMPLES;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum Case {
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
    /// Line protocol from 100 sources to packed storage, with four times the samples; then its space and four reads
    Lines,
    /// The same from 10,000 sources
    ManySources,
    /// `lines` and `many-sources`, and then their reads again during a load at half their rate
    ReadsDuringLoad,
    /// The load of `packed` alone
    PackedHttp,
    /// The same from clients that open a connection for each request
    PackedReconnect,
    /// `direct` into packed storage, with three times the samples
    PackedDirect,
    /// POST to readable in packed storage, at half the rate of `packed-http`
    PackedLatency,
    /// HTTP to packed storage with ten times the samples, against once the samples
    PackedScale,
    /// `rollup` with columns in Kafka
    RollupColumns,
    /// The space of a fifth of the samples in packed storage, each sent in a request of its own, once
    PackedSingle,
    /// `lines` with as many sources as --samples; then its space and two reads, once
    MillionSources,
    /// The loads of `lines` and `many-sources`; then percentiles, counters, calendars, tags, fill and formats, each
    /// against `mean`, once
    Operations,
    /// Three times the samples are converted to packed and back, and again beside live writes; then half are deleted by a
    /// query, from each storage
    Conversions,
    /// A packed channel for each 1,000 of --samples, which gets ten samples every 2 s, once
    Trickle,
    /// The cases that have a target: `limit`, and all from `lines` to `trickle`
    Targets,
}

impl Case {
    fn has_target(self) -> bool {
        self == Self::Limit || (Self::Lines..=Self::Trickle).contains(&self)
    }
}

/// Measures hvdf against MongoDB's own limit and against time-series databases, and prints Markdown tables.
#[derive(Debug, Parser)]
pub(crate) struct Options {
    /// The cases to run [default: all]
    #[arg(value_delimiter = ',')]
    cases: Vec<Case>,
    /// Passes over all cases, of which the median is reported
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) runs: u32,
    /// Rounds of load that warm Kafka up. Unless this is 0, each database gets one load and its reads as a warm-up
    #[arg(long, value_name = "N", default_value_t = 6)]
    pub(crate) warm_ups: u32,
    /// Samples a run, rounded up to whole batches
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) samples: u32,
    /// How long `single` sends, and how long it pings
    #[arg(long, default_value_t = 3)]
    pub(crate) seconds: u64,
    /// Connections that send batches of JSON
    #[arg(long, default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..))]
    pub(crate) connections: u16,
    /// Also runs MongoDB's Kafka connector, with twice the samples, of which the second half is timed
    #[arg(long)]
    pub(crate) connector: bool,
    /// Also runs QuestDB, VictoriaMetrics and InfluxDB in `lines` and `many-sources`. One that leads the others in
    /// neither the rate, the space nor a read in the first pass is left out of the later passes
    #[arg(long)]
    pub(crate) databases: bool,
    /// The raw storage's configuration, such as '{"clustered": false}'
    #[arg(long, value_name = "JSON", value_parser = object)]
    pub(crate) storage: Option<Map<String, Value>>,
    /// One more index on raw channels, such as '{"source": 1, "ts": -1}'
    #[arg(long, value_name = "JSON", value_parser = object)]
    pub(crate) index: Option<Map<String, Value>>,
    /// More keys for every channel's configuration, such as '{"topic": {"partitions": 2}}'. Null removes a key
    #[arg(long, value_name = "JSON", value_parser = object)]
    pub(crate) config: Option<Map<String, Value>>,
    /// A setting for every hvdf process
    #[arg(long, value_name = "PATH=VALUE")]
    pub(crate) set: Vec<String>,
    /// An argument for mongod, such as --mongod=--wiredTigerCacheSizeGB=2
    #[arg(long, value_name = "ARGUMENT", allow_hyphen_values = true)]
    pub(crate) mongod: Vec<String>,
    /// The limit's batch size and batches in flight, such as 10000,4 [default: the best of a trial]
    #[arg(long, value_name = "SIZE,COUNT", value_parser = limit::Shape::parse)]
    pub(crate) limit_shape: Option<limit::Shape>,
    /// Another build of hvdf to measure
    #[arg(long)]
    pub(crate) binary: Option<PathBuf>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn object(text: &str) -> serde_json::Result<Map<String, Value>> {
    serde_json::from_str(text)
}

impl Options {
    /// Ends the program with a message where the command line is wrong.
    pub(crate) fn from_command_line() -> Self {
        let options = Self::parse();
        if options.databases && !options.wants_any(&[Case::Lines, Case::ManySources, Case::ReadsDuringLoad]) {
            let message = "--databases needs the case `lines` or `many-sources`";
            Self::command().error(ErrorKind::ArgumentConflict, message).exit();
        }
        options
    }

    pub(crate) fn wants(&self, case: Case) -> bool {
        self.cases.is_empty()
            || self.cases.contains(&case)
            || (case.has_target() && self.cases.contains(&Case::Targets))
    }

    pub(crate) fn wants_any(&self, cases: &[Case]) -> bool {
        cases.iter().any(|case| self.wants(*case))
    }

    pub(crate) fn batches(&self) -> usize {
        (self.samples as usize).div_ceil(BATCH_SAMPLES)
    }
}

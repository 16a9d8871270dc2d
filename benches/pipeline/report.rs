//! Medians of the runs, as Markdown tables: the rates, what each process spent, and how the cases compare.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Options;
use crate::meter::{Latency, Run, Usage};
use crate::packed::Space;
use crate::questions::Question;

/// The columns of the table of costs.
const PROCESSES: [&str; 7] = ["ingest", "writer", "query", "connector", "kafka", "mongod", "client"];

/// A row of the report.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Figure {
    Limit,
    Drain,
    Direct,
    Connector,
    Http,
    Rollup,
    Packed,
    RawBesidePacked,
    Ping,
    Single,
    Latency,
    Cursor,
    Read,
    Page,
    Channels,
    LimitTenfold,
    DrainTenfold,
    HttpTenfold,
    ReadTenfold,
}

impl Figure {
    fn label(self) -> &'static str {
        match self {
            Self::Limit => "the bare driver",
            Self::Drain => "drain of ingest's records",
            Self::Direct => "drain of direct JSON",
            Self::Connector => "MongoDB's connector",
            Self::Http => "HTTP to raw",
            Self::Rollup => "HTTP to rollups",
            Self::Packed => "HTTP to packed",
            Self::RawBesidePacked => "HTTP to raw, as many samples",
            Self::Ping => "`/ping`",
            Self::Single => "one sample a request",
            Self::Latency => "half the top rate",
            Self::Cursor => "a bare cursor",
            Self::Read => "reading JSON",
            Self::Page => "reading JSON, cut by `limit`",
            Self::Channels => "drain of 1,000 channels",
            Self::LimitTenfold => "the bare driver, tenfold",
            Self::DrainTenfold => "drain, tenfold",
            Self::HttpTenfold => "HTTP to raw, tenfold",
            Self::ReadTenfold => "reading JSON, tenfold",
        }
    }
}

/// A rate, and the rate that it is compared with.
const COMPARISONS: [(Figure, Figure); 12] = [
    (Figure::Drain, Figure::Limit),
    (Figure::Direct, Figure::Limit),
    (Figure::Direct, Figure::Connector),
    (Figure::Http, Figure::Limit),
    (Figure::Rollup, Figure::Limit),
    (Figure::Packed, Figure::Limit),
    (Figure::Packed, Figure::RawBesidePacked),
    (Figure::Single, Figure::Ping),
    (Figure::Read, Figure::Cursor),
    (Figure::DrainTenfold, Figure::Drain),
    (Figure::HttpTenfold, Figure::Http),
    (Figure::ReadTenfold, Figure::Read),
];

#[derive(Default)]
pub(crate) struct Report {
    runs: BTreeMap<Figure, Vec<Run>>,
    /// By the storage's name.
    spaces: BTreeMap<&'static str, Vec<Space>>,
    read_times: BTreeMap<(Question, &'static str), Vec<Duration>>,
}

impl Report {
    pub(crate) fn add(&mut self, figure: Figure, run: Run) {
        let latency = run.latency.map(|Latency { median, p99 }| format!(", median {median:.0?}, p99 {p99:.0?}"));
        let (rate, latency, stolen) = (thousands(run.rate), latency.unwrap_or_default(), run.stolen * 100.0);
        let cost = |usage: &Usage| format!("{} {:.2} µs", usage.process, usage.cpu_micros_a_sample);
        let costs = run.usage.iter().map(cost).collect::<Vec<_>>().join(", ");
        eprintln!("  {:<30} {rate:>10} a second{latency} ({costs}; {stolen:.0}% stolen)", figure.label());
        self.runs.entry(figure).or_default().push(run);
    }

    pub(crate) fn add_storage(&mut self, storage: &'static str, space: Space, read_times: Vec<(Question, Duration)>) {
        self.spaces.entry(storage).or_default().push(space);
        for (question, time) in read_times {
            self.read_times.entry((question, storage)).or_default().push(time);
        }
    }

    pub(crate) fn print(&self, options: &Options) {
        let cores = std::thread::available_parallelism().unwrap();
        let cpu_info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = cpu_info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        let (samples, runs) = (thousands(options.samples.into()), options.runs);
        println!("\n{samples} samples, medians of {runs} runs, on {cores} cores of {}.", model.map_or("?", |m| m.1));
        self.print_rates();
        self.print_costs();
        self.print_summary();
        self.print_storages();
    }

    fn print_storages(&self) {
        if self.spaces.is_empty() {
            return;
        }
        println!("\n| storage | bytes a sample, in use | on disk |\n| --- | --- | --- |");
        for (storage, spaces) in &self.spaces {
            let in_use = median(spaces.iter().map(|space| space.in_use)).unwrap();
            let on_disk = median(spaces.iter().map(|space| space.on_disk)).unwrap();
            println!("| {storage} | {in_use:.1} | {on_disk:.1} |");
        }
        println!("\n| read | storage | median | slowest |\n| --- | --- | --- | --- |");
        for ((question, storage), times) in &self.read_times {
            let millis = || times.iter().map(|time| time.as_secs_f64() * 1e3);
            let (median, slowest) = (median(millis()).unwrap(), millis().fold(0.0, f64::max));
            println!("| {} | {storage} | {median:.1} ms | {slowest:.1} ms |", question.label());
        }
    }

    fn print_rates(&self) {
        println!("\n| case | samples a second | slowest run | fastest run |\n| --- | --- | --- | --- |");
        for (figure, runs) in &self.runs {
            let rates = || runs.iter().map(|run| run.rate);
            let cells = [median(rates()), rates().reduce(f64::min), rates().reduce(f64::max)];
            println!("| {} | {} |", figure.label(), cells.map(|rate| thousands(rate.unwrap())).join(" | "));
        }
    }

    fn print_costs(&self) {
        let processes: Vec<_> = PROCESSES.into_iter().filter(|process| self.peak_mib(process).is_some()).collect();
        println!("\nCPU time a sample, and peak memory. `client` is the benchmark, which holds the whole workload.");
        println!("\n| case | {} |\n| --- |{}", processes.join(" | "), " --- |".repeat(processes.len()));
        for (figure, runs) in &self.runs {
            let cell = |process: &&str| {
                let cpu = median(usage_of(runs, process).map(|usage| usage.cpu_micros_a_sample))?;
                let peak = median(usage_of(runs, process).map(|usage| usage.peak_mib))?;
                Some(if *process == "client" {
                    format!("{cpu:.2} µs")
                } else {
                    format!("{cpu:.2} µs, {peak:.0} MiB")
                })
            };
            let cells: Vec<_> = processes.iter().map(|process| cell(process).unwrap_or_default()).collect();
            println!("| {} | {} |", figure.label(), cells.join(" | "));
        }
    }

    fn print_summary(&self) {
        println!("\n| what | measured |\n| --- | --- |");
        // A machine's speed drifts, so each run is compared with the one of its own pass.
        let rates = |figure| self.runs.get(&figure).into_iter().flatten().map(|run| run.rate);
        for (figure, base) in COMPARISONS {
            if let Some(ratio) = median(rates(figure).zip(rates(base)).map(|(rate, base)| rate / base)) {
                println!("| {}, against {} | {ratio:.2} × |", figure.label(), base.label());
            }
        }
        // A run is shorter than the time between MongoDB's checkpoints, so the median may be of runs that met none.
        let p99s = || self.runs.values().flatten().filter_map(|run| Some(run.latency?.p99.as_secs_f64() * 1e3));
        if let Some((p99, worst)) = median(p99s()).zip(p99s().reduce(f64::max)) {
            println!("| POST to readable, p99 | {p99:.0} ms; {worst:.0} at worst |");
        }
        for process in ["ingest", "writer", "query"] {
            if let Some(peak) = self.peak_mib(process) {
                println!("| {process}'s memory, the peak of all runs | {peak:.0} MiB |");
            }
        }
    }

    fn peak_mib(&self, process: &str) -> Option<f64> {
        self.runs.values().flat_map(|runs| usage_of(runs, process)).map(|usage| usage.peak_mib).reduce(f64::max)
    }
}

fn usage_of<'a>(runs: &'a [Run], process: &'a str) -> impl Iterator<Item = &'a Usage> {
    runs.iter().flat_map(|run| &run.usage).filter(move |usage| usage.process == process)
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    Some(values[values.len().checked_sub(1)? / 2].midpoint(values[values.len() / 2]))
}

fn thousands(number: f64) -> String {
    match number.round() as u64 {
        small @ ..1000 => small.to_string(),
        large => format!("{},{:03}", thousands((large / 1000) as f64), large % 1000),
    }
}

//! Collects the runs, prints each as it comes, and at the end prints their medians as Markdown tables.
//!
//! A machine's speed drifts, so a ratio is taken within each pass, and then the median of the passes is reported.

mod figure;
mod tables;
mod targets;

use std::collections::BTreeMap;
use std::time::Duration;

pub(crate) use self::figure::Figure;
use crate::databases::Database;
use crate::lines::Sources;
use crate::meter::{Latency, Run, Usage};
use crate::operations::OperationTime;
use crate::options::Options;
use crate::packed::Space;
use crate::questions::Question;
use crate::reads::ReadTimes;

/// Each list has an entry for each pass, from the first pass on.
#[derive(Default)]
pub(crate) struct Report {
    runs: BTreeMap<Figure, Vec<Run>>,
    spaces: BTreeMap<Figure, Vec<Space>>,
    reads: BTreeMap<Figure, Vec<ReadTimes>>,
    query_peaks_mib: BTreeMap<Figure, f64>,
    /// These are measured once.
    operations: Vec<OperationTime>,
}

impl Report {
    pub(crate) fn add(&mut self, figure: Figure, run: Run) {
        let latency = run.latency.map(|Latency { median, p99 }| format!(", median {median:.0?}, p99 {p99:.0?}"));
        let (rate, latency, stolen) = (thousands(run.rate), latency.unwrap_or_default(), run.stolen * 100.0);
        let cost =
            |usage: &Usage| format!("{} {:.2} µs {:.0} MiB", usage.process, usage.cpu_micros_a_sample, usage.peak_mib);
        let mut costs = run.usage.iter().map(cost).collect::<Vec<_>>().join(", ");
        if let Some(micros) = run.finishing_micros_a_sample {
            costs += &format!("; {micros:.2} µs of it after the clock");
        }
        eprintln!("  {:<48} {rate:>10} a second{latency} ({costs}; {stolen:.0}% stolen)", figure.label());
        if let Some(peak_mib) = run.query_peak_mib {
            self.add_query_peak(figure, peak_mib);
        }
        self.runs.entry(figure).or_default().push(run);
    }

    pub(crate) fn add_space(&mut self, figure: Figure, space: Space) {
        eprintln!("    {:.2} bytes a sample in use, {:.2} on disk", space.in_use, space.on_disk);
        self.spaces.entry(figure).or_default().push(space);
    }

    pub(crate) fn add_reads(&mut self, figure: Figure, reads: ReadTimes) {
        for (question, times) in &reads {
            let (typical, first) = (median(times.iter().map(millis)).unwrap(), millis(&times[0]));
            eprintln!("    {}: {typical:.1} ms in {} askings, {first:.1} ms at first", question.label(), times.len());
        }
        self.reads.entry(figure).or_default().push(reads);
    }

    pub(crate) fn add_operation(&mut self, operation: OperationTime) {
        let (time, mean_time) = (millis(&operation.time), millis(&operation.mean_time));
        eprintln!("    {}: {time:.1} ms, and mean {mean_time:.1} ms", operation.parameters);
        self.operations.push(operation);
    }

    pub(crate) fn add_query_peak(&mut self, figure: Figure, peak_mib: f64) {
        eprintln!("    query's peak: {peak_mib:.0} MiB");
        let highest = self.query_peaks_mib.entry(figure).or_default();
        *highest = highest.max(peak_mib);
    }

    pub(crate) fn last_rate(&self, figure: Figure) -> f64 {
        self.runs_of(figure).last().expect("the case has not run yet").rate
    }

    /// The databases that were the best at anything in the first pass, or all of them before it.
    pub(crate) fn contenders(&self, sources: Sources) -> Vec<Database> {
        let Some(fastest) = self.fastest_writes(sources, 0) else { return Database::ALL.into() };
        let mut leaders = vec![fastest];
        leaders.extend(least(sources, |figure| Some(self.spaces.get(&figure)?.first()?.on_disk)));
        leaders.extend(Question::DASHBOARD.into_iter().filter_map(|question| self.fastest_read(sources, question, 0)));
        Database::ALL.into_iter().filter(|database| leaders.contains(database)).collect()
    }

    pub(crate) fn print(&self, options: &Options) {
        let cores = std::thread::available_parallelism().unwrap();
        let cpu_info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = cpu_info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        let (samples, runs) = (thousands(options.samples.into()), options.runs);
        println!("\n{samples} samples, medians of {runs} runs, on {cores} cores of {}.", model.map_or("?", |m| m.1));
        self.print_rates();
        self.print_costs();
        self.print_spaces();
        self.print_reads();
        self.print_summary();
        self.print_targets(options);
    }

    fn runs_of(&self, figure: Figure) -> &[Run] {
        self.runs.get(&figure).map_or(&[], Vec::as_slice)
    }

    fn rate(&self, figure: Figure, pass: usize) -> Option<f64> {
        Some(self.runs_of(figure).get(pass)?.rate)
    }

    /// The median over a figure's passes, of those that have the value.
    fn median_of_passes(&self, figure: Figure, value: impl Fn(usize) -> Option<f64>) -> Option<f64> {
        median((0..self.runs_of(figure).len()).filter_map(value))
    }

    fn rate_ratio(&self, figure: Figure, base: Figure) -> Option<f64> {
        self.median_of_passes(figure, |pass| Some(self.rate(figure, pass)? / self.rate(base, pass)?))
    }

    /// The median of a pass's askings.
    fn read_millis(&self, figure: Figure, question: Question, pass: usize) -> Option<f64> {
        median(self.reads.get(&figure)?.get(pass)?.get(&question)?.iter().map(millis))
    }

    fn median_read_millis(&self, figure: Figure, question: Question) -> Option<f64> {
        self.median_of_passes(figure, |pass| self.read_millis(figure, question, pass))
    }

    fn fastest_writes(&self, sources: Sources, pass: usize) -> Option<Database> {
        least(sources, |figure| Some(1.0 / self.rate(figure, pass)?))
    }

    fn fastest_read(&self, sources: Sources, question: Question, pass: usize) -> Option<Database> {
        least(sources, |figure| self.read_millis(figure, question, pass))
    }

    fn p99_millis(&self, figure: Figure) -> impl Iterator<Item = f64> {
        self.runs_of(figure).iter().filter_map(|run| Some(millis(&run.latency?.p99)))
    }

    fn highest_peak_mib(&self, figure: Figure, process: &str) -> Option<f64> {
        let of_reads = self.query_peaks_mib.get(&figure).copied().filter(|_| process == "query");
        usage_of(self.runs_of(figure), process).map(|usage| usage.peak_mib).chain(of_reads).reduce(f64::max)
    }
}

/// The database with the least cost, of those that have one.
fn least(sources: Sources, cost: impl Fn(Figure) -> Option<f64>) -> Option<Database> {
    let with_cost = |database| Some((database, cost(Figure::Database(sources, database))?));
    let costs = Database::ALL.into_iter().filter_map(with_cost);
    costs.min_by(|(_, one), (_, other)| one.total_cmp(other)).map(|(database, _)| database)
}

fn millis(time: &Duration) -> f64 {
    time.as_secs_f64() * 1e3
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

//! The tables of what was measured: the rates, what each process spent, space, reads, and how the cases compare.

use std::collections::BTreeSet;

use super::{Figure, Report, median, millis, thousands, usage_of};

/// The columns of the table of costs.
const PROCESSES: [&str; 8] = ["ingest", "writer", "query", "connector", "database", "kafka", "mongod", "client"];

/// A rate, and the rate that it is compared with.
const COMPARISONS: [(Figure, Figure); 18] = [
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
    (Figure::RollupColumns, Figure::Limit),
    (Figure::PackedReconnect, Figure::Limit),
    (Figure::PackedReconnect, Figure::Packed),
    (Figure::PackedDirect, Figure::Connector),
    (Figure::PackedTenfold, Figure::PackedShort),
    (Figure::PackedTenfold, Figure::Packed),
];

impl Report {
    pub(super) fn print_rates(&self) {
        println!("\n| case | samples a second | slowest run | fastest run |\n| --- | --- | --- | --- |");
        for (figure, runs) in &self.runs {
            let rates = || runs.iter().map(|run| run.rate);
            let cells = [median(rates()), rates().reduce(f64::min), rates().reduce(f64::max)];
            println!("| {} | {} |", figure.label(), cells.map(|rate| thousands(rate.unwrap())).join(" | "));
        }
    }

    pub(super) fn print_costs(&self) {
        let has_run = |process: &&str| self.runs.values().any(|runs| usage_of(runs, process).next().is_some());
        let processes: Vec<_> = PROCESSES.into_iter().filter(has_run).collect();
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

    pub(super) fn print_spaces(&self) {
        if self.spaces.is_empty() {
            return;
        }
        println!(
            "\nCPU time is that of all servers, until the last sample is packed or merged. Bytes include the fixed"
        );
        println!("size of a collection or table, and no log or journal. In use is less what MongoDB has freed.");
        println!("\n| case | CPU time a sample | of it, after the clock | bytes a sample, in use | on disk |");
        println!("| --- | --- | --- | --- | --- |");
        for (figure, spaces) in &self.spaces {
            let cpu = median(self.runs_of(*figure).iter().map(|run| run.cpu_micros_a_sample())).unwrap();
            let finishing = median(self.runs_of(*figure).iter().filter_map(|run| run.finishing_micros_a_sample));
            let finishing = finishing.map(|micros| format!("{micros:.2} µs")).unwrap_or_default();
            let in_use = median(spaces.iter().map(|space| space.in_use)).unwrap();
            let on_disk = median(spaces.iter().map(|space| space.on_disk)).unwrap();
            println!("| {} | {cpu:.2} µs | {finishing} | {in_use:.2} | {on_disk:.2} |", figure.label());
        }
    }

    pub(super) fn print_reads(&self) {
        if self.reads.is_empty() {
            return;
        }
        println!("\n| case | read | median | first asking | slowest | askings |");
        println!("| --- | --- | --- | --- | --- | --- |");
        for (figure, passes) in &self.reads {
            let questions: BTreeSet<_> = passes.iter().flat_map(|times| times.keys()).collect();
            for question in questions {
                let of_passes = || passes.iter().filter_map(|times| times.get(question));
                let typical = self.median_read_millis(*figure, *question).unwrap();
                let first = median(of_passes().map(|times| millis(&times[0]))).unwrap();
                let slowest = of_passes().flatten().map(millis).fold(0.0, f64::max);
                let askings = of_passes().flatten().count();
                let (case, read) = (figure.label(), question.label());
                println!("| {case} | {read} | {typical:.1} ms | {first:.1} ms | {slowest:.1} ms | {askings} |");
            }
        }
    }

    pub(super) fn print_summary(&self) {
        println!("\n| what | measured |\n| --- | --- |");
        for (figure, base) in COMPARISONS {
            if let Some(ratio) = self.rate_ratio(figure, base) {
                println!("| {}, against {} | {ratio:.2} × |", figure.label(), base.label());
            }
        }
        for figure in [Figure::Latency, Figure::PackedLatency] {
            // A run is shorter than the time between MongoDB's checkpoints, so the median may be of runs that met none.
            if let Some((p99, worst)) = median(self.p99_millis(figure)).zip(self.p99_millis(figure).reduce(f64::max)) {
                println!("| POST to readable at {}, p99 | {p99:.0} ms; {worst:.0} at worst |", figure.label());
            }
        }
        for figure in [Figure::LiveWrites, Figure::ConversionBesideLiveWrites] {
            let medians = self.runs_of(figure).iter().filter_map(|run| Some(millis(&run.latency?.median)));
            if let Some((typical, p99)) = median(medians).zip(median(self.p99_millis(figure))) {
                println!("| {}: POST to readable | {typical:.0} ms at the median, p99 {p99:.0} ms |", figure.label());
            }
        }
        if let Some(run) = self.runs_of(Figure::Trickle).first() {
            let finishing = run.finishing_micros_a_sample.unwrap_or_default();
            let cores = (run.cpu_micros_a_sample() - finishing) * run.rate / 1e6;
            println!(
                "| {}, CPU time | {cores:.2} cores, and then {finishing:.0} µs a sample to finish |",
                Figure::Trickle.label()
            );
        }
        for process in ["ingest", "writer", "query"] {
            let peaks = self.runs.keys().filter_map(|figure| self.highest_peak_mib(*figure, process));
            if let Some(peak) = peaks.reduce(f64::max) {
                println!("| {process}'s memory, the peak of all runs | {peak:.0} MiB |");
            }
        }
    }
}
